import json
import random
import struct
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pitfeed.errors import ProtocolError
from pitfeed.sbe import (
    Schemas,
    decode_message,
    decode_packet,
    encode_message,
    encode_packet,
)
from pitfeed.sbe.readable import readable_fields
from tests.sbe.strategies import TEMPLATES, messages

SCHEMAS = Schemas.builtin()
BOOK = SCHEMAS.named("MDIncrementalRefreshBook46")
LEVEL = {"MDEntryPx": 5, "MDEntrySize": 7, "SecurityID": 1, "MDEntryType": "0", "TradeableSize": 3}
FIELDS = {"TransactTime": 9, "NoMDEntries": [LEVEL, LEVEL], "NoOrderIDEntries": [{"OrderID": 4}]}
MESSAGE = encode_message(BOOK, FIELDS)


def patched(message, offset, value):
    return message[:offset] + struct.pack("<H", value) + message[offset + 2 :]


def readable_level(**fields):
    message = decode_message(SCHEMAS, encode_message(BOOK, {"NoMDEntries": [fields]}))
    return readable_fields(message)["NoMDEntries"][0]


@pytest.mark.parametrize("template", TEMPLATES, ids=lambda template: template.name)
@settings(max_examples=12)
@given(data=st.data())
def test_every_template_round_trips_in_each_of_its_versions(template, data):
    version, fields, encoded = data.draw(messages(template))
    message = decode_message(SCHEMAS, encoded)
    assert (message.template, message.version, message.size) == (template, version, len(encoded))
    assert message.fields == fields
    assert json.loads(json.dumps(readable_fields(message))).keys() == fields.keys()


def test_a_known_packet_is_reproduced_byte_for_byte():
    order = {
        "OrderID": 76662054355,
        "MDOrderPriority": 641463012,
        "MDEntryPx": 12068 * 10**9,
        "MDDisplayQty": 4,
        "SecurityID": 532259,
        "MDUpdateAction": 0,
        "MDEntryType": "1",
    }
    fields = {"TransactTime": 1536760536853618175, "MatchEventIndicator": 0x84}
    message = encode_message(SCHEMAS.template(1, 47), fields | {"NoMDEntries": [order]}, 9)
    assert encode_packet(911525, 0x1553AB90F2AA5FC1, [message]).hex() == (
        "a5e80d00c15faaf290ab531540000b002f0001000900ff9dffef90ab5315840000280001d31d6ad9"
        "11000000e4f23b26000000000068daccf90a000004000000231f08000031000000000000"
    )


def test_a_later_version_with_longer_blocks_and_a_new_group_is_stepped_by_wire_lengths():
    root, level, orders = MESSAGE[10:21], MESSAGE[24:56], MESSAGE[88:]
    body = root + b"\xee" * 5 + struct.pack("<HB", 39, 2) + (level + b"\xee" * 7) * 2 + orders
    body += struct.pack("<HB", 4, 1) + b"\xee" * 4
    later = struct.pack("<5H", 10 + len(body), 16, 46, 1, 14) + body
    first, second = decode_packet(SCHEMAS, encode_packet(1, 2, [later, MESSAGE])).messages
    assert first.fields == second.fields


def test_a_field_newer_than_the_version_is_null_though_the_block_holds_it():
    def tradeable(version):
        fields = decode_message(SCHEMAS, patched(MESSAGE, 8, version)).fields
        return fields["NoMDEntries"][0]["TradeableSize"]

    assert (tradeable(9), tradeable(10)) == (None, 3)


def test_a_group_newer_than_the_version_is_empty_and_takes_no_bytes():
    template = SCHEMAS.named("MDIncrementalRefreshBook32")
    old, new = (encode_message(template, {"NoOrderIDEntries": [{}]}, v) for v in (6, 7))
    assert (len(old), len(new)) == (24, 24 + 8 + 24)
    assert decode_message(SCHEMAS, patched(new, 8, 6)).fields["NoOrderIDEntries"] == []


def test_unknown_templates_and_foreign_schemas_are_named_and_stepped_over():
    payload = encode_packet(
        2**32 - 1, 2, [patched(MESSAGE, 4, 999), patched(MESSAGE, 6, 8), MESSAGE]
    )
    packet = decode_packet(SCHEMAS, payload)
    assert packet.seq == 2**32 - 1
    assert [(m.template, m.template_id, m.schema_id) for m in packet.messages] == [
        (None, 999, 1),
        (None, 46, 8),
        (BOOK, 46, 1),
    ]
    assert readable_fields(packet.messages[0]) == {}


