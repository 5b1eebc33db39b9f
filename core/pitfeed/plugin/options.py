"""Reads loosely written values as the types that an options struct declares, noting every fault.

The declared type decides what a piece of text means, so `0310` is 310 to a number and "0310" to a
string, and YAML's guesses never come into it.
"""

from __future__ import annotations

import glob
import os
import re
from collections import abc
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from enum import Enum
from pathlib import Path, PurePath
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, Union, get_args, get_origin
from unicodedata import normalize

import msgspec

from pitfeed.plugin.secret import Secret

MAX_SECRET_BYTES = 65_536

_INTEGER = re.compile(r"[-+]?[0-9]{1,30}(_[0-9]{1,30}){0,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SEQUENCES = (list, tuple, set, frozenset, abc.Sequence, abc.Set, abc.Collection)
_PATH_NAME = re.compile(r"(.*_)?paths?")
_NOT_A_FILE = re.compile(r"-|:memory:|[A-Za-z][\w+.-]*://.*")


class Text(str):
    """A key or a value from a pipeline file."""

    line: int
    quoted: bool
    written: str
    """Before `${NAME}` was replaced. Faults show this, since the environment holds secrets."""
    problem: str | None = None
    """Why it has no value, such as a variable that is not set."""

    def __new__(cls, text: str, line: int = 0, quoted: bool = False, written: str = "") -> Self:
        self = super().__new__(cls, text)
        self.line, self.quoted, self.written = line, quoted, written or text
        return self


class Place(NamedTuple):
    """Where a value is: a path such as `channels[0].transport`, and a line if there is a file."""

    path: str = ""
    line: int = 0

    def key(self, key: object, name: str | None = None) -> Place:
        path = f"{self.path}.{name or key}" if self.path else f"{name or key}"
        return Place(path, getattr(key, "line", self.line))

    def item(self, index: int, value: object) -> Place:
        first = next(iter(value), None) if isinstance(value, Mapping) else value
        return Place(f"{self.path}[{index}]", getattr(first, "line", self.line))


class Fault(NamedTuple):
    place: Place
    message: str
    certain: bool = True
    """False if keys that are added later could cure it."""

    def __str__(self) -> str:
        return f"{self.place.path}: {self.message}" if self.place.path else self.message


def is_null(value: object) -> bool:
    """The word stays text until now because it is also the name of a sink."""
    if isinstance(value, Text):
        return not value.quoted and value.written in ("null", "Null", "NULL")
    return value is None


def fold(name: object) -> str:
    """A name without the differences that do not matter: case, stray spaces, `-` for `_`."""
    return re.sub(r"[-\s]+", "_", normalize("NFKC", str(name)).strip().casefold())


def match(name: object, choices: Iterable[str]) -> str | None:
    """The choice that `name` spells."""
    alike = [choice for choice in choices if fold(choice) == fold(name)]
    return str(name) if name in alike else alike[0] if len(alike) == 1 else None


def suggest(name: object, choices: Iterable[str]) -> str:
    folded = {fold(choice): choice for choice in choices}
    close = get_close_matches(fold(name), folded, n=1)
    close = close or [each for each in folded if each.startswith(fold(name) + "_")]
    if close:
        return f"did you mean {folded[close[0]]}?"
    listed = ", ".join(list(folded.values())[:24]) + (", ..." if len(folded) > 24 else "")
    return f"use one of {listed}" if folded else "there are none to set"


def show(value: object) -> str:
    """A value for a message, without what may be secret inside it."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None:
        return "nothing"
    shown = repr(str(value.written) if isinstance(value, Text) else value)
    return shown if len(shown) <= 60 else shown[:57] + "..."


def convert(value: object, annotation: Any) -> Any:
    """Make the real thing from what `OptionReader.read` returned."""
    return msgspec.convert(value, annotation, strict=False, dec_hook=_custom)


def _custom(cls: type, value: Any) -> Any:
    if isinstance(value, cls):
        return value
    if cls is Secret or issubclass(cls, PurePath):
        return cls(value)
    raise TypeError(f"expected {cls.__name__}")


def bare(annotation: Any) -> Any:
    """An annotation without its constraints."""
    while get_origin(annotation) is Annotated or hasattr(annotation, "__supertype__"):
        annotation = getattr(annotation, "__supertype__", None) or get_args(annotation)[0]
    return annotation


def members(annotation: Any) -> tuple[Any, ...]:
    """The alternatives of a union, or the annotation alone."""
    annotation = bare(annotation)
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


def is_subclass(annotation: Any, base: type) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, base)


def shape(annotation: Any) -> type:
    kind = get_origin(bare(annotation)) or bare(annotation)
    if kind in _SEQUENCES:
        return list
    return dict if kind in (dict, Mapping) or is_subclass(kind, msgspec.Struct) else str


class OptionReader:
    """Gives plain values that `convert` accepts. They mean nothing once `faults` has grown."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        """Where relative paths start. Without it they stay relative."""
        self.faults: list[Fault] = []
        self.paths: list[tuple[Place, str]] = []
        """Every file name that was read."""
        self.secret_files: list[str] = []

    def fault(self, place: Place, message: str, *, certain: bool = True) -> Any:
        """Returns None, to stand for the value that could not be read."""
        self.faults.append(Fault(place, message, certain))

    def read(self, value: Any, annotation: Any, place: Place, *, path: bool = False) -> Any:
        """With `path`, a string is a file name."""
        if isinstance(value, Text) and value.problem:
            self.fault(place, value.problem)
            return None
        value = None if is_null(value) else value
        before = len(self.faults)
        result = self._read(value, bare(annotation), place, path)
        if len(self.faults) == before:
            try:
                convert(result, annotation)
            except Exception as error:  # A plugin's __post_init__ may raise anything.
                message = str(error).replace("`$.", "`")
                if isinstance(value, Text):
                    message = message.replace(repr(str(value)), show(value))
                message = message.replace("Expected", "expected", 1)
                self.fault(place, message, certain=not isinstance(value, Mapping))
        return result

    def keys(
        self, value: Any, names: Iterable[str], place: Place, *, rest: bool = False
    ) -> dict[str, tuple[Any, Place]]:
        """Each name in a mapping with its value and place. `rest` allows for other keys."""
        names = list(names)
        found: dict[str, tuple[Any, Place]] = {}
        if not isinstance(value, Mapping):
            self.fault(place, "expected a mapping, such as {key: value}")
            return found
        for key, item in value.items():
            name = match(key, names)
            if name in found:
                self.fault(place.key(key), f"{name} is given twice: remove one")
            elif name is not None:
                found[name] = item, place.key(key, name)
            elif rest:
                continue
            elif item is None:
                # It may be half of a password that a comma cut in two, so it is not shown.
                hint = "put a space after each colon, and quote any text that holds a comma"
                self.fault(Place(place.path, place.key(key).line), f"a key has no value: {hint}")
            else:
                self.fault(place.key(key), f"unknown key: {suggest(key, names)}")
        return found

    def _read(self, value: Any, kind: Any, place: Place, path: bool) -> Any:
        origin = get_origin(kind) or kind
        if len(members(kind)) > 1:
            return self._union(value, members(kind), place, path)
        if is_subclass(kind, msgspec.Struct):
            return self._struct(value, kind, place)
        if kind is Secret:
            return self._secret(value, place)
        if origin in _SEQUENCES:
            return self._sequence(value, kind, place, path)
        if origin in (dict, Mapping) and isinstance(value, Mapping):
            keys, values = get_args(kind) or (Any, Any)
            return {
                self.read(key, keys, place.key(key)): self.read(item, values, place.key(key))
                for key, item in value.items()
            }
        if origin is Literal:
            return self._choice(value, {str(each): each for each in get_args(kind)}, place)
        if is_subclass(kind, Enum) and not isinstance(value, kind):
            by_name = {each.name.lower(): each.value for each in kind}
            by_value = {str(each.value): each.value for each in kind}
            choices = by_value if match(value, by_value) or is_subclass(kind, str) else by_name
            return self._choice(value, choices, place)
        if is_subclass(kind, PurePath) or (path and kind is str):
            return self._path(value, place)
        if kind in (int, float, bool, str):
            return self._scalar(value, kind, place)
        if kind is Any and isinstance(value, Mapping | list):
            return self._read(value, dict if isinstance(value, Mapping) else list, place, path)
        return _guess(value)

    def _union(self, value: Any, kinds: tuple[Any, ...], place: Place, path: bool) -> Any:
        if value is None and NoneType in kinds:
            return None
        form = dict if isinstance(value, Mapping) else list if type(value) in _SEQUENCES else str
        kinds = tuple(kind for kind in kinds if kind is not NoneType)
        fitting = [kind for kind in kinds if shape(kind) is form] or list(kinds)
        # Any text is a string, so a string is the last resort unless the text was quoted.
        is_text = isinstance(value, str) and getattr(value, "quoted", True)
        fitting.sort(key=lambda kind: (bare(kind) is str) != is_text)
        for kind in fitting:
            if not self._trial(value, kind, place):
                return self.read(value, kind, place, path=path)
        if form is str:  # A text for a list of them: say what the simplest form would be.
            return self.read(value, fitting[0], place, path=path)
        closest = min(fitting, key=lambda kind: self._trial(value, kind, place))
        return self.read(value, closest, place, path=path)

    def _trial(self, value: Any, kind: Any, place: Place) -> int:
        trial = OptionReader(self.folder)
        trial.read(value, kind, place)
        return len(trial.faults)

    def _struct(self, value: Any, cls: type[msgspec.Struct], place: Place) -> Any:
        if isinstance(value, cls):
            return value
        fields = {field.encode_name: field for field in msgspec.structs.fields(cls)}
        tag = cls.__struct_config__.tag_field
        value = {} if value is None else value
        found = self.keys(value, [*fields, tag] if tag else fields, place)
        result = {}
        for name, (item, at) in found.items():
            annotation = fields[name].type if name in fields else Any
            result[name] = self.read(item, annotation, at, path=bool(_PATH_NAME.fullmatch(name)))
        for name, field in fields.items():
            if field.required and name not in found and isinstance(value, Mapping):
                self.fault(place, f"{name} is missing: add `{name}: ...`", certain=False)
        return result

    def _sequence(self, value: Any, kind: Any, place: Place, path: bool) -> Any:
        if value is None or isinstance(value, Mapping):
            return self.fault(place, f"expected a list, such as [a, b], but found {show(value)}")
        several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
        items = list(value) if several else [value]
        kinds = get_args(kind) or (Any,)
        if get_origin(kind) is not tuple or kinds[-1] is Ellipsis:
            kinds = (kinds[0],) * len(items)
        if len(kinds) != len(items):
            return self.fault(place, f"expected a list of {len(kinds)} values")
        return [
            self.read(item, kinds[index], place.item(index, item), path=path)
            for index, item in enumerate(items)
        ]

    def _choice(self, value: Any, choices: dict[str, Any], place: Place) -> Any:
        name = match(value, choices) or match(_guess(Text(str(value).strip())), choices)
        if name is None and value is None:
            return self.fault(place, f"it has no value: use one of {', '.join(choices)}")
        if name is None:
            return self.fault(place, f"{show(value)} is not a choice: {suggest(value, choices)}")
        return choices[name]

    def _scalar(self, value: Any, kind: type, place: Place) -> Any:
        if isinstance(value, str):
            text = value.strip()
            if kind is str:
                return str(value)
            if kind is bool and text.casefold() in _BOOLEANS:
                return _BOOLEANS[text.casefold()]
            if kind is not bool and _INTEGER.fullmatch(text):
                return int(text, 10)
            if kind is float and _FLOAT.fullmatch(text):
                return float(text)
        elif type(value) is kind or (kind is float and type(value) is int):
            return value
        elif kind is int and not isinstance(value, bool) and hasattr(value, "__index__"):
            return int(value)
        wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
        return self.fault(place, f"expected {wanted[kind]} but found {show(value)}")

    def _path(self, value: Any, place: Place) -> Any:
        name = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
        name = name if os.path.lexists(os.path.join(self.folder or "", name)) else name.strip()
        if not name or "\0" in name:
            return self.fault(place, f"expected a file name but found {show(value)}")
        if _NOT_A_FILE.fullmatch(name):
            return name
        name = os.path.expanduser(name)
        if self.folder is not None:
            folder = str(self.folder)
            is_glob = "*" in name or "?" in name
            name = os.path.join(glob.escape(folder) if is_glob else folder, name)
        self.paths.append((place, name))
        return name

    def _secret(self, value: Any, place: Place) -> Any:
        if isinstance(value, Secret):
            return value
        if isinstance(value, str):
            return Secret(str(value))
        if not isinstance(value, Mapping) or [fold(key) for key in value] != ["file"]:
            return self.fault(place, "expected text, ${NAME} or {file: PATH}")
        reader = OptionReader(self.folder)
        (given,) = value.values()
        name = reader.read(given, Path, place)
        self.faults += reader.faults
        if reader.faults:
            return None
        self.secret_files.append(name)
        try:
            with open(name, "rb") as file:
                content = file.read(MAX_SECRET_BYTES + 1)
            if len(content) <= MAX_SECRET_BYTES:
                return Secret(content.decode("utf-8-sig").strip())
            cause = f"it is larger than {MAX_SECRET_BYTES:,} bytes"
        except OSError as error:
            cause = str(error.strerror)
        except UnicodeDecodeError:
            cause = "it is not UTF-8 text"
        if isinstance(given, Text) and given.written != given:
            name = given.written  # The variable may hold the secret itself, by mistake.
        return self.fault(place, f"cannot read {name}: {cause}")


def _guess(value: Any) -> Any:
    """What YAML 1.2 would make of a value whose type is not declared."""
    if isinstance(value, Mapping):
        return {_guess(key): _guess(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_guess(item) for item in value]
    if not isinstance(value, Text):
        return value
    if value.quoted or is_null(value):
        return str(value) if value.quoted else None
    if _INTEGER.fullmatch(value):
        return int(value, 10)
    if _FLOAT.fullmatch(value):
        return float(value)
    return {"true": True, "false": False}.get(value.casefold(), str(value))
