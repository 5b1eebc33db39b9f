"""The transport by itself, on real sockets."""

import os
import socket
import subprocess
import time
from functools import partial
from pathlib import Path

import pytest

from pitfeed import ChannelConfig, Connection, Feed, InputError, Join, Leave, Replay
from pitfeed_transport_udp import transport
from pitfeed_transport_udp.reader import MAX_DATAGRAM_BYTES, SocketReader
from tests.netns import isolated
from tests.udp.harness import Listener, send
from tests.waiting import wait_for

A, B, SNAPSHOT = Feed.INCREMENTAL_A, Feed.INCREMENTAL_B, Feed.SNAPSHOT_A
GROUP_A, GROUP_B, GROUP_S = ("239.9.0.1", 14310), ("239.9.0.2", 15310), ("239.9.0.3", 14310)
STANDBY = "239.9.1.1", 14310
CHANNEL = ChannelConfig(
    310,
    connections=(
        Connection(A, GROUP_A[1], GROUP_A[0], ("10.9.1.1",), STANDBY[0], ("10.9.1.1",)),
        Connection(B, GROUP_B[1], GROUP_B[0], ("10.9.1.1", "10.9.1.2")),
        Connection(SNAPSHOT, GROUP_S[1], GROUP_S[0], ("10.9.1.1",)),
    ),
)
UNICAST = "127.0.0.1", 31000


@pytest.fixture(scope="module")
def interfaces():
    """left has 10.9.1.1 to 10.9.1.3, right has 10.9.2.1, and their peers have no address."""
    for name, addresses in ("left", ("1.1", "1.2", "1.3")), ("right", ("2.1",)):
        commands = [f"link add {name} type veth peer name {name}-peer"]
        commands += [f"address add 10.9.{each}/24 dev {name}" for each in addresses]
        commands += [f"link set {name} up", f"link set {name}-peer up"]
        subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


@isolated
@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize("busy_poll", [False, True])
def test_a_backlog_comes_out_in_order_of_arrival_with_the_kernels_times(
    busy_poll, portable, monkeypatch, stamping
):
    monkeypatch.setattr(transport, "SocketReader", partial(SocketReader, portable=portable))
    # Runs longer than a batch, so that one socket must wait for the other.
    feeds = [A] * 100 + [B] * 3 + [A, B] * 20 + [B] * 70 + [A]
    with Listener(CHANNEL, busy_poll=busy_poll) as listener:
        before = time.time_ns()
        for number, feed in enumerate(feeds):
            send(GROUP_B if feed else GROUP_A, b"%d" % number)
        after = time.time_ns()
        wait_for(lambda: len(listener.packets) == len(feeds), listener.poll)
        times = [ts for _, _, ts in listener.packets]
        assert listener.take(0) == [(feed, b"%d" % n) for n, feed in enumerate(feeds)]
        assert before - 1000 <= times[0] < times[-1] <= after
        assert times == sorted(set(times))
        assert listener.transport.now() >= after


@isolated
def test_two_groups_on_one_port_stay_apart_and_a_loop_is_joined_and_left_on_request():
    with Listener(CHANNEL) as listener:
        assert listener.transport.feeds == {A, B, SNAPSHOT}
        for request, joined in (None, 0), (Join, 1), (Join, 1), (Leave, 0), (Leave, 0), (Join, 1):
            listener.transport.request(request(SNAPSHOT) if request else Replay(1, 2))
            assert ("030009EF" in Path("/proc/net/igmp").read_text()) == joined
            send(GROUP_S, b"snapshot")
            send(GROUP_A, b"incremental")
            expected = [(A, b"incremental")] + [(SNAPSHOT, b"snapshot")] * joined
            assert sorted(listener.take(len(expected))) == expected


@isolated
@pytest.mark.parametrize(("a", "b"), [("left", "right"), ("10.9.1.1", "10.9.2.1")])
def test_each_feed_has_its_interface_by_name_or_address(interfaces, a, b):
    # Another member on the other interface must not open this socket to it.
    with (
        Listener(CHANNEL, interface=a, interface_b=b) as listener,
        Listener(CHANNEL, interface=b, interface_b=a) as crossed,
    ):
        for group in GROUP_A, GROUP_B:
            send(group, b"left", via="10.9.1.1")
            send(group, b"right", via="10.9.2.1")
        assert sorted(listener.take(2)) == [(A, b"left"), (B, b"right")]
        assert sorted(crossed.take(2)) == [(A, b"right"), (B, b"left")]


@isolated
@pytest.mark.parametrize("interface", ["left", "10.9.1.1"])
def test_a_source_specific_join_takes_only_the_listed_senders(interfaces, interface):
    with Listener(CHANNEL, interface=interface, source_specific=True) as listener:
        for source in "10.9.1.3", "10.9.1.2", "10.9.1.1":
            send(GROUP_B, source.encode(), via=source)
        assert sorted(listener.take(2)) == [(B, b"10.9.1.1"), (B, b"10.9.1.2")]


@isolated
def test_feeds_on_one_group_and_port_are_told_apart_by_their_senders(interfaces):
    feeds = {"incremental_a": "10.9.1.1@239.9.0.1:14310", "snapshot_a": "10.9.1.2@239.9.0.1:14310"}
    with Listener(feeds=feeds, interface="left") as listener:
        listener.transport.request(Join(SNAPSHOT))
        send(GROUP_A, b"incremental", via="10.9.1.1")
        send(GROUP_A, b"snapshot", via="10.9.1.2")
        assert sorted(listener.take(2)) == [(A, b"incremental"), (SNAPSHOT, b"snapshot")]


