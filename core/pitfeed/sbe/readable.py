"""Raw values as a person wants to read them, ready for JSON."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from pitfeed.sbe.decoder import Message
from pitfeed.sbe.layout import Block, Choices, Field, Values


def readable_fields(message: Message) -> Values:
    """`message.fields` with decimals as exact strings, enums by name and sets as lists of names.

    An enum value that the schema does not name stays as it is, and such a bit is "bit6".
    """
    if message.template is None:
        return {}
    fields = _convert(message.template, message.fields)
    for group in message.template.groups:
        fields[group.name] = [_convert(group, entry) for entry in fields[group.name]]
    return fields


def _convert(block: Block, values: Values) -> Values:
    values = values.copy()
    for name, convert in _converters(block):
        if values[name] is not None:
            values[name] = convert(values[name])
    return values


@lru_cache(maxsize=1024)
def _converters(block: Block) -> list[tuple[str, Callable[[Any], Any]]]:
    return [(field.name, convert) for field in block.fields if (convert := _converter(field))]


def _converter(field: Field) -> Callable[[Any], Any] | None:
    if field.parts:
        return partial(_convert, Block(field.name, {0: field.length}, field.parts))
    if field.exponent is not None:
        return partial(_decimal, field.exponent)
    if field.choices is not None:
        return partial(_bits if field.choices.is_set else _enum, field.choices)
    return None


def _decimal(exponent: int, mantissa: int) -> str:
    if exponent >= 0:
        return str(mantissa * 10**exponent)
    digits = str(abs(mantissa)).zfill(1 - exponent)
    text = f"{digits[:exponent]}.{digits[exponent:]}".rstrip("0").removesuffix(".")
    return f"-{text}" if mantissa < 0 else text


def _enum(choices: Choices, value: int | str) -> int | str:
    return choices.names.get(value, value)


def _bits(choices: Choices, value: int) -> list[str]:
    bits = (bit for bit in range(value.bit_length()) if value >> bit & 1)
    return [choices.names.get(bit) or f"bit{bit}" for bit in bits]
