"""CME's config.xml, as it is published and as people save it."""

import re
from pathlib import Path

import pytest

from pitfeed import Feed, InputError, safe_xml
from pitfeed.reference.channel_config import ChannelConfig, Connection, Product
from pitfeed.reference.config_xml import format_config, load_config
from pitfeed.safe_xml import MAX_BYTES, MAX_DEPTH
from tests.capture.reading import save

TEXT = """<?xml version="1.0" encoding="UTF-8"?>
<configuration>
  <channel id="310" label="Café">
    <products><product code="ES"><group code="ES"/></product></products>
    <connections>
      <connection id="310IA">
        <type feed-type="I">Incremental</type>
        <ip>239.0.0.1</ip>
        <port>14310</port>
        <feed>A</feed>
      </connection>
    </connections>
  </channel>
</configuration>
"""
CHANNEL = ChannelConfig(
    310, "Café", (Product("ES", ("ES",)),), (Connection(Feed.INCREMENTAL_A, 14310, "239.0.0.1"),)
)
SAVED = {
    "as it is": TEXT.encode(),
    **{
        name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR": TEXT.replace("\n", "\r").encode(),
    "blank lines first": f"\n \n{TEXT}".encode(),
    "capitals": re.sub(r'(?<=<)/?[a-z]+|[a-z-]+(?==")', lambda m: m[0].upper(), TEXT[39:]).encode(),
    "lower-case values": TEXT.replace('"I"', '"i"').replace(">A<", ">a<").encode(),
    "quoted number": TEXT.replace("14310", '"14310"').encode(),
    "spaces": re.sub(r">([\w.]+)<", r">\n \1 \t<", TEXT).replace('"310"', '" 310 "').encode(),
    "namespace": TEXT.replace("<configuration>", '<configuration xmlns="urn:x">').encode(),
    "comment": TEXT.replace("14310", "14310<!-- was 1 -->").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_loads_the_same_however_it_was_saved(way):
    assert load_config(save(SAVED[way])) == {310: CHANNEL}


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("futures-2016", 40),
        ("futures-2023", 39),
        ("brokertec-conflated-2020", 1),
        ("brokertec-premium-2020", 1),
    ],
)
def test_every_connection_of_a_published_file_is_read(cme, name, channels):
    path = cme / "configs" / f"{name}.xml"
    config = load_config(path)
    assert len(config) == channels
    ports = [str(each.port) for channel in config.values() for each in channel.connections]
    assert ports == re.findall(r"<port>(\d+)", path.read_text())
    for channel in config.values():
        feeds = [each.feed for each in channel.connections if each.feed != Feed.REPLAY]
        assert len(set(feeds)) == len(feeds)
        assert {Feed.INCREMENTAL_A, Feed.INCREMENTAL_B, Feed.DEFINITION_B} <= set(feeds)
        assert all(each.hosts for each in channel.connections if each.feed == Feed.REPLAY)
    assert load_config(save(format_config(config.values()).encode())) == config


def test_the_malformed_published_file_gets_its_line(cme):
    with pytest.raises(InputError, match=r"malformed-2020.xml:42: not well-formed XML"):
        load_config(cme / "configs" / "brokertec-malformed-2020.xml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("14310", "70000", ":9: port must be a number"),
        ("239.0.0.1", "239.0.0", ":8: <ip> is not an IPv4 address"),
        (">A<", ">C<", ":10: <feed> must be A or B"),
        ("<port>14310</port>", "", ":6: <connection> has no <port>"),
        ("</port>", "</port><port>1</port>", ":9: <connection> has more than one <port>"),
        ('id="310"', 'id="ES"', ":3: channel id must be a number"),
        ("configuration", "messageSchema", ":2: expected CME's config.xml"),
        ("</channel>", "", ":14: not well-formed"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message):
    with pytest.raises(InputError, match=f"config.xml{message}"):
        load_config(save(TEXT.replace(old, new).encode(), "config.xml"))


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
HOSTILE = {
    "larger than": lambda: TEXT + " " * MAX_BYTES,
    f"nested more than {MAX_DEPTH}": lambda: "<a>" * 1_000_000,
    "more than 5,000 elements": lambda: "<a>" + "<b/>" * 5000,
    "entities are not allowed": lambda: f'<!DOCTYPE a [<!ENTITY e0 "x">{LAUGHS}]><a>&e12;</a>',
    "entities": lambda: f'<!DOCTYPE a [<!ENTITY e SYSTEM "{Path("other").resolve()}">]><a>&e;</a>',
    "DOCTYPE": lambda: f'<!DOCTYPE a [<!ATTLIST b c CDATA "{"x" * 10**5}">]><a>{"<b/>" * 999}</a>',
}


@pytest.mark.parametrize("cause", HOSTILE)
def test_a_file_beyond_a_limit_is_refused(cause, monkeypatch):
    monkeypatch.setattr(safe_xml, "MAX_ELEMENTS", 5000)
    with pytest.raises(InputError, match=cause):
        load_config(save(HOSTILE[cause]().encode()))
