"""Reads a YAML file into mappings, lists and `Text` that knows its line, within fixed limits."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from pitfeed.errors import InputError
from pitfeed.pipeline.variables import expand
from pitfeed.plugin.options import Fault, Place, Text
from pitfeed.text_file import encoding_of, read_at_most

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 20_000
"""Counted with every alias expanded."""

# Inside {...} and [...], YAML would take the braces of ${NAME} for its own. Two private-use
# characters stand in for them while it parses.
_BRACES = re.compile(r"\$\{([\w:./@+=~-]*)\}")
_OPEN, _CLOSE = "\U000f0001", "\U000f0002"


def read_yaml(path: Path) -> tuple[Any, list[Fault]]:
    """The document and its repeated keys. A file that cannot be parsed is an `InputError`."""
    text = _read_text(path)
    builder = _Builder(path, YAML(typ="safe", pure=True).parse(_hide_braces(text)))
    try:
        return builder.document(), builder.faults
    except (YAMLError, AssertionError) as error:  # The parser asserts a %YAML version.
        raise InputError(_explain(path, text, error)) from None


def _hide_braces(text: str) -> str:
    return _BRACES.sub(rf"${_OPEN}\1{_CLOSE}", text)


def _read_text(path: Path) -> str:
    data = read_at_most(path, MAX_BYTES, "a pipeline")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("latin-1")
        # A legacy code page does no harm in comments. In a name, only a guess could read it.
        if encoding != "utf-8" or not re.sub(r"(?m)(^|\s)#.*", "", text).isascii():
            raise InputError(
                f"{path}:{line}: this is not {encoding.upper()} text: save the pipeline as UTF-8"
            ) from None
        text = data.decode("ascii", "ignore")
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    # Spaces that cannot be seen: at the end of a line, and the no-break ones of pasted text.
    return re.sub(r"(?<![ \t])[ \t]+(?=\n|\Z)", "", text.replace("\xa0", " "))


def _explain(path: Path, text: str, error: Exception) -> str:
    """The parser's own message quotes the line, which may hold a password."""
    mark = getattr(error, "problem_mark", None)
    line = mark.line + 1 if mark else text.count("\n", 0, getattr(error, "position", 0)) + 1
    problem = getattr(error, "problem", None) or getattr(error, "reason", "an unknown version")
    problem = re.sub(r"(character|found|handle) (['\"]).*\2", r"\1 that", problem)
    problem = problem.replace("that that", "that").removesuffix(", but found that")
    opened = getattr(error, "context_mark", None)
    written = "".join(text.split("\n")[line - 1 : line])
    if "\t" in written:
        hint = "use spaces, not tabs"
    elif written.lstrip().startswith("```"):
        hint = "remove the Markdown fence"
    elif opened and opened.line + 1 != line:
        hint = f"check the indentation, brackets and quotes from line {opened.line + 1} on"
    else:
        hint = "check the indentation, and quote text that holds any of : , # [ ] { } @ * & !"
    return f"{path}:{line}: not valid YAML ({problem}): {hint}"


class _Builder:
    def __init__(self, path: Path, stream: Iterator[Any]) -> None:
        self.faults: list[Fault] = []
        self._path = path
        self._stream = stream
        self._values = 0
        self._deepest = 0
        self._anchors: dict[str, tuple[Any, int, int]] = {}

    def document(self) -> Any:
        found = None
        for event in self._stream:
            if isinstance(event, events.NodeEvent):
                value = self._node(event, 1)
                if found is not None and value is not None:
                    raise self._error(event, "a second document starts here: remove its `---`")
                found = value if found is None else found
        return found

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._path}:{event.start_mark.line + 1}: {message}")

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested more than {MAX_DEPTH} deep")
        if self._values > MAX_VALUES:
            raise self._error(event, f"more than {MAX_VALUES:,} values, with aliases expanded")

    def _node(self, event: Any, depth: int) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, "no finished anchor has this name: quote text with a *")
            value, values, height = self._anchors[event.anchor]
            self._count(event, values, depth + height)
            return value
        if event.tag is not None and not str(event.tag).endswith((":str", ":int", ":map", ":seq")):
            raise self._error(event, "YAML tags are not supported: quote text that starts with !")
        before, deepest, self._deepest = self._values, self._deepest, 0
        self._count(event, 1, depth)
        if isinstance(event, events.ScalarEvent):
            written = event.value.replace(_OPEN, "{").replace(_CLOSE, "}")
            quoted = bool(event.style) or str(event.tag).endswith(":str")
            empty = not quoted and written in ("", "~")
            value = None if empty else expand(written, event.start_mark.line + 1, quoted)
        elif isinstance(event, events.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._until_end()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before, self._deepest - depth
        self._deepest = max(self._deepest, deepest)
        return value

    def _until_end(self) -> Iterator[Any]:
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[Text, Any]:
        own: dict[Text, Any] = {}
        merged: dict[Text, Any] = {}
        for event in self._until_end():
            key = self._node(event, depth)
            if not isinstance(key, Text):
                raise self._error(event, "a key must be a name")
            key = Text(key.written, key.line, key.quoted)
            value = self._node(next(self._stream), depth)
            if key == "<<" and not key.quoted:
                for other in value if isinstance(value, list) else [value]:
                    if not isinstance(other, dict):
                        raise self._error(event, "<< takes a mapping or a list of them")
                    merged = other | merged
            elif key in own:
                first = next(each.line for each in own if each == key)
                message = f"{key} is already given on line {first}: remove one"
                self.faults.append(Fault(Place(line=key.line), message))
            else:
                own[key] = value
        return {key: value for key, value in merged.items() if key not in own} | own
