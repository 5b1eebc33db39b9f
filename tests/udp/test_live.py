"""The simulator sends real multicast to a whole pipeline, inside a network namespace."""

import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
from msgspec.structs import replace

import pitfeed
from pitfeed import Feed
from pitfeed.simulator import Faults, Outage, Scenario, Server, Simulation
from pitfeed.simulator.replay_server import ReplayServer
from tests.netns import isolated
from tests.udp.harness import SOCKET_HEALTH, running
from tests.waiting import wait_for

# The loops go on until the test has seen enough, however slow the machine.
SCENARIO = Scenario(packets=400, settle_loops=1000)
FIVE_GAPS = tuple(Outage(first, first + 8) for first in range(60, 360, 60))
TCP_REPLAY = {"kind": "natural_refresh", "tcp_replay": {"kind": "tcp_replay", "requests_per_s": 50}}


@contextmanager
def live(folder, simulation, recovery="natural_refresh", without=(), refusal=None, **options):
    """Yields the watcher while the simulator sends. Then the exchange closes, and all is read."""
    with Server(simulation, multicast="127.0.0.1") as server:
        (config,) = server.configs
        kept = tuple(each for each in config.connections if each.feed not in without)
        pitfeed.write_config(folder / "config.xml", [replace(config, connections=kept)])
        server.replay_servers[310].refusal = refusal
        transport = {"kind": "udp", "interface": "lo", **options}
        channel = {"id": 310, "transport": transport, "recovery": recovery}
        with running(channel, str(folder / "config.xml")) as watcher:
            watcher.replay_server = server.replay_servers[310]
            sender = threading.Thread(target=server.run)
            sender.start()
            try:
                yield watcher
            finally:
                simulation.stop()
                sender.join()
            last = simulation.truth.events[-1].ts_event
            wait_for(lambda: any(e.ts_event >= last for e in watcher.events[-500:]))


def await_recovery(watcher, simulation):
    def recovered():
        past_faults = watcher.events[-1].seq > simulation.scenario.packets + 50
        joined = Path("/proc/net/igmp").read_text().count("3601EF")
        return past_faults and joined <= 2

    wait_for(recovered)


def trade_ids(trades):
    return [(trade.trade_id, trade.action, trade.fills) for trade in trades]


@isolated
@pytest.mark.parametrize(
    ("profile", "strategy"),
    [
        ("futures", "snapshot_queueing"),
        ("futures", "natural_refresh"),
        ("brokertec", "instrument_sequencing"),
        ("ebs", "natural_refresh"),
    ],
)
def test_books_end_true_after_losses_on_a_and_b(tmp_path, profile, strategy):
    faults = Faults(loss=0.05, duplication=0.02, reordering=0.02, outages=(Outage(200, 220),))
    simulation = Simulation(SCENARIO, profile=profile, faults=faults, truth=True)
    with live(tmp_path, simulation, strategy) as watcher:
        await_recovery(watcher, simulation)
    watcher.assert_equal_to(simulation)
    assert watcher.report["lost"] >= sum(packet.lost for packet in simulation.truth.packets) >= 21
    assert watcher.report["wins_a"] and watcher.report["wins_b"]


@isolated
def test_a_late_join_learns_definitions_and_books_from_the_loops(tmp_path):
    simulation = Simulation(SCENARIO, join_at=300, truth=True)
    with live(tmp_path, simulation, busy_poll=True) as watcher:
        await_recovery(watcher, simulation)
    assert watcher.health("late_join")
    assert watcher.books[31000001, "outright"].symbol == "ESH5"
    watcher.assert_equal_to(simulation)


@isolated
def test_dead_a_feeds_are_reported_and_b_carries_the_channel(tmp_path):
    dead = Feed.INCREMENTAL_A, Feed.SNAPSHOT_A
    faults = Faults(dead_feeds=dead, outages=(Outage(100, 120),))
    simulation = Simulation(SCENARIO, faults=faults, truth=True)
    recovery = {"kind": "snapshot_queueing", "standby_after_s": 0.2}
    with live(tmp_path, simulation, recovery, silence_s=0.3) as watcher:
        wait_for(lambda: watcher.health("feed_silent"))
        await_recovery(watcher, simulation)
    details = [event.detail for event in watcher.health("feed_silent")]
    assert any("incremental_a (239.1.54.1:14310 on lo)" in detail for detail in details)
    assert watcher.report["wins_a"] == 0
    watcher.assert_equal_to(simulation)


@isolated
def test_five_gaps_are_healed_by_tcp_replay_with_no_trade_lost(tmp_path):
    simulation = Simulation(SCENARIO, faults=Faults(outages=FIVE_GAPS), truth=True)
    with live(tmp_path, simulation, TCP_REPLAY) as watcher:
        await_recovery(watcher, simulation)
    assert list(watcher.replay_server.requests) == [(gap.first, gap.last) for gap in FIVE_GAPS]
    true = simulation.truth.trades
    assert any(gap.first <= trade.seq <= gap.last for trade in true for gap in FIVE_GAPS)
    assert trade_ids(e for e in watcher.events if e.type == "trade") == trade_ids(true)
    assert watcher.report["replayed"] == 45
    watcher.assert_equal_to(simulation)


