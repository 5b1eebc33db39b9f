"""Loads an SBE schema file, such as CME's `templates_FixBinary.xml`."""

from __future__ import annotations

import os
import re
from itertools import pairwise

from pitfeed.safe_xml import Element, read_xml
from pitfeed.sbe.layout import SIZES, Choices, Field, Group, Template, limits

_UINT16 = (0, 0xFFFF)
_MESSAGE_HEADER = [("blockLength", 0), ("templateId", 2), ("schemaId", 4), ("version", 6)]
_MAX_PARTS = 64


def read_schema(path: str | os.PathLike[str]) -> list[Template]:
    root = read_xml(path)
    if root.tag != "messageSchema":
        raise root.error(f"not an SBE schema: it starts with <{root.tag}>, not <messageSchema>")
    return _Schema(root).templates()


class _Schema:
    def __init__(self, root: Element) -> None:
        self._root = root
        self._id = _number(root, "id")
        self._version = _number(root, "version", 0)
        if root.attributes.get("byteOrder", "littleEndian") != "littleEndian":
            raise root.error("MDP 3.0 is little-endian, and this schema is not")
        self._declared: dict[str, Element] = {}
        self._types: dict[str, Field] = {}
        for types in root.find_all("types"):
            for element in types.children:
                if self._declared.setdefault(element.require("name"), element) is not element:
                    raise element.error(f"type {element.require('name')} is declared twice")
        header = root.attributes.get("headerType", "messageHeader")
        if header in self._declared:
            parts = self._type(root, header).parts
            found = [(part.name, part.offset, part.primitive) for part in parts]
            if found != [(name, offset, "uint16") for name, offset in _MESSAGE_HEADER]:
                raise self._declared[header].error("this is not MDP 3.0's message header")

    def templates(self) -> list[Template]:
        templates: dict[int, Template] = {}
        for element in self._root.find_all("message"):
            template = self._template(element)
            if templates.setdefault(template.id, template) is not template:
                raise element.error(f"template id {template.id} is used twice")
        if not templates:
            raise self._root.error("the schema has no <message>")
        return list(templates.values())

    def _template(self, element: Element) -> Template:
        # Variable-length data follows the last group, where MsgSize steps over it.
        _allow(element, "field", "group", "data")
        fields, length = self._block(element)
        return Template(
            element.require("name"),
            {self._version: length},
            fields,
            id=_number(element, "id"),
            schema_id=self._id,
            version=self._version,
            groups=tuple(map(self._group, element.find_all("group"))),
        )

    def _group(self, element: Element) -> Group:
        _allow(element, "field")
        fields, length = self._block(element)
        name = element.attributes.get("dimensionType", "groupSizeEncoding")
        header = self._type(element, name)
        parts = {part.name: part for part in header.parts if part.size}
        entry, count = parts.get("blockLength"), parts.get("numInGroup")
        if not (
            entry
            and count
            and (entry.offset, entry.primitive) == (0, "uint16")
            and count.primitive in ("uint8", "uint16")
        ):
            raise element.error(
                f"dimension {name} must start with a uint16 blockLength"
                " and have a uint8 or uint16 numInGroup"
            )
        return Group(
            element.require("name"),
            {self._version: length},
            fields,
            header_size=header.size,
            count_offset=count.offset,
            count_size=count.size,
            since_version=_number(element, "sinceVersion", 0),
        )

    def _block(self, element: Element) -> tuple[tuple[Field, ...], int]:
        members = list(element.find_all("field"))
        fields, used = _place(element, members, [self._field(member) for member in members])
        length = _number(element, "blockLength", used)
        if length < used:
            raise element.error(f"blockLength is {length}, and the fields take {used} bytes")
        return fields, length

    def _field(self, element: Element) -> Field:
        field = self._type(element, element.require("type"))
        if not field.parts:
            field = self._presence(element, field)
        return field._replace(since_version=_number(element, "sinceVersion", 0))

    def _type(self, user: Element, name: str) -> Field:
        """A type, as a field that has no name or offset yet."""
        if name not in self._types:
            if name in self._declared:
                element = self._declared[name]
                composite = element.tag == "composite"
                self._types[name] = self._composite(element) if composite else self._simple(element)
            elif name in SIZES:
                return Field("", 0, name)
            else:
                raise user.error(f"type {name} is not declared")
        return self._types[name]

    def _composite(self, element: Element) -> Field:
        if not 0 < len(element.children) <= _MAX_PARTS:
            raise element.error(f"a composite has 1 to {_MAX_PARTS} parts")
        types = [self._simple(member) for member in element.children]
        parts, size = _place(element, element.children, types)
        by_name = {part.name: part for part in parts}
        if by_name.keys() == {"mantissa", "exponent"}:
            mantissa, exponent = by_name["mantissa"], by_name["exponent"].constant
            if isinstance(exponent, int) and mantissa.primitive != "char" and not mantissa.offset:
                if abs(exponent) > 127:
                    raise element.error(f"exponent {exponent} is out of range")
                return mantissa._replace(exponent=exponent)
        return Field("", 0, "composite", size, parts=parts)

    def _simple(self, element: Element) -> Field:
        """Types refer to one another only one level deep, so none can contain itself."""
        if element.tag == "ref":
            element = self._declared.get(element.require("type"), element)
        if element.tag in ("enum", "set"):
            return self._choices(element)
        if element.tag != "type":
            raise element.error(f"<{element.tag}> is not supported here")
        primitive = element.require("primitiveType")
        if primitive not in SIZES:
            raise element.error(f"primitiveType {primitive} is not supported")
        length = _number(element, "length", 1)
        if length != 1 and (primitive != "char" or not length):
            raise element.error(f"length {length} is not supported for {primitive}")
        return self._presence(element, Field("", 0, primitive, length))

    def _choices(self, element: Element) -> Field:
        encoding = element.require("encodingType")
        if encoding in self._declared and self._declared[encoding].tag != "type":
            raise element.error(f"encodingType {encoding} is not a simple type")
        field = self._type(element, encoding)
        is_set = element.tag == "set"
        if is_set and not field.primitive.startswith("uint"):
            raise element.error("a set needs an unsigned encodingType")
        names = {_value(child, field): child.require("name") for child in element.children}
        return field._replace(choices=Choices(element.require("name"), is_set, names))

    def _presence(self, element: Element, field: Field) -> Field:
        presence = element.attributes.get("presence", "required")
        if presence not in ("required", "optional", "constant"):
            raise element.error(f"presence {presence!r} is not required, optional or constant")
        if presence == "constant" and "valueRef" in element.attributes:
            enum, _, name = element.require("valueRef").partition(".")
            declared = self._declared.get(enum)
            for choice in declared.children if declared else ():
                if choice.attributes.get("name") == name:
                    return field._replace(constant=_value(choice, field), null=None)
            raise element.error(f"valueRef {enum}.{name} is not declared")
        if presence == "constant" and field.constant is None:
            return field._replace(constant=_value(element, field), null=None)
        # Text has no null of its own: without a value it is empty.
        if presence == "optional" and field.primitive != "char" and field.null is None:
            low, high = limits(field.primitive)
            return field._replace(null=_number(element, "nullValue", low or high, (low, high)))
        return field


