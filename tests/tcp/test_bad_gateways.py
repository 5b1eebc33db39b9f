import random

import pytest

from pitfeed import Interrupted, ProtocolError, SessionStarted
from pitfeed.sbe import ConflatedReader, encode_conflated_packet, encode_message
from pitfeed_transport_tcp.conflated_client import State
from tests.fuzzing import mangle, seeds
from tests.sbe.real_traffic import tcp_segment
from tests.tcp.harness import SCHEMAS, Desk, scope

HEARTBEAT = encode_message(SCHEMAS.template(1, 12), {})


def packet(schema_id, template_id, **fields):
    message = encode_message(SCHEMAS.template(schema_id, template_id), fields)
    return encode_conflated_packet(1, 2, [message])


def costs_one_reconnect(desk):
    desk.wait(1)
    sessions = desk.notices(Interrupted | SessionStarted)
    assert sessions == [SessionStarted(), Interrupted(), SessionStarted()]
    assert desk.trade(100) == desk.active()


@pytest.fixture
def desk():
    desk = Desk(instruments=3)
    desk.pump()
    return desk


def test_bytes_that_arrive_one_at_a_time_change_nothing():
    whole, dribbled = Desk(instruments=3), Desk(instruments=3)
    dribbled.chunk = 1
    for desk in (whole, dribbled):
        desk.pump()
        desk.trade(20)
    assert dribbled.output == whole.output
    assert len(whole.packets()) > 30


def test_real_segments_are_split_wherever_the_stream_is_cut(cme):
    names = ["RequestAck", "SnapshotFullRefreshTcpLongQty", "MdIncrementalRefreshBookLongQty"]
    stream = b"".join(tcp_segment(cme, name) for name in names) + HEARTBEAT
    for cut in range(len(stream)):
        reader = ConflatedReader()
        frames = [*reader.feed(stream[:cut]), *reader.feed(stream[cut:])]
        found = [(frame.seq, frame.template_id, frame.starts_packet) for frame in frames]
        assert found == [(2, 206, True), (8, 68, True), (119, 64, True), (119, 12, False)]


def test_a_stream_must_start_with_the_encoding_type():
    with pytest.raises(ProtocolError, match="0xCAFE"):
        list(ConflatedReader().feed(HEARTBEAT))


def test_a_gateway_that_stalls_costs_a_reconnect(desk):
    desk.stalled = True
    desk.wait(34, step=1)
    assert not desk.notices(Interrupted)
    desk.wait(1, step=1)
    desk.stalled = False
    costs_one_reconnect(desk)


def test_a_trickle_that_never_ends_a_message_counts_as_silence(desk):
    desk.stalled = True
    for byte in packet(1, 16)[:35]:
        desk.client.received(bytes([byte]))
        desk.wait(1, step=1)
    desk.stalled = False
    costs_one_reconnect(desk)


@pytest.mark.parametrize("cut", [1, 13, 20, 100])
def test_a_close_in_mid_message_delivers_none_of_it_and_costs_a_reconnect(desk, cut):
    desk.client.received(packet(1, 16)[:cut])
    assert not desk.client.actions
    desk.cut()
    costs_one_reconnect(desk)


@pytest.mark.parametrize(
    "nonsense",
    [
        b"HTTP/1.1 400 Bad Request\r\n\r\n",
        bytes(50),
        b"\xff" * 50,
        encode_conflated_packet(1, 2, [b"\x09\x00" + HEARTBEAT[2:]]),
        encode_conflated_packet(1, 2, [HEARTBEAT[:4] + b"\xce\x00\x02\x00\x00\x00"]),
        packet(2, 202),
        packet(2, 206, MDReqID=5),
        packet(2, 200),
        encode_conflated_packet(1, 2, [HEARTBEAT[:4] + b"\x3b\x00" + HEARTBEAT[6:]]),
    ],
    ids=range(9),
)
def test_nonsense_costs_a_reconnect(desk, nonsense):
    desk.client.received(nonsense)
    assert desk.client.counters["tcp_protocol_errors"] == 1
    costs_one_reconnect(desk)


def test_data_before_the_negotiation_response_is_not_delivered():
    desk = Desk()
    desk.stalled = True
    desk.pump()
    desk.client.received(packet(1, 46))
    desk.pump()
    assert (desk.packets(), desk.client.state) == ([], State.WAITING)


def test_unknown_templates_and_a_break_in_numbering_are_counted_and_the_session_goes_on(desk):
    before = len(desk.packets())
    for ids in (b"\xff\x00\x02\x00", b"\xff\x00\x01\x00", b"\x0c\x00\x07\x00"):
        desk.client.received(encode_conflated_packet(99, 2, [HEARTBEAT[:4] + ids + b"\0\0"]))
    desk.pump()
    counters = desk.client.counters
    assert (counters["tcp_unknown_session_messages"], len(desk.packets()) - before) == (1, 2)
    assert (counters["tcp_sequence_breaks"], len(desk.reports("sequence_break"))) == (3, 1)
    assert not desk.notices(Interrupted)


def test_a_slow_client_is_terminated_by_the_gateway(desk, monkeypatch):
    monkeypatch.setattr("pitfeed.simulator.gateway.MAX_UNSENT_BYTES", 1000)
    desk.trade(50)
    monkeypatch.undo()
    assert "slow connection" in desk.reports("disconnected")[0]
    costs_one_reconnect(desk)


@pytest.mark.parametrize("seed", seeds(3))
def test_fuzzed_gateway_bytes_never_crash_or_wedge_the_client(seed):
    rng = random.Random(seed)
    desk = Desk(scope("ES"), scope("ESB"), instruments=8, seed=seed)
    desk.tamper = lambda data: mangle(rng, data) if rng.random() < 0.15 else data
    for _ in range(100):
        desk.chunk = rng.choice([50, 400, 5000])
        desk.wait(30, step=10)
        desk.gateway.publish(desk.market.step())
        desk.output.clear()
    assert desk.client.counters["tcp_protocol_errors"] > 0
    desk.tamper = bytes
    desk.wait(200, step=10)
    desk.client.resync()
    desk.wait(40, step=10)
    # Noise can spell a failed authentication, which rightly stops the client.
    assert desk.client.failure or desk.trade() == desk.active("ES")


@pytest.mark.parametrize("seed", seeds(2))
def test_fuzzed_client_bytes_never_crash_the_gateway(seed):
    rng = random.Random(seed)
    desk = Desk(scope("ES", 31_000_007), instruments=8)
    desk.pump()
    desk.cut()
    terminated = 0
    for _ in range(200):
        desk.gateway.request_ids.clear()
        session = desk.gateway.accept()
        for data in desk.sent:
            session.receive(mangle(rng, data) if rng.random() < 0.3 else data)
            session.tick()
        desk.gateway.publish(desk.market.step())
        terminated += session.closed
        session.closed = True
    assert 0 < terminated < 200
