"""`pitfeed plugins`."""

import json
import shutil
import textwrap
from collections.abc import Iterator
from typing import Annotated, Any

import msgspec
from typer import Option

from pitfeed.errors import PitfeedError
from pitfeed.pipeline.describe import options_of, pipeline_schema, plain, summary, type_name
from pitfeed.plugin.options import bare, is_subclass, members
from pitfeed.plugin.registry import STAGES, Registry


def command(
    schema: Annotated[
        bool, Option("--schema", help="Print a JSON Schema of the pipeline file, for editors.")
    ] = False,
) -> None:
    """List the installed plugins and their options."""
    registry = Registry.load()
    if schema:
        print(json.dumps(pipeline_schema(registry), indent=2))
    else:
        print("\n".join(_listing(registry)).strip())
    if registry.problems:
        raise PitfeedError("some plugins cannot be used: see above")


def _listing(registry: Registry) -> Iterator[str]:
    for stage in STAGES:
        yield f"\n{stage}"
        for kind, plugin in registry.plugins(stage).items():
            yield f"  {kind} ({plugin.package})"
            yield from _wrap(summary(plugin.cls), 4)
            yield from _options(plugin.cls.Options, (plugin.cls.Options,))


def _options(struct: Any, within: tuple[Any, ...]) -> Iterator[str]:
    indent = 4 + 2 * len(within)
    for name, annotation, default, description in options_of(struct):
        if default is msgspec.NODEFAULT:
            note = ", required"
        elif isinstance(default, msgspec.Struct) or plain(default) in (None, [], {}):
            note = ""
        else:
            note = f" = {json.dumps(plain(default))}"
        yield f"{' ' * indent}{name}: {type_name(annotation)}{note}"
        yield from _wrap(description, indent + 4)
        for inner in map(bare, members(annotation)):
            if is_subclass(inner, msgspec.Struct) and inner not in within:
                yield from _options(inner, (*within, inner))


def _wrap(text: str, indent: int) -> list[str]:
    width = min(100, max(40, shutil.get_terminal_size((100, 0)).columns))
    return textwrap.wrap(text, width, initial_indent=" " * indent, subsequent_indent=" " * indent)