def test_unknown_enum_values_and_bits_are_kept():
    level = readable_level(MDUpdateAction=77, MDEntryType="?")
    assert (level["MDUpdateAction"], level["MDEntryType"]) == (77, "?")
    daily = encode_message(SCHEMAS.template(1, 49), {"NoMDEntries": [{"SettlPriceType": 0x42}]})
    (entry,) = readable_fields(decode_message(SCHEMAS, daily))["NoMDEntries"]
    assert entry["SettlPriceType"] == ["Actual", "bit6"]


@pytest.mark.parametrize(
    ("mantissa", "text"),
    [(0, "0"), (-17 * 10**9, "-17"), (3906250, "0.00390625"), (-1, "-0.000000001"), (None, None)],
)
def test_decimals_are_plain_strings(mantissa, text):
    assert readable_level(MDEntryPx=mantissa)["MDEntryPx"] == text


@given(st.integers(-(2**63), 2**63 - 2))
def test_decimals_are_exact(mantissa):
    assert Decimal(readable_level(MDEntryPx=mantissa)["MDEntryPx"]) == Decimal(mantissa).scaleb(-9)


@pytest.mark.parametrize("size", [0, 9, 10, len(MESSAGE) - 1, 65535])
def test_a_wrong_msg_size_is_an_error(size):
    with pytest.raises(ProtocolError):
        decode_packet(SCHEMAS, encode_packet(1, 2, [patched(MESSAGE, 0, size), MESSAGE]))


@pytest.mark.parametrize(("offset", "length"), [(2, 8), (2, 500), (21, 0), (21, 30), (21, 500)])
def test_a_block_too_short_for_its_fields_or_too_long_for_its_message_is_an_error(offset, length):
    with pytest.raises(ProtocolError, match="MDIncrementalRefreshBook46"):
        decode_message(SCHEMAS, patched(MESSAGE, offset, length) + bytes(2000))


def test_a_packet_cut_at_any_byte_is_an_error():
    packet = encode_packet(1, 2, [MESSAGE])
    for cut in range(len(packet)):
        with pytest.raises(ProtocolError):
            decode_packet(SCHEMAS, packet[:cut])


def test_a_message_never_reads_into_the_next_one():
    for size in range(10, len(MESSAGE)):
        with pytest.raises(ProtocolError):
            decode_message(SCHEMAS, patched(MESSAGE, 0, size) + MESSAGE)


def test_damaged_packets_decode_or_raise_protocol_error_and_nothing_else():
    rng = random.Random(1)
    samples = [encode_message(t, {g.name: [{}, {}] for g in t.groups}) for t in TEMPLATES]
    refused = 0
    for _ in range(3000):
        packet = bytearray(encode_packet(1, 2, rng.sample(samples, 2)))
        for _ in range(rng.randint(1, 4)):
            packet[rng.randrange(rng.choice([30, len(packet)]))] = rng.randrange(256)
        try:
            for message in decode_packet(SCHEMAS, memoryview(packet)).messages:
                readable_fields(message)
        except ProtocolError:
            refused += 1
    assert 300 < refused < 2700


def test_a_symbol_may_fill_its_field_and_text_ends_at_the_first_nul():
    template = SCHEMAS.named("MDInstrumentDefinitionSpread56")
    message = encode_message(template, {"Symbol": "S" * 20, "SecurityID": -1, "Asset": b"ES\0xy"})
    fields = decode_message(SCHEMAS, message).fields
    assert (fields["Symbol"], fields["Asset"]) == ("S" * 20, "ES")


def test_missing_values_are_null_where_they_can_be_and_otherwise_zero_or_empty():
    fields = decode_message(SCHEMAS, encode_message(SCHEMAS.template(1, 54), {})).fields
    assert (fields["HighLimitPrice"], fields["SecurityID"], fields["Symbol"]) == (None, 0, "")
    assert fields["MaturityMonthYear"] == dict.fromkeys(["year", "month", "day", "week"])
    assert fields["NoEvents"] == []


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"TransactTim": 1}, "has no field TransactTim"),
        ({"TransactTime": -1}, "TransactTime takes an integer from 0"),
        ({"NoMDEntries": [{"MDEntryPx": 1.5}]}, "MDEntryPx takes an integer"),
        ({"NoMDEntries": [{"MDEntryType": "01"}]}, "MDEntryType holds at most 1"),
        ({"NoMDEntries": [{"MDEntryType": 0}]}, "MDEntryType takes Latin-1 text"),
        ({"NoMDEntries": [{"MDEntryType": "€"}]}, "MDEntryType takes Latin-1 text"),
        ({"NoMDEntries": [{}] * 256}, "NoMDEntries has too many entries"),
    ],
)
def test_the_encoder_refuses_what_does_not_fit(fields, error):
    with pytest.raises(ValueError, match=error):
        encode_message(BOOK, fields)
