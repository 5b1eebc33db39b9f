"""The soak itself is too long for the suite. These show that each of its checks can fail."""

import pytest
from msgspec.structs import replace

import pitfeed
from benchmarks.soak import MB, Checker, Load, Usage, judge
from pitfeed.simulator import Simulation

WORK = Load(channels=1, seconds=4)


@pytest.fixture(scope="module")
def events():
    from pitfeed.engine.engine import Engine
    from pitfeed_recovery.strategies import NaturalRefresh

    simulation, packets = Simulation(WORK.scenario(310)), pitfeed.Packets()
    for datagram in simulation:
        packets.append(*datagram)
    engine = Engine(310, simulation.feeds, NaturalRefresh(NaturalRefresh.Options()))
    return [*engine.process(packets), *engine.finish()]


def check(events):
    checker = Checker(Checker.Options(WORK))
    checker.write(pitfeed.EventBatch.from_events(events))
    checker.close()
    return checker.counters()


def test_the_checker_finds_a_wrong_book_a_missing_order_and_a_missing_end(events):
    clean = check(events)
    assert (clean["wrong"], clean["unfinished"]) == (0, 0) and clean["checked"] > 100

    live = [e for e in events if getattr(e, "state", None) == "live"]
    book = next(e for e in live if e.type == "book" and e.book == "outright" and e.bids)
    assert check([replace(e, bids=e.bids[1:]) if e is book else e for e in events])["wrong"] == 1
    order = next(e for e in live if e.type == "order" and e.action == "add")
    assert check([e for e in events if e is not order])["wrong"] > 0
    assert check(events[: len(events) // 2])["unfinished"] > 0


def verdict(part=None, growth=0, **changes):
    sink = {"checked": 9, "wrong": 0, "unfinished": 0}
    counts = {"kernel_drops": 0, "restarts": 0, "events": 50}
    parts = {
        "310": {"packets": 98, "lost": 3, "replayed": 1, **counts},
        "whole": {**sink, "seen": 50, "restated": 0, "dropped": 0, "announced": 0},
        "slow": {**sink, "seen": 45, "restated": 5, "dropped": 10, "announced": 10},
    }
    parts.get(part, {}).update(changes)
    report = {"channels": {"310": parts.pop("310")}, "sinks": parts}
    usage = [Usage(n, 100 * MB + n * growth, 0, 0) for n in range(40)]
    return judge(report, {"channel 310": usage}, {"310": 100})


def test_each_shortfall_fails_the_soak():
    assert verdict() == []
    assert verdict(growth=MB) == ["channel 310 grew from 124.5 MB to 134.5 MB"]
    for part, name, value in [
        ("310", "packets", 97),
        ("310", "kernel_drops", 1),
        ("310", "restarts", 1),
        ("whole", "wrong", 1),
        ("whole", "checked", 0),
        ("whole", "seen", 49),
        ("slow", "unfinished", 1),
        ("slow", "announced", 9),
    ]:
        assert len(verdict(part, **{name: value})) == 1, name
