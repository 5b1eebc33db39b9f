"""A template worked out for one schema version: a `Struct` for each block, built on first use."""

from __future__ import annotations

import struct
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from pitfeed.sbe.layout import STRUCT_CODES, Block, Field, Template, Values, limits

Buffer = bytes | bytearray | memoryview


class BlockPlan:
    """Turns one block's bytes into raw values and back."""

    def __init__(self, block: Block, version: int, groups: tuple[str, ...] = ()) -> None:
        self.name = block.name
        self.used_length = block.used_length(version)
        self.block_length = block.block_length_at(version)
        # Every name in schema order; what is not on the wire already has its final value.
        self._blank: Values = {
            field.name: field.constant if field.since_version <= version else None
            for field in block.fields
        }
        self._known = frozenset((*self._blank, *groups))
        self._wire = wire = sorted(
            (field for field in block.fields if field.size and field.since_version <= version),
            key=lambda field: field.offset,
        )
        self._names = [field.name for field in wire]
        self._nulls = [(field.name, field.null) for field in wire if field.null is not None]
        self._absent = [b"" if _is_bytes(field) else field.null or 0 for field in wire]
        self._texts = [(i, f.name, f.length) for i, f in enumerate(wire) if f.primitive == "char"]
        self._composites = [
            (i, f.name, BlockPlan(Block(f.name, {0: f.length}, f.parts), version))
            for i, f in enumerate(wire)
            if f.parts
        ]
        layout, end = "<", 0
        for field in wire:
            code = f"{field.length}s" if _is_bytes(field) else STRUCT_CODES[field.primitive]
            layout += f"{field.offset - end}x{code}"
            end = field.offset + field.size
        self._unpack = struct.Struct(layout).unpack_from
        self._pack = struct.Struct(f"{layout}{self.block_length - end}x").pack

    def read(self, buffer: Buffer, offset: int) -> Values:
        """The caller has checked that `used_length` bytes are there."""
        values = self._blank.copy()
        values.update(zip(self._names, self._unpack(buffer, offset), strict=False))
        for name, null in self._nulls:
            if values[name] == null:
                values[name] = None
        for _, name, _ in self._texts:
            values[name] = values[name].partition(b"\0")[0].decode("latin-1")
        for _, name, composite in self._composites:
            values[name] = composite.read(values[name], 0)
        return values

    def write(self, values: Mapping[str, Any]) -> bytes:
        if not self._known.issuperset(values):
            unknown = ", ".join(sorted(values.keys() - self._known))
            raise ValueError(f"{self.name} has no field {unknown}")
        row: list[Any] = list(map(values.get, self._names, self._absent))
        if None in row:
            row = [b if a is None else a for a, b in zip(row, self._absent, strict=False)]
        try:
            for index, name, length in self._texts:
                text = row[index]
                if isinstance(text, str):
                    row[index] = text = text.encode("latin-1")
                if len(text) > length:  # Struct would cut it short without a word.
                    raise ValueError(f"{self.name}.{name} holds at most {length} characters")
            for index, _, composite in self._composites:
                row[index] = composite.write(row[index] or {})
            return self._pack(*row)
        except (struct.error, TypeError, UnicodeEncodeError):
            raise ValueError(self._misfit(row)) from None

    def _misfit(self, row: list[Any]) -> str:
        """Name the field at fault but not its value, which may be a credential."""
        for field, value in zip(self._wire, row, strict=True):
            if field.primitive == "char" and not isinstance(value, bytes):
                return f"{self.name}.{field.name} takes Latin-1 text or bytes"
            if not _is_bytes(field):
                low, high = limits(field.primitive)
                if not (isinstance(value, int) and low <= value <= high):
                    return f"{self.name}.{field.name} takes an integer from {low} to {high}"
        return f"a composite field of {self.name} takes a mapping of its parts"


def _is_bytes(field: Field) -> bool:
    return field.primitive in ("char", "composite")


class GroupPlan(NamedTuple):
    name: str
    header: struct.Struct | None
    """None where the group is newer than the version."""
    entry: BlockPlan


# The version comes off the wire, so the cache needs a limit.
@lru_cache(maxsize=1024)
def plan(template: Template, version: int) -> tuple[BlockPlan, tuple[GroupPlan, ...]]:
    root = BlockPlan(template, version, tuple(group.name for group in template.groups))
    return root, tuple(
        GroupPlan(g.name, g.header() if g.since_version <= version else None, BlockPlan(g, version))
        for g in template.groups
    )
