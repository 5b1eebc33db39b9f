"""Rewrites the table of built-in layouts: `python -m pitfeed.sbe.generate SCHEMA.xml...`"""

import os
import sys
from collections.abc import Iterable
from pathlib import Path

from pitfeed.errors import InputError
from pitfeed.sbe.layout import Template
from pitfeed.sbe.schemas import merge
from pitfeed.sbe.table import PATH, write_table
from pitfeed.sbe.xml_schema import read_schema


def generate(paths: Iterable[str | os.PathLike[str]]) -> str:
    """The table for these files, which may come in any order."""
    merged: dict[tuple[int, int], Template] = {}
    templates = [template for path in paths for template in read_schema(path)]
    for template in sorted(templates, key=lambda template: template.version):
        key = template.schema_id, template.id
        merged[key] = merge(merged.get(key), template)
    return write_table(merged.values())


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    try:
        Path(PATH).write_text(generate(sys.argv[1:]), encoding="utf-8")
    except InputError as error:
        sys.exit(str(error))