@isolated
def test_the_wrong_interface_is_reported_with_group_port_and_interface(interfaces):
    with Listener(CHANNEL, interface="right-peer", interface_b="left", silence_s=0.2) as listener:

        def both_send():
            send(GROUP_A, b"", via="10.9.1.1")
            send(GROUP_B, b"", via="10.9.1.1")
            listener.poll()

        wait_for(lambda: listener.reports("feed_silent"), both_send)
        assert listener.reports("feed_silent") == [
            "nothing has come from incremental_a (239.9.0.1:14310 on right-peer) for 0.2 s, "
            "and nothing since it was joined: check the interface"
        ]
        assert {feed for feed, _, _ in listener.packets} == {B}


@isolated
def test_a_feed_that_falls_silent_is_reported_once_and_again_when_it_returns():
    with Listener(feeds={"incremental_a": "127.0.0.1:31000"}, silence_s=0.1) as listener:
        send(UNICAST, b"one")
        assert "incremental_a (127.0.0.1:31000)" in listener.await_report("feed_silent")
        for _ in range(3):
            listener.poll(110_000_000)
        assert listener.transport.counters()["feed_silences"] == 1
        send(UNICAST, b"two")
        assert "is back after" in listener.await_report("feed_resumed")


@isolated
@pytest.mark.parametrize("busy_poll", [False, True])
def test_time_passes_on_a_silent_feed_so_that_the_engine_misses_its_heartbeats(busy_poll):
    with Listener(CHANNEL, busy_poll=busy_poll) as listener:
        later = time.time_ns() + 20_000_000
        wait_for(lambda: listener.transport.now() > later, listener.poll)
        assert listener.transport.now() <= time.time_ns()
        assert not listener.packets


@isolated
def test_disaster_recovery_groups_feed_the_same_feed_and_may_be_silent():
    with Listener(CHANNEL, disaster_recovery=True, silence_s=0.05) as listener:
        wait_for(lambda: len(listener.reports("feed_silent")) >= 2, listener.poll)
        assert not any(STANDBY[0] in detail for detail in listener.reports("feed_silent"))
        send(STANDBY, b"standby")
        send(GROUP_A, b"primary")
        assert sorted(listener.take(2)) == [(A, b"primary"), (A, b"standby")]


@isolated
def test_every_datagram_is_delivered_or_counted():
    options = {"feeds": {"incremental_a": "127.0.0.1:31000"}, "receive_buffer_bytes": 65536}
    with Listener(**options) as listener:
        send(UNICAST, bytes(MAX_DATAGRAM_BYTES + 1), bytes(MAX_DATAGRAM_BYTES), b"")
        assert [len(payload) for _, payload in listener.take(2)] == [MAX_DATAGRAM_BYTES, 0]
        assert listener.transport.counters()["oversized"] == 1
        send(UNICAST, *[bytes(1000)] * 500)
        assert "incremental_a (127.0.0.1:31000)" in listener.await_report("kernel_drops")
        drops = listener.transport.counters()["kernel_drops"]
        assert len(listener.take(500 - drops)) == 500 - drops < 500
    assert listener.transport.counters()["kernel_drops"] == drops


@isolated
def test_a_capped_receive_buffer_is_reported_with_the_remedy():
    with Listener(CHANNEL, receive_buffer_bytes=10**9) as listener:
        assert "net.core.rmem_max=1000000000" in listener.await_report("receive_buffer")
    with Listener(CHANNEL, receive_buffer_bytes=8192) as listener:
        listener.await_report("listening")
        assert not listener.reports("receive_buffer")


@isolated
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interface": "eth9"}, "239.9.0.1:14310 on eth9.*no interface eth9: this host has lo"),
        ({"interface_b": "10.8.8.8"}, "239.9.0.2:15310 on 10.8.8.8.*no interface has that address"),
        ({"feeds": {"incremental_a": "10.8.8.8:31000"}}, "not an address of this host"),
        (
            {"feeds": {"incremental_a": "127.0.0.1:31001", "snapshot_a": "127.0.0.1:31000"}},
            "snapshot_a.*another process has that port",
        ),
    ],
)
def test_a_feed_that_cannot_be_opened_stops_the_start_and_leaks_nothing(options, message):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(UNICAST)
        before = os.listdir("/proc/self/fd")
        with pytest.raises(InputError, match=message):
            Listener(CHANNEL, **options)
        assert os.listdir("/proc/self/fd") == before


@isolated
def test_a_join_that_fails_later_is_reported_and_tried_again():
    feeds = {"incremental_a": "127.0.0.1:31001", "snapshot_a": "127.0.0.1:31000"}
    with Listener(feeds=feeds) as listener:
        with socket.socket(type=socket.SOCK_DGRAM) as taken:
            taken.bind(UNICAST)
            listener.transport.request(Join(SNAPSHOT))
            assert "snapshot_a" in listener.await_report("join_failed")
        wait_for(lambda: listener.packets, lambda: (send(UNICAST, b"x"), listener.poll()))
        assert listener.packets[0][:2] == (SNAPSHOT, b"x")


@isolated
def test_closing_before_any_poll_and_twice_leaves_every_group():
    with Listener(CHANNEL) as listener:
        listener.transport.request(Join(SNAPSHOT))
        assert Path("/proc/net/igmp").read_text().count("0009EF") == 3
        listener.transport.close()
    listener.transport.request(Join(SNAPSHOT))
    assert "0009EF" not in Path("/proc/net/igmp").read_text()
