"""Reads and writes `layouts.txt`, the table of built-in layouts.

Paragraphs are set apart by blank lines, and each is parsed only when it is first needed:

    enum LABEL VALUE=NAME...        `char-enum` where values are characters, `set` for bit numbers

    message SCHEMA ID NAME version=NEWEST length=VERSION:BYTES,...
      FIELD OFFSET TYPE [null=N] [since=N] [exponent=N] [constant=VALUE] [choices=LABEL]
        PART OFFSET TYPE ...        under a field of type composite
    group NAME length=VERSION:BYTES,... header=SIZE,COUNT_OFFSET,COUNT_SIZE [since=N]
      FIELD OFFSET TYPE ...

A type is a primitive, with `*LENGTH` for a string or a composite.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

from pitfeed.sbe.layout import Block, Choices, Field, Group, Template

PATH = os.path.join(os.path.dirname(__file__), "layouts.txt")


class Table:
    def __init__(self, text: str) -> None:
        self.ids: dict[str, tuple[int, int]] = {}
        self._paragraphs: dict[tuple[int, int], str] = {}
        self._templates: dict[tuple[int, int], Template] = {}
        self._choice_lines: dict[str, str] = {}
        for paragraph in text.split("\n\n"):
            if paragraph.startswith("message "):
                _, schema_id, template_id, name, _ = paragraph.split(" ", 4)
                self.ids[name] = key = int(schema_id), int(template_id)
                self._paragraphs[key] = paragraph
            elif not paragraph.startswith("#"):
                self._choice_lines.update((x.split(" ", 2)[1], x) for x in paragraph.splitlines())

    @classmethod
    def builtin(cls) -> Table:
        with open(PATH, encoding="utf-8") as file:
            return cls(file.read())

    def template(self, schema_id: int, template_id: int) -> Template | None:
        key = schema_id, template_id
        template = self._templates.get(key)
        if template is None and key in self._paragraphs:
            template = self._templates[key] = self._parse(self._paragraphs[key])
        return template

    def _parse(self, paragraph: str) -> Template:
        root, *groups = paragraph.split("\ngroup ")
        (_, schema_id, template_id, name), options, fields = self._block(root)
        return Template(
            name,
            _lengths(options),
            fields,
            id=int(template_id),
            schema_id=int(schema_id),
            version=int(options["version"]),
            groups=tuple(map(self._group, groups)),
        )

    def _group(self, text: str) -> Group:
        (name,), options, fields = self._block(text)
        header_size, count_offset, count_size = map(int, options["header"].split(","))
        return Group(
            name,
            _lengths(options),
            fields,
            header_size=header_size,
            count_offset=count_offset,
            count_size=count_size,
            since_version=int(options.get("since", 0)),
        )

    def _block(self, text: str) -> tuple[list[str], dict[str, str], tuple[Field, ...]]:
        head, *lines = text.splitlines()
        fields: list[Field] = []
        for line in lines:
            if line.startswith("    "):
                fields[-1] = fields[-1]._replace(parts=(*fields[-1].parts, self._field(line)))
            else:
                fields.append(self._field(line))
        return *_split(head), tuple(fields)

    def _field(self, line: str) -> Field:
        (name, offset, type_), options = _split(line)
        primitive, _, length = type_.partition("*")
        constant = options.get("constant")
        return Field(
            name,
            int(offset),
            primitive,
            int(length or 1),
            null=int(options["null"]) if "null" in options else None,
            since_version=int(options.get("since", 0)),
            exponent=int(options["exponent"]) if "exponent" in options else None,
            constant=constant if constant is None or primitive == "char" else int(constant),
            choices=self._choices(options["choices"]) if "choices" in options else None,
        )

    def _choices(self, label: str) -> Choices:
        (kind, _), names = _split(self._choice_lines[label])
        return Choices(
            label.partition("@")[0],
            kind == "set",
            {value if kind == "char-enum" else int(value): name for value, name in names.items()},
        )


def _split(line: str) -> tuple[list[str], dict[str, str]]:
    words = [word.partition("=") for word in line.split()]
    return [w for w, is_option, _ in words if not is_option], {k: v for k, eq, v in words if eq}


def _lengths(options: dict[str, str]) -> dict[int, int]:
    pairs = (pair.split(":") for pair in options["length"].split(","))
    return {int(version): int(length) for version, length in pairs}


def write_table(templates: Iterable[Template]) -> str:
    choice_lines: dict[str, str] = {}

    def label(choices: Choices, version: int) -> str:
        """A retired template keeps the names of its day, under a label with that version."""
        characters = any(isinstance(value, str) for value in choices.names)
        kind = "set" if choices.is_set else "char-enum" if characters else "enum"
        names = " ".join(f"{value}={name}" for value, name in choices.names.items())
        for text in (choices.name, f"{choices.name}@{version}"):
            line = f"{kind} {text} {names}"
            if choice_lines.setdefault(text, line) == line:
                return text
        raise ValueError(f"version {version} has two types named {choices.name}")

    def field_lines(fields: tuple[Field, ...], version: int, indent: str = "  ") -> Iterator[str]:
        for field in fields:
            type_ = field.primitive + (f"*{field.length}" if field.length != 1 else "")
            yield f"{indent}{field.name} {field.offset} {type_}" + _options(
                null=field.null,
                since=field.since_version or None,
                exponent=field.exponent,
                constant=field.constant,
                choices=field.choices and label(field.choices, version),
            )
            yield from field_lines(field.parts, version, indent * 2)

    def lengths(block: Block) -> str:
        return ",".join(f"{version}:{length}" for version, length in block.block_lengths.items())

    paragraphs = {}
    for t in sorted(templates, key=lambda template: -template.version):
        options = _options(version=t.version, length=lengths(t))
        lines = [f"message {t.schema_id} {t.id} {t.name}{options}"]
        lines += field_lines(t.fields, t.version)
        for g in t.groups:
            header = f"{g.header_size},{g.count_offset},{g.count_size}"
            options = _options(length=lengths(g), header=header, since=g.since_version or None)
            lines += [f"group {g.name}{options}", *field_lines(g.fields, t.version)]
        paragraphs[t.schema_id, t.id] = "\n".join(lines)
    banner = "# Written by `python -m pitfeed.sbe.generate`. table.py describes the format."
    choices = "\n".join(choice_lines[text] for text in sorted(choice_lines))
    return "\n\n".join([banner, choices, *(paragraphs[key] for key in sorted(paragraphs))]) + "\n"


def _options(**options: object) -> str:
    return "".join(f" {key}={value}" for key, value in options.items() if value is not None)
