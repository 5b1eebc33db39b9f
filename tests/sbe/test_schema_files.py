import codecs
import re

import pytest

from pitfeed import safe_xml
from pitfeed.errors import InputError
from pitfeed.sbe import Schemas, decode_message, encode_message
from pitfeed.sbe.readable import readable_fields

XML = """\
<?xml version="1.0" encoding="UTF-8"?>
<sbe:messageSchema xmlns:sbe="urn:sbe" id="1" version="14" description="é">
  <types>
    <type name="Name" primitiveType="char" length="4"/>
    <composite name="Price">
      <type name="mantissa" primitiveType="int64" presence="optional"/>
      <type name="exponent" primitiveType="int8" presence="constant">-2</type>
    </composite>
    <composite name="groupSizeEncoding">
      <type name="blockLength" primitiveType="uint16"/>
      <type name="numInGroup" primitiveType="uint16"/>
    </composite>
    <enum name="Side" encodingType="uint8"><validValue name="Buy">1</validValue></enum>
  </types>
  <sbe:message name="Auction70" id="70" blockLength="16">
    <field name="Name" type="Name" offset="0"/>
    <field name="Price" type="Price" offset="4"/>
    <field name="Side" type="Side" presence="constant" valueRef="Side.Buy"/>
    <group name="Bids">
      <field name="Size" type="uint32"/>
      <field name="Side" type="Side"/>
    </group>
  </sbe:message>
</sbe:messageSchema>
"""
AUCTION = bytes.fromhex("2300 1000 4600 0100 0e00 45530000 3930000000000000 00000000")
AUCTION += bytes.fromhex("0500 0100 07000000 01")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "templates.xml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Schemas.load(path)

    return load


@pytest.mark.parametrize(
    "content",
    [
        XML,
        XML.replace("\n", "\r\n"),
        "\n\n  " + XML,
        XML.replace('offset="4"', 'offset=" 4 "'),
        XML.encode("utf-8-sig"),
        XML.encode("utf-16"),
        XML.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + XML.encode("utf-16-be"),
        XML.encode("utf-32"),
        XML.encode("cp1252"),
    ],
    ids=range(10),
)
def test_a_newer_file_adds_its_templates_however_it_was_saved(load, content):
    schemas = load(content)
    message = decode_message(schemas, AUCTION)
    bids = [{"Size": 7, "Side": "Buy"}]
    assert readable_fields(message) == {
        "Name": "ES",
        "Price": "123.45",
        "Side": "Buy",
        "Bids": bids,
    }
    assert encode_message(schemas.named("Auction70"), message.fields) == AUCTION
    assert len(list(schemas)) == len(list(Schemas.builtin())) + 1
    assert Schemas.builtin().template(1, 70) is None


def test_a_newer_file_replaces_a_template_and_old_versions_keep_their_lengths(load, cme):
    text = (cme / "schemas" / "mdp3-v13.xml").read_text().replace('version="13"', 'version="14"', 1)
    added = '<field name="Extra" type="uInt8" offset="224" sinceVersion="14"/>'
    text = re.sub(r'(Future54"[^>]*blockLength=")224([^>]*>)', rf"\g<1>225\2{added}", text)
    schemas = load(text)
    template = schemas.template(1, 54)
    decoded = [
        decode_message(schemas, encode_message(template, {"Extra": 5}, v)) for v in (9, 13, 14)
    ]
    found = [(message.block_length, message.fields["Extra"]) for message in decoded]
    assert found == [(216, None), (224, None), (225, 5)]


def test_an_older_file_does_not_hide_later_groups(cme):
    schemas = Schemas.load(cme / "schemas" / "mdp3-v6.xml")
    assert schemas.template(1, 32).group("NoOrderIDEntries") is not None


def test_an_older_file_that_differs_from_the_table_wins(load, cme):
    text = (cme / "schemas" / "mdp3-v6.xml").read_text().replace('"HeartBtInt"', '"Interval"')
    assert load(text).template(1, 15).fields[0].name == "Interval"


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("</types>", "", "24: not well-formed XML: mismatched tag"),
        ("sbe:messageSchema", "configuration", "2: not an SBE schema"),
        ('id="1"', 'id="1" byteOrder="bigEndian"', "2: MDP 3.0 is little-endian"),
        ('type="Price"', 'type="Prize"', "17: type Prize is not declared"),
        ('offset="4"', 'offset="3"', "17: Price overlaps Name"),
        ('offset="4"', 'offset="four"', "17: offset is 'four'"),
        ('offset="4"', 'offset="65535"', "17: Price ends past the largest block"),
        ('blockLength="16"', 'blockLength="11"', "15: blockLength is 11"),
        (' id="70"', "", "15: <message> has no id attribute"),
        ('name="Bids"', 'name="Name"', "19: Name appears twice"),
        ('<field name="Size"', '<group name="Size"', "20: <group> inside <group>"),
        ('"uint8"', '"Side"', "13: encodingType Side is not a simple type"),
        ('"int64"', '"double"', "6: primitiveType double is not supported"),
        ('presence="optional"', 'presence="Optional"', "6: presence 'Optional' is not"),
        ('type name="mantissa"', 'ref name="mantissa" type="Price"', "5: <composite> is not"),
        ("Side.Buy", "Side.Sell", "18: valueRef Side.Sell is not declared"),
        ('"numInGroup"', '"count"', "19: dimension groupSizeEncoding must"),
    ],
)
def test_a_fault_is_named_with_its_file_and_line(load, old, new, error):
    with pytest.raises(InputError, match=re.escape(f"templates.xml:{error}")):
        load(XML.replace(old, new))


@pytest.mark.parametrize(
    ("content", "error"),
    [
        ("", "the file is empty"),
        ("\n\n<a>\n<b></a>", ":4: not well-formed"),
        (b"\x1f\x8b\x08\x00\x81", ":1: not well-formed"),
        (XML.encode("utf-16")[:-1], "not valid UTF-16"),
        (
            '<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><a>&d;</a>',
            "entities are not allowed",
        ),
        ('<!DOCTYPE a [<!ENTITY b SYSTEM "other.xml">]><a>&b;</a>', "entities are not allowed"),
        ("<a>" * 33, "nested more than 32 deep"),
    ],
    ids=range(7),
)
def test_a_file_that_is_not_safe_xml_is_refused(load, content, error):
    with pytest.raises(InputError, match=error):
        load(content)


def test_a_file_beyond_the_size_limits_is_refused(load, monkeypatch):
    with pytest.raises(InputError, match="larger than the 16 MiB"):
        load(XML + " " * safe_xml.MAX_BYTES)
    monkeypatch.setattr(safe_xml, "MAX_ELEMENTS", 10)
    with pytest.raises(InputError, match="more than 10 elements"):
        load(XML)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nowhere\.xml: No such file"):
        Schemas.load(tmp_path / "nowhere.xml")
