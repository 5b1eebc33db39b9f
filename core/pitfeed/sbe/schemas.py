"""The templates that a run knows: the built-in ones, and those of a user's schema file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from functools import cache

from pitfeed.sbe.layout import Block, Template
from pitfeed.sbe.table import Table


class Schemas:
    """Templates by schema id and template id. Make one with `builtin` or `load`."""

    def __init__(self, table: Table, overlay: Iterable[Template] = ()) -> None:
        self._table = table
        self._overlay = {(template.schema_id, template.id): template for template in overlay}

    @staticmethod
    @cache
    def builtin() -> Schemas:
        """Every template of market data schemas 5 to 13 and of session management."""
        return Schemas(Table.builtin())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Schemas:
        """The built-in templates overlaid by a `templates_FixBinary.xml`, or an `InputError`."""
        from pitfeed.sbe.xml_schema import read_schema

        table = Schemas.builtin()._table
        overlay = [merge(table.template(t.schema_id, t.id), t) for t in read_schema(path)]
        return Schemas(table, overlay)

    def template(self, schema_id: int, template_id: int) -> Template | None:
        found = self._overlay.get((schema_id, template_id))
        return found or self._table.template(schema_id, template_id)

    def named(self, name: str) -> Template:
        """The template that has, or in the built-in table had, this name; else a `KeyError`."""
        for template in self._overlay.values():
            if template.name == name:
                return template
        found = self.template(*self._table.ids[name])
        assert found is not None
        return found

    def __iter__(self) -> Iterator[Template]:
        for key in sorted({*self._table.ids.values(), *self._overlay}):
            template = self.template(*key)
            assert template is not None
            yield template


def merge(known: Template | None, loaded: Template) -> Template:
    """One template for both. A file wins, unless it is just an earlier state of what is known.

    An old file must not hide a later group: the orders in it would be lost without a word.
    """
    if known is None:
        return loaded
    if loaded.version < known.version and _extends(known, loaded):
        return known
    _inherit_lengths(known, loaded)
    for group in loaded.groups:
        if (earlier := known.group(group.name)) is not None:
            _inherit_lengths(earlier, group)
    return loaded


def _extends(newer: Template, older: Template) -> bool:
    def facts(template: Template) -> set[object]:
        blocks: list[tuple[object, Block]] = [(None, template)]
        blocks += [((i, g.name, g.header().format), g) for i, g in enumerate(template.groups)]
        return {(key, f._replace(choices=None)) for key, block in blocks for f in block.fields}

    return facts(older) <= facts(newer)


def _inherit_lengths(known: Block, loaded: Block) -> None:
    ((version, length),) = loaded.block_lengths.items()
    lengths = {since: each for since, each in known.block_lengths.items() if since < version}
    if not lengths or lengths[max(lengths)] != length:
        lengths[version] = length
    loaded.block_lengths = lengths
