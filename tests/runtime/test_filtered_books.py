"""A filter never leaves a sink with part of an order book that is marked live."""

import pytest

import pitfeed
from benchmarks.oracle import Oracle
from pitfeed import EventBatch, Feed, Health
from pitfeed.pipeline.model import Filter
from pitfeed.runtime.delivery.selection import Selection
from pitfeed.simulator import Faults, Outage, Scenario, Simulation, write_capture
from tests.batch.samples import T0, stamp, trade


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


@pytest.mark.parametrize("size", [1, 2, 10])
def test_a_start_or_end_that_has_passed_stays_so_when_the_clock_is_set_back(size):
    def passed(*times):
        select, events = Selection(Filter(start=T0 + 10_000, end=T0 + 30_000)), []
        for seq, time in enumerate(times):
            when = {"seq": seq, "at": T0 + 1000 * abs(time)}
            events.append(trade(**when) if time > 0 else Health(*stamp(**when), "clock_step", ""))
        parts = (events[at : at + size] for at in range(0, len(events), size))
        return [event.seq for part in parts for event in select(EventBatch.from_events(part))]

    assert passed(1, 15, -2, 3, 16, 40) == [1, 2, 3, 4]
    assert passed(15, 40, -20, 21) == [0]
    assert passed(5, -2, 3, 15) == [3]
