import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pitfeed.sbe import Schemas, table
from pitfeed.sbe.generate import generate
from pitfeed.sbe.xml_schema import read_schema

SCHEMAS = Schemas.builtin()
FILES = [f"mdp3-v{version}.xml" for version in (5, 6, 8, 9, 10, 11, 12, 13)] + ["session-v0.xml"]


def test_the_table_is_what_the_generator_writes(cme):
    assert generate((cme / "schemas").glob("*.xml")) == Path(table.PATH).read_text()


def test_writing_the_loaded_table_changes_nothing():
    assert table.write_table(SCHEMAS) == Path(table.PATH).read_text()


@pytest.mark.parametrize("name", FILES)
def test_seen_from_one_version_the_table_is_that_versions_file(cme, name):
    def facts(block, version):
        fields = [f._replace(choices=None) for f in block.fields if f.since_version <= version]
        return block.name, block.block_length_at(version), fields

    for theirs in read_schema(cme / "schemas" / name):
        ours, version = SCHEMAS.template(theirs.schema_id, theirs.id), theirs.version
        groups = [group for group in ours.groups if group.since_version <= version]
        assert [g.header().format for g in groups] == [g.header().format for g in theirs.groups]
        for mine, other in zip([ours, *groups], [theirs, *theirs.groups], strict=True):
            assert facts(mine, version) == facts(other, version)
            for field in other.fields:
                if field.choices:
                    assert field.choices.names.keys() <= mine.field(field.name).choices.names.keys()


@pytest.mark.parametrize("name", FILES)
def test_the_table_agrees_with_the_xml_read_without_our_loader(cme, name):
    root = ElementTree.parse(cme / "schemas" / name).getroot()
    types = {element.get("name"): element for element in root.find("types")}

    def check(block, element):
        assert block.block_length_at(int(root.get("version"))) == int(element.get("blockLength"))
        for declared in element.findall("field"):
            field, kind = block.field(declared.get("name")), types[declared.get("type")]
            assert field.offset == int(declared.get("offset", 0))
            assert field.since_version == int(declared.get("sinceVersion", 0))
            if field.parts:
                assert [part.name for part in field.parts] == [part.get("name") for part in kind]
                continue
            exponent = int(kind[1].text) if kind.tag == "composite" else None
            kind = kind[0] if kind.tag == "composite" else types.get(kind.get("encodingType"), kind)
            assert field.exponent == exponent
            assert field.primitive == kind.get("primitiveType")
            assert field.length == int(kind.get("length", 1))
            assert str(field.null) == str(kind.get("nullValue"))
            assert str(field.constant) == str(kind.text)

    for message in root.findall("{*}message"):
        template = SCHEMAS.named(message.get("name"))
        assert (template.schema_id, template.id) == (int(root.get("id")), int(message.get("id")))
        check(template, message)
        for group in message.findall("group"):
            check(template.group(group.get("name")), group)


def test_loading_the_layouts_imports_nothing_heavy():
    code = "import sys, pitfeed.sbe; list(pitfeed.sbe.Schemas.builtin()); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"msgspec", "defusedxml", "dataclasses", "xml"} & set(modules)
