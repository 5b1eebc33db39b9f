from functools import cache

import pytest
import sbedecoder

from pitfeed.sbe import Schemas, decode_packet, encode_message
from pitfeed.sbe.readable import readable_fields
from tests.sbe.real_traffic import payloads, tcp_segment

SCHEMAS = Schemas.builtin()


@cache
def outside_parser(xml):
    schema = sbedecoder.MDPSchema()
    schema.parse(str(xml))
    return sbedecoder.SBEParser(sbedecoder.MDPMessageFactory(schema))


def outside_value(field):
    if hasattr(field, "parts"):
        parts = field.raw_value
        return parts.get("mantissa", parts)
    if hasattr(field, "enum_values"):
        return None if field.raw_value == 255 else field.raw_value
    if hasattr(field, "choices"):
        return field.raw_value
    value = field.value
    return value.rstrip(b"\0").decode() if isinstance(value, bytes) else value


def outside_fields(message):
    # The five fields of the message header come first.
    fields = {field.original_name: outside_value(field) for field in message.fields[5:]}
    for group in message.groups:
        fields[group.original_name] = [
            {field.original_name: outside_value(field) for field in entry.fields}
            for entry in group.repeating_groups
        ]
    return fields


def without_later_additions(ours, theirs):
    """What the file of the message's own version does not have must be null or empty."""
    assert all(ours[name] in (None, []) for name in ours.keys() - theirs.keys())
    return {
        name: [without_later_additions(*pair) for pair in zip(ours[name], value, strict=True)]
        if isinstance(value, list)
        else ours[name]
        for name, value in theirs.items()
    }


@pytest.mark.parametrize(
    ("pattern", "datagrams"),
    [("ch340*", 10_000), ("nine*", 99), ("ch326*", 256), ("single/v[589]-*", 10)],
)
def test_every_real_udp_packet_decodes_as_an_outside_decoder_reads_it(cme, pattern, datagrams):
    packets = [p for path in (cme / "captures").glob(pattern) for p in payloads(path)]
    assert len(packets) == datagrams
    for payload in set(packets):
        ours = decode_packet(SCHEMAS, payload).messages
        parser = outside_parser(cme / "schemas" / f"mdp3-v{ours[0].version}.xml")
        for message, other in zip(ours, parser.parse(payload, offset=12), strict=True):
            theirs = outside_fields(other)
            assert message.template_id == other.template_id.value
            assert without_later_additions(message.fields, theirs) == theirs


def test_the_encoder_gives_real_messages_their_real_lengths(cme):
    seen = set()
    for path in (cme / "captures").rglob("*.pcap"):
        for payload in payloads(path):
            packet = payload[2:] if path.name.startswith("v12") else payload
            for message in decode_packet(SCHEMAS, packet).messages:
                encoded = encode_message(message.template, message.fields, message.version)
                assert len(encoded) == message.size, (path.name, message.template)
                seen.add(message.template_id)
    assert len(seen) > 20


@pytest.mark.parametrize(
    ("name", "seq", "template_id"),
    [
        ("MdIncrementalRefreshBookLongQty", 119, 64),
        ("MdIncrementalRefreshTradeSummaryLongQty", 108, 65),
        ("SnapshotFullRefreshTcpLongQty", 8, 68),
        ("RequestAck", 2, 206),
        ("SecurityListRequest", 2, 208),
        ("SecurityStatusRequest", 3, 209),
        ("SubscriberHeartbeat", 6, 210),
    ],
)
def test_conflated_tcp_segments_decode(cme, name, seq, template_id):
    packet = decode_packet(SCHEMAS, tcp_segment(cme, name)[2:])
    (message,) = packet.messages
    assert (packet.seq, message.template.id) == (seq, template_id)


def test_a_real_ebs_update_reads_as_it_should(cme):
    segment = tcp_segment(cme, "MdIncrementalRefreshBookLongQty")
    (message,) = decode_packet(SCHEMAS, segment[2:]).messages
    fields = readable_fields(message)
    assert fields["MatchEventIndicator"] == ["LastQuoteMsg", "EndOfEvent"]
    assert fields["NoMDEntries"] == [
        {
            "MDEntryPx": "1.20815",
            "MDEntrySize": 6_000_000,
            "SecurityID": 11827320,
            "RptSeq": 0,
            "NumberOfOrders": None,
            "MDPriceLevel": 4,
            "MDUpdateAction": "Change",
            "MDEntryType": "Offer",
        }
    ]
