"""Real sockets under a host clock that is set back or forward. See shifted_clock.c."""

import ctypes
import time
from functools import partial
from pathlib import Path

import pytest

import pitfeed
from pitfeed import ClockStepped, Feed
from pitfeed.cli import main
from pitfeed.pipeline.load import load
from pitfeed.plugin.registry import Registry
from pitfeed.runtime import Channel
from pitfeed.sbe import Schemas, encode_packet
from pitfeed_transport_udp import transport
from pitfeed_transport_udp.reader import SocketReader
from tests import netns
from tests.engine.messages import BID, HEARTBEAT, NEW, book, definition, level
from tests.udp.harness import SOCKET_HEALTH, Listener, Watcher, running, send
from tests.waiting import wait_for

isolated = partial(netns.isolated, preload=Path(__file__).with_name("shifted_clock.c"))
pytestmark = [pytest.mark.usefixtures("clocks")] if netns.inside() else []

MS, SECOND = 10**6, 10**9
TEN_MINUTES = 600 * SECOND
BACK = [-TEN_MINUTES, -3600 * SECOND, -900 * MS, -20 * MS, -MS // 2]
FORWARD = [MS // 2, 20 * MS, 20 * SECOND, TEN_MINUTES]
A, B, SNAPSHOT = ("127.0.0.1", 31000), ("127.0.0.1", 31001), ("127.0.0.1", 31002)
FEEDS = {
    name: f"{host}:{port}"
    for name, (host, port) in {
        "incremental_a": A,
        "incremental_b": B,
        "snapshot_a": SNAPSHOT,
    }.items()
}
# Long enough that only `elapse` ends a wait, however slow the machine.
ARBITER = {"kind": "ab", "window_ms": 5000, "lag_ms": 5000}


def step(by_ns):
    ctypes.CDLL(None).shift_clocks(ctypes.c_int64(by_ns), ctypes.c_int64(0))


def elapse(ns):
    ctypes.CDLL(None).shift_clocks(ctypes.c_int64(ns), ctypes.c_int64(ns))


@pytest.fixture
def clocks(stamping):
    yield
    ctypes.CDLL(None).reset_clocks()


def packet(seq):
    """The first makes a live book."""
    first = [definition(1), book(level(1, NEW, BID, 1, 30, 1, rpt=1))]
    return encode_packet(seq, 10**18 + seq, first if seq == 1 else [HEARTBEAT])


class Handler(Watcher):
    """A recorded channel that runs only when the test lets it."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder / "310"
        record = {"path": str(folder), "rotate_bytes": 4096, "rotate_s": 2}
        udp = {"kind": "udp", "feeds": FEEDS, "record": record}
        channels, registry = [{"id": 310, "transport": udp, "arbiter": ARBITER}], Registry.load()
        (spec,) = load({"channels": channels, "sinks": ["null"]}, registry).pipeline.channels
        self.channel, self.sent = Channel(spec, registry, Schemas.builtin()), 0

    def send(self, seq, *addresses):
        for address in addresses or (A, B):
            send(address, packet(seq))
            self.sent += 1

    def run(self, after_s=0):
        """Until it has read all that was sent, and has found the sockets empty."""
        elapse(int(after_s * SECOND))
        while self.channel.counters()["datagrams"] < self.sent or self.channel.busy:
            self._step()
        self._step()
        while self.channel.busy:
            self._step()

    def _step(self):
        for event in self.channel.step(MS):
            self(event)

    @property
    def state(self):
        return self.books[1, "outright"].state


@pytest.fixture
def handler(tmp_path, clocks):
    """Its book is live. Whatever the test does then, the recording must give the same events."""
    handler = Handler(tmp_path)
    handler.send(1)
    handler.run()
    assert handler.state == "live"
    try:
        yield handler
        handler.send(handler.channel.engine.seq + 1)  # A replay's time ends at its last packet.
        handler.run()
    finally:
        handler.channel.close()
    seen = [e for e in handler.events if e.type != "health" or e.kind not in SOCKET_HEALTH]
    capture = {"kind": "capture", "paths": [str(handler.folder / "*.pcap")]}
    channels, replayed = [{"id": 310, "transport": capture, "arbiter": ARBITER}], Watcher()
    config = str(handler.folder / "config.xml")
    pitfeed.run({"runtime": "local", "cme_config": config, "channels": channels}, replayed)
    assert replayed.events == seen


@isolated
@pytest.mark.parametrize("by", BACK + FORWARD)
def test_a_loss_after_a_step_is_a_gap_in_the_usual_time(handler, by):
    step(by)
    before = time.time_ns()
    handler.send(2)
    handler.send(4)
    handler.run(after_s=1)
    assert (handler.state, handler.health("gap")) == ("live", [])
    handler.run(after_s=4.01)
    (gap,) = handler.health("gap")
    assert (gap.first_seq, gap.last_seq, handler.state) == (3, 3, "stale")
    assert before <= gap.ts_recv <= time.time_ns()


@isolated
@pytest.mark.parametrize("by", [*BACK, 20 * MS])
@pytest.mark.parametrize("idle", [False, True])
def test_silence_is_noticed_35_s_after_the_last_packet(handler, by, idle):
    handler.run(after_s=10 * idle)
    step(by)
    if not idle:
        handler.send(2)
    handler.run()
    handler.run(after_s=15 if idle else 25)
    assert handler.state == "live"
    handler.run(after_s=10.01)
    assert (handler.state, len(handler.health("silence"))) == ("stale", 1)


@isolated
def test_a_long_step_forward_counts_as_silence_since_the_host_may_have_slept(handler):
    step(TEN_MINUTES)
    handler.run()
    assert (handler.state, len(handler.health("silence"))) == ("stale", 1)
    handler.send(2)
    handler.run()
    assert (handler.state, handler.health("gap")) == ("live", [])


@isolated
@pytest.mark.parametrize("by", BACK + FORWARD)
@pytest.mark.parametrize("filled", [False, True])
def test_a_waiting_packet_waits_no_longer_and_no_shorter(handler, by, filled):
    handler.send(3, A)
    handler.run()
    step(by)
    handler.run()
    handler.run(after_s=1.5)
    assert handler.channel.engine.seq == 1
    if filled:
        handler.send(2, B)
    handler.run(after_s=3.51)
    assert (handler.channel.engine.seq, len(handler.health("gap"))) == (3, not filled)


@isolated
def test_each_step_is_reported_and_a_recording_of_many_is_sound(handler, capsys):
    steps = [-TEN_MINUTES, -3 * SECOND, 20 * SECOND, -50 * MS]
    for number in range(400):
        handler.send(number + 2)
        if number % 100 == 50:
            step(steps[number // 100])
        handler.run(after_s=3)
    reported = [event.duration_ns for event in handler.health("clock_step")]
    assert reported == pytest.approx(steps, abs=MS / 2)
    assert (handler.state, handler.health("gap"), handler.health("silence")) == ("live", [], [])
    wait_for(lambda: handler.channel.counters()["recorded"] > handler.sent, handler.run)
    assert len(list(handler.folder.glob("*.pcap"))) > 100
    assert main(["inspect", str(handler.folder)]) == 0
    assert "reordercap" not in capsys.readouterr().out


@isolated
@pytest.mark.parametrize("by", [-TEN_MINUTES, TEN_MINUTES])
@pytest.mark.parametrize("read_before", [False, True])
@pytest.mark.parametrize("mode", ["batched", "portable", "busy_poll"])
def test_queues_that_straddle_a_step_come_out_in_order_by_the_new_clock(
    by, read_before, mode, monkeypatch
):
    reader = partial(SocketReader, portable=mode == "portable")
    monkeypatch.setattr(transport, "SocketReader", reader)
    # Runs longer than a batch, so that datagrams wait in the reader as well as in the kernel.
    addresses = ([A] * 70 + [B] * 3 + [A, SNAPSHOT, B] * 10) * 2
    with Listener(feeds=FEEDS, busy_poll=mode == "busy_poll") as listener:
        listener.transport.request(pitfeed.Join(Feed.SNAPSHOT_A))
        windows = []
        for number, address in enumerate(addresses):
            if number == len(addresses) // 2:
                if read_before:
                    listener.poll(0)
                early = len(listener.packets)
                step(by)
                windows[early:] = [(low + by, high + by) for low, high in windows[early:]]
            before = time.time_ns()
            send(address, b"%d" % number)
            windows.append((before, time.time_ns()))
            elapse(MS)
        wait_for(lambda: len(listener.packets) == len(addresses), listener.poll)
    assert [int(payload) for _, payload, _ in listener.packets] == list(range(len(addresses)))
    for (_, _, ts), (low, high) in zip(listener.packets, windows, strict=True):
        assert low - MS / 2 <= ts <= high + MS / 2
    steps = [each.by_ns for each in listener.notices if isinstance(each, ClockStepped)]
    assert steps == pytest.approx([by], abs=MS / 2)


@isolated
@pytest.mark.parametrize("by", [-30 * MS, 30 * MS])
def test_a_backlog_longer_than_a_step_loses_nothing_and_never_runs_ahead_of_the_clock(handler, by):
    for seq in range(2, 102):
        handler.send(seq, (A, B)[seq % 2])
        elapse(2 * MS)
        if seq == 50:
            step(by)
    handler.run()
    assert (handler.channel.engine.seq, handler.health("gap")) == (101, [])
    assert handler.channel.now <= time.time_ns()


@isolated
@pytest.mark.parametrize("by", [-TEN_MINUTES, -400 * 86_400 * SECOND])
def test_a_whole_pipeline_reports_a_gap_after_a_step_back(by):
    with running({"id": 310, "transport": {"kind": "udp", "feeds": FEEDS}}) as watcher:
        send(A, packet(1))
        wait_for(lambda: watcher.books)
        step(by)
        send(A, packet(3))
        wait_for(lambda: watcher.health("gap"))
    assert watcher.books[1, "outright"].state == "stale"
