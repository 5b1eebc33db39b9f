import base64
import hashlib
import hmac
from itertools import pairwise

import pytest

from pitfeed import Interrupted, SessionStarted
from pitfeed.sbe import encode_conflated_packet, encode_message
from pitfeed_transport_tcp.client import SECOND
from pitfeed_transport_tcp.conflated_client import State
from tests.sbe.real_traffic import tcp_segment
from tests.tcp.harness import HERE, SCHEMAS, Desk, credentials, read_stream, scope


def ids(messages):
    return [message.template_id for message in messages]


def test_cmes_example_negotiate_is_reproduced_byte_for_byte(cme):
    page = (cme / "pages" / "conflated-tcp-encoding-example.md").read_text()
    (example,) = [bytes.fromhex(line) for line in page.splitlines() if line.startswith("FE CA 01")]
    login = credentials(session="MD41H", firm="LIST2", access_key_id="EJMYTiDhhCGNQvjqGwVn")
    fields = login.negotiate(uuid=1591283593700382, request_timestamp=1591283593700382200)
    # The example's key is unpublished, so its signature is taken as given.
    message = encode_message(SCHEMAS.template(2, 200), fields | {"HMACSignature": example[24:56]})
    assert encode_conflated_packet(1, 1591283593706091199, [message]) == example


@pytest.mark.parametrize(
    ("name", "template_id", "request_id"),
    [
        ("SecurityListRequest", 208, 1),
        ("SecurityStatusRequest", 209, 2),
        ("SubscriberHeartbeat", 210, None),
    ],
)
def test_the_client_sends_the_real_clients_packets(cme, name, template_id, request_id):
    real = tcp_segment(cme, name)
    desk = Desk(scope(11827320, 11827357))
    desk.wait(30)
    (ours,) = [p for p in desk.sent if read_stream(p)[0].template_id == template_id][:1]
    if request_id:  # Ours come from the clock.
        ours = ours[:24] + request_id.to_bytes(4, "little") + ours[28:]
        assert ours[:6] == real[:6]
    sending_time = int.from_bytes(real[6:14], "little")
    assert encode_conflated_packet(real[2], sending_time, [ours[14:]]) == real


@pytest.mark.parametrize("size", [30, 31, 32])
@pytest.mark.parametrize("spell", [str, lambda key: key.rstrip("="), lambda key: f" {key}\n"])
def test_the_signature_is_hmac_sha256_from_a_key_padded_or_not(size, spell):
    key = b"\xfb\xff\xfe" + bytes(range(size - 3))
    login = credentials(secret_key=spell(base64.urlsafe_b64encode(key).decode()))
    expected = hmac.new(key, b"22\n11\nSIM01\nFIRM1", hashlib.sha256).digest()
    assert login.faults() == []
    assert login.negotiate(uuid=11, request_timestamp=22)["HMACSignature"] == expected


def test_example_1_negotiation_then_the_client_terminates():
    desk = Desk()
    desk.pump()
    negotiate, response = desk.said()[0], desk.heard()[0]
    assert (response.template_id, response.fields["UUID"]) == (202, negotiate.fields["UUID"])
    assert desk.output[0] == SessionStarted()
    session = desk.conversation
    desk.client.stop()
    session.receive(desk.client.actions[0].data)
    assert session.closed
    desk.wait(100, step=5)
    assert (desk.said()[-1].template_id, len(desk.connects)) == (203, 1)
    assert desk.said()[-1].fields["UUID"] == negotiate.fields["UUID"]


def test_example_2_two_rejects_then_a_terminate_and_the_client_stops():
    desk = Desk(login=credentials(firm="WRONG"))
    desk.wait(600, step=1)
    assert (ids(desk.said()), ids(desk.heard())) == ([200] * 3, [201, 201, 203])
    assert len(desk.connects) == 1
    assert "refused session SIM01: 'Unknown Session or Firm' (invalid value)" in desk.client.failure


def test_example_3_heartbeats_keep_an_idle_session():
    desk = Desk()
    desk.wait(300, step=1)
    times = [int.from_bytes(packet[6:14], "little") for packet in desk.sent]
    assert max(b - a for a, b in pairwise(times)) <= 30 * SECOND
    assert (ids(desk.said()).count(210), ids(desk.heard()).count(12)) == (11, 9)
    assert desk.client.counters["tcp_disconnects"] == 0