@isolated
def test_snapshots_take_over_from_a_replay_server_that_refuses(tmp_path):
    simulation = Simulation(SCENARIO, faults=Faults(outages=FIVE_GAPS[:1]), truth=True)
    with live(tmp_path, simulation, TCP_REPLAY, refusal="Not today") as watcher:
        await_recovery(watcher, simulation)
    assert "Not today" in watcher.health("replay_failed")[0].detail
    assert watcher.report["replayed"] == 0
    watcher.assert_equal_to(simulation)


@isolated
def test_a_channel_with_no_b_feed_replay_server_or_order_snapshots_recovers_its_levels(tmp_path):
    simulation = Simulation(SCENARIO, faults=Faults(outages=FIVE_GAPS[:1]), truth=True)
    kept = Feed.INCREMENTAL_A, Feed.SNAPSHOT_A, Feed.DEFINITION_A
    with live(tmp_path, simulation, without=set(Feed).difference(kept)) as watcher:
        await_recovery(watcher, simulation)
    book, true = watcher.books[31000001, "outright"], simulation.books()[31000001]
    assert (book.state, book.bids, book.asks) == ("live", true.bids, true.asks)
    orders = [e for e in watcher.events if e.type == "order" and e.seq > FIVE_GAPS[0].last]
    assert "live" not in {order.state for order in orders if order.security_id == 31000001}


@isolated
def test_stopping_during_recovery_leaves_every_group_and_no_book_live(tmp_path):
    loops = tuple(feed for feed in SCENARIO.feeds if feed > Feed.INCREMENTAL_B)
    faults = Faults(dead_feeds=loops, outages=FIVE_GAPS[:1])
    simulation = Simulation(SCENARIO, packets=80, faults=faults, settle_loops=0)
    with Server(simulation, multicast="127.0.0.1") as server:
        pitfeed.write_config(tmp_path / "config.xml", server.configs)
        channel = {"id": 310, "transport": "udp", "recovery": "snapshot_queueing"}
        with running(channel, str(tmp_path / "config.xml")) as watcher:
            server.run()
            wait_for(lambda: Path("/proc/net/igmp").read_text().count("3601EF") > 2)
    assert "3601EF" not in Path("/proc/net/igmp").read_text()
    assert watcher.report["gaps"] == 1
    assert watcher.books[31000001, "outright"].state == "stale"


@isolated
@pytest.mark.parametrize(
    ("join_at", "recovery", "refusal", "outcome"),
    [
        (1, "natural_refresh", None, "recovered"),
        (100, "natural_refresh", None, "recovered"),
        (1, TCP_REPLAY, None, "replayed"),
        (1, TCP_REPLAY, "Not today", "replay_failed"),
    ],
)
def test_a_recording_replays_into_the_same_events(tmp_path, join_at, recovery, refusal, outcome):
    faults = Faults(loss=0.05, reordering=0.05, delay=0.01, outages=FIVE_GAPS, resets=(330,))
    simulation = Simulation(SCENARIO, faults=faults, join_at=join_at, truth=True)
    record = {"path": str(tmp_path / "recorded"), "rotate_bytes": 50_000}
    with live(tmp_path, simulation, recovery, refusal=refusal, record=record) as watcher:
        await_recovery(watcher, simulation)
    folder = tmp_path / "recorded" / "310"
    files = sorted(folder.glob("*.pcap"))
    assert len(files) > 2
    assert watcher.report["recorded"] >= watcher.report["datagrams"] + watcher.report["replayed"]
    assert watcher.report["unrecorded"] == 0
    assert watcher.health(outcome)
    seen = [e for e in watcher.events if e.type != "health" or e.kind not in SOCKET_HEALTH]
    assert list(pitfeed.replay(files, config=folder / "config.xml")) == seen
    assert {event.channel for event in pitfeed.replay(files)} == {310}


@isolated
def test_a_password_that_the_server_repeats_is_not_recorded(tmp_path):
    simulation = Simulation(SCENARIO, faults=Faults(outages=FIVE_GAPS[:1]), truth=True)
    recovery = TCP_REPLAY | {"tcp_replay": {"kind": "tcp_replay", "password": "open-sesame"}}
    record = {"path": str(tmp_path / "recorded")}
    with (
        mock.patch.object(ReplayServer, "admits", return_value=True),
        live(tmp_path, simulation, recovery, refusal="Bad: open-sesame", record=record) as watcher,
    ):
        await_recovery(watcher, simulation)
    recorded = b"".join(path.read_bytes() for path in tmp_path.glob("recorded/310/*"))
    assert b"Bad: " in recorded
    assert b"open-sesame" not in recorded


@isolated
def test_a_stop_before_the_start_joins_nothing():
    stop = threading.Event()
    stop.set()
    transport = {"kind": "udp", "feeds": {"incremental_a": "239.1.54.1:14310"}}
    events = []
    pipeline = {"version": 1, "channels": [{"id": 310, "transport": transport}]}
    pitfeed.run(pipeline, lambda event: events.append(event), stop=stop)
    assert not events
    assert "3601EF" not in Path("/proc/net/igmp").read_text()