def _place(
    parent: Element, members: list[Element], types: list[Field]
) -> tuple[tuple[Field, ...], int]:
    """Give each member its name and offset. Also returns the bytes that they span."""
    names: set[str] = set()
    for child in parent.children:
        if (name := child.require("name")) in names:
            raise child.error(f"{name} appears twice in {parent.require('name')}")
        names.add(name)
    fields, end = [], 0
    for member, field in zip(members, types, strict=True):
        offset = _number(member, "offset", end) if field.size else 0
        fields.append(field._replace(name=member.require("name"), offset=offset))
        end = max(end, offset + field.size)
        if end > _UINT16[1]:
            raise member.error(f"{member.require('name')} ends past the largest block")
    on_wire = [pair for pair in zip(fields, members, strict=True) if pair[0].size]
    on_wire.sort(key=lambda pair: pair[0].offset)
    for (first, _), (second, member) in pairwise(on_wire):
        if second.offset < first.offset + first.size:
            raise member.error(f"{second.name} overlaps {first.name}")
    return tuple(fields), end


def _allow(element: Element, *tags: str) -> None:
    for child in element.children:
        if child.tag not in tags:
            raise child.error(f"<{child.tag}> inside <{element.tag}> is not supported")


def _value(element: Element, field: Field) -> int | str:
    if field.primitive != "char":
        return _integer(element, "the value", element.text, limits(field.primitive))
    if not element.text:
        raise element.error(f"<{element.tag}> has no value")
    return element.text


def _number(
    element: Element, attribute: str, default: int | None = None, bounds: tuple[int, int] = _UINT16
) -> int:
    if default is not None and attribute not in element.attributes:
        return default
    return _integer(element, attribute, element.require(attribute), bounds)


def _integer(element: Element, what: str, text: str, bounds: tuple[int, int]) -> int:
    low, high = bounds
    if not re.fullmatch(r"[-+]?[0-9]{1,20}", text) or not low <= int(text) <= high:
        raise element.error(f"{what} is {text[:40]!r}, not an integer from {low} to {high}")
    return int(text)
