"""A filter never leaves a sink with part of an order book that is marked live."""

import pytest

import pitfeed
from benchmarks.oracle import Oracle
from pitfeed import Feed
from pitfeed.simulator import Faults, Outage, Scenario, Simulation, write_capture


def replayer(folder, scenario):
    write_capture(folder / "a.pcap", Simulation(scenario), config=folder / "config.xml")
    return lambda **keys: list(
        pitfeed.replay(folder / "a.pcap", config=folder / "config.xml", **keys)
    )


def judged(scenario, events):
    oracle = Oracle(scenario)
    for event in events:
        oracle.take(event)
    assert oracle.first_wrong is None
    return oracle


@pytest.mark.parametrize("seed", range(3))
def test_a_book_whose_definition_comes_after_its_snapshot_is_given_whole(tmp_path, seed):
    late = Outage(130, 260, (Feed.DEFINITION_A, Feed.DEFINITION_B))
    scenario = Scenario(seed=seed, packets=400, join_at=137, faults=Faults(outages=(late,)))
    replay = replayer(tmp_path, scenario)
    oracle = judged(scenario, replay(symbols="ESH5"))
    assert oracle.checked > 20
    assert 31000001 not in oracle.unfinished()


def test_a_start_inside_an_exchange_event_gives_no_order_before_its_book(tmp_path):
    scenario = Scenario(seed=310, packets=150, instruments=3)
    replay = replayer(tmp_path, scenario)
    for start in sorted({event.ts_recv for event in replay(events="order")})[10:]:
        events = replay(events="order", start=start, end=start + 10**6)
        firsts = {event.security_id: event for event in reversed(events)}
        assert {event.action for event in firsts.values()} <= {"clear"}