def test_example_3_a_client_silent_for_two_intervals_is_terminated():
    desk = Desk()
    desk.pump()
    desk.conversation.receive = lambda data: None
    desk.wait(59, step=1)
    assert not desk.notices(Interrupted)
    desk.wait(1, step=1)
    assert "terminated by the gateway: 'No heartbeat" in desk.reports("disconnected")[0]


def test_example_4_a_message_before_the_negotiation_response_ends_the_session():
    desk = Desk()
    desk.stalled = True
    desk.wait(50, step=1)
    assert ids(desk.said()) == [200]  # The client itself waits, and sends not even a heartbeat.
    heartbeat = encode_message(SCHEMAS.template(2, 210), {})
    desk.conversation.receive(encode_conflated_packet(2, 0, [heartbeat]))
    desk.stalled = False
    desk.wait(1)
    assert ids(desk.heard())[:2] == [203, 202]
    assert (len(desk.connects), desk.client.state) == (2, State.ACTIVE)


@pytest.mark.parametrize("wrong", [{"secret_key": "d3Jvbmc"}, {"access_key_id": "WRONG"}])
def test_a_bad_signature_stops_the_client_after_one_try(wrong):
    desk = Desk(login=credentials(**wrong))
    desk.wait(600, step=5)
    assert (ids(desk.said()), len(desk.connects)) == ([200], 1)
    assert desk.reports("authentication_failed") == [desk.client.failure]
    assert "bad signature" in desk.client.failure


def test_a_reject_is_retried_with_a_new_timestamp():
    desk = Desk()
    desk.account.firm = "LATER"
    desk.pump()
    desk.account.firm = "FIRM1"
    desk.wait(2)
    first, second = (message.fields for message in desk.said()[:2])
    assert second["RequestTimestamp"] > first["RequestTimestamp"]
    assert (desk.client.state, len(desk.connects)) == (State.ACTIVE, 1)


def test_the_gateway_checks_the_timestamp_and_for_empty_fields():
    desk = Desk()
    good = credentials().negotiate(1, desk.clock.time_ns())
    for fields, reason in [
        (credentials().negotiate(1, 5), "RequestTimestamp is out of bounds"),
        *((good | {name: None}, f"{name} is empty") for name in good.keys() - {"RequestTimestamp"}),
    ]:
        session = desk.gateway.accept()
        message = encode_message(SCHEMAS.template(2, 200), fields)
        session.receive(encode_conflated_packet(1, 0, [message]))
        session.tick()
        assert read_stream(session.outbox)[0].fields["Reason"] == reason


def test_the_client_outlasts_a_gateway_that_still_holds_its_dead_connection():
    desk = Desk()
    desk.pump()
    ghost, desk.conversation = desk.conversation, None
    desk.cut()
    desk.wait(60)
    assert "already connected" in desk.reports("negotiation_rejected")[0]
    ghost.tick()
    desk.wait(60)
    assert (desk.client.failure, desk.client.state) == (None, State.ACTIVE)


def test_an_unanswered_negotiate_is_tried_again_after_two_intervals():
    desk = Desk()
    desk.stalled = True
    desk.wait(61)
    assert [time for time, _ in desk.connects] == [0, 60.5]


def test_connections_back_off_and_a_steady_session_resets_that():
    desk = Desk()
    desk.services = {}
    desk.wait(100)
    assert [time for time, _ in desk.connects] == [0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5, 61.5, 91.5]
    desk.services = {HERE: desk.gateway}
    desk.wait(100)
    desk.cut()
    desk.wait(1)
    assert [time for time, _ in desk.connects[-2:]] == [121.5, 200.5]


def test_a_connection_that_never_completes_times_out():
    desk = Desk()
    desk.services = {HERE: None}
    desk.wait(11)
    assert desk.reports("disconnected") == [f"{HERE}: no connection in 10 s; trying again in 0.5 s"]


@pytest.mark.parametrize(("days", "warnings"), [(None, 0), (15, 0), (14, 1), (0, 1)])
def test_a_key_near_its_expiry_is_reported(days, warnings):
    desk = Desk()
    desk.account.key_expires_in_days = days
    desk.pump()
    assert desk.reports("key_expiring") == [f"days until the secret key expires: {days}"] * warnings
