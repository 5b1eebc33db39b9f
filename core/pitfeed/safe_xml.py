"""Reads an XML file that may be hostile or mangled, and remembers each element's line."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterator

from pitfeed.errors import InputError
from pitfeed.text_file import encoding_of, read_at_most

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 32
MAX_ELEMENTS = 500_000


class Element:
    """Its `tag` has no namespace and its `text` no surrounding white space."""

    __slots__ = ("attributes", "children", "line", "path", "tag", "text")

    def __init__(self, tag: str, attributes: dict[str, str], path: str, line: int) -> None:
        self.tag = tag
        self.attributes = attributes
        self.path = path
        self.line = line
        self.text = ""
        self.children: list[Element] = []

    def find(self, tag: str) -> Element | None:
        return next(self.find_all(tag), None)

    def find_all(self, tag: str) -> Iterator[Element]:
        return (child for child in self.children if child.tag == tag)

    def require(self, attribute: str) -> str:
        if value := self.attributes.get(attribute, "").strip():
            return value
        raise self.error(f"<{self.tag}> has no {attribute} attribute")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}:{self.line}: {message}")


class _TreeBuilder:
    def __init__(self, path: str, skipped_lines: int) -> None:
        from defusedxml.ElementTree import DefusedXMLParser

        self.parser = DefusedXMLParser(target=self)
        self._expat = self.parser.parser
        self._expat.AttlistDeclHandler = self._refuse_defaults
        self._path = path
        self._skipped_lines = skipped_lines
        self._open: list[tuple[Element, list[str]]] = [(Element("", {}, path, 0), [])]
        self._count = 0

    @property
    def line(self) -> int:
        return int(self._expat.CurrentLineNumber) + self._skipped_lines

    def _refuse_defaults(self, *declaration: object) -> None:
        """A default is copied into every element, so it expands as an entity does."""
        raise InputError(f"{self._path}:{self.line}: <!ATTLIST> in a DOCTYPE is not allowed")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition("}")[2], attributes, self._path, self.line)
        self._count += 1
        if len(self._open) > MAX_DEPTH:
            raise element.error(f"elements are nested more than {MAX_DEPTH} deep")
        if self._count > MAX_ELEMENTS:
            raise element.error(f"the file has more than {MAX_ELEMENTS:,} elements")
        self._open[-1][0].children.append(element)
        self._open.append((element, []))

    def data(self, text: str) -> None:
        self._open[-1][1].append(text)

    def end(self, tag: str) -> None:
        element, pieces = self._open.pop()
        element.text = "".join(pieces).strip()

    def close(self) -> Element:
        return self._open[0][0].children[0]


def read_xml(path: str | os.PathLike[str]) -> Element:
    """The root element. Every fault is an `InputError` that names the file and the line."""
    from xml.parsers.expat import ErrorString

    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError

    name = os.fspath(path)
    text = _read_text(name)
    # XML forbids blank lines before the declaration, but pasting from a web page adds them.
    body = text.lstrip()
    if not body:
        raise InputError(f"{name}: the file is empty")
    builder = _TreeBuilder(name, text.count("\n", 0, len(text) - len(body)))
    try:
        builder.parser.feed(body)
        builder.parser.close()
    except ParseError as error:
        reason = f"not well-formed XML: {ErrorString(error.code)}"
        raise InputError(f"{name}:{builder.line}: {reason}") from None
    except DefusedXmlException:
        raise InputError(f"{name}:{builder.line}: XML entities are not allowed") from None
    return builder.close()


def _read_text(path: str) -> str:
    data = read_at_most(path, MAX_BYTES, "an XML file").removeprefix(codecs.BOM_UTF8)
    # Editors change the encoding and leave the declaration as it was, so trust only the bytes.
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path}: not valid {encoding.upper()} text") from None
        return data.decode("cp1252", "replace")
