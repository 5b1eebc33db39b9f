"""A plugin's builder holds the data, and can vouch for none of it."""

import runpy
from pathlib import Path

import pytest

import pitfeed
from pitfeed import BookBuilder, Level, PitfeedError
from pitfeed.simulator import Faults, Simulation
from pitfeed_recovery import NaturalRefresh
from tests.engine.channel import Channel, run
from tests.engine.messages import BID, CHANGE, HEARTBEAT, NEW, attached, book, definition, level

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/plugins/book_builder/plain_books.py"
PlainBooks = runpy.run_path(str(EXAMPLE))["PlainBooks"]


def with_an_order(builder, strategy=None):
    channel = Channel(strategy, book_builder=builder)
    channel.send(definition(1))
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1), orders=[attached(1, NEW, 7, 1)]))
    return channel


class Counting(BookBuilder):
    """As release 0.1.0 documented it."""

    entries = 0

    def apply(self, entries):
        self.entries += len(entries)
        super().apply(entries)

    def counters(self):
        return super().counters() | {"entries": self.entries}


@pytest.mark.parametrize("builder", [PlainBooks, Counting])
@pytest.mark.parametrize("profile", ["futures", "brokertec", "ebs"])
def test_the_events_are_those_of_the_built_in_builder(builder, profile):
    for seed in range(4):
        simulation = Simulation(
            seed=seed, profile=profile, faults=Faults.random(seed, 300), packets=300
        )
        datagrams = list(simulation)
        ours, theirs = (
            run(datagrams, simulation.feeds, lambda: audited(), book_builder=each())[0]
            for each in (builder, BookBuilder)
        )
        assert len(ours) > 300 and ours == theirs


def audited():
    return NaturalRefresh(NaturalRefresh.Options(audit=True))


def test_a_subclass_still_gets_the_engines_counters():
    builder = Counting()
    with_an_order(builder)
    assert (builder.counters()["instruments"], builder.counters()["entries"]) == (1, 5)


def test_the_example_really_holds_the_books():
    builder = PlainBooks()
    with_an_order(builder)
    assert builder.sides[1] == {"bid": [Level(30 * 10**9, 1, 1)]}
    assert builder.resting[1] == {7: pitfeed.RestingOrder(7, "bid", 30 * 10**9, 1, 7)}


def test_a_packet_that_is_not_passed_on_leaves_no_book_live():
    class Skipping(BookBuilder):
        skip = False

        def apply(self, entries):
            if not self.skip:
                super().apply(entries)

    builder = Skipping()
    channel, builder.skip = with_an_order(builder), True
    channel.send(HEARTBEAT)
    assert channel.state(1) == "live"
    channel.send(book(level(1, CHANGE, BID, 1, 30, 2, rpt=2)))
    assert (channel.state(1), channel.order_states[1]) == ("provisional", "provisional")


@pytest.mark.parametrize(
    "slip",
    [
        lambda builder: builder.sides[1]["bid"].clear(),
        lambda builder: builder.sides[1]["bid"].append(Level(1, 1, 1)),
        lambda builder: builder.sides[1].update(bid=[Level(30 * 10**9, 2, 1)]),
        lambda builder: builder.resting[1].clear(),
        lambda builder: builder.resting[1].update({7: builder.resting[1][7]._replace(size=2)}),
    ],
)
def test_storage_that_gives_back_anything_else_is_an_error(slip):
    builder = PlainBooks()
    channel = with_an_order(builder)
    slip(builder)
    with pytest.raises(PitfeedError, match="PlainBooks does not hold what it was given"):
        channel.engine.refresh()


def test_a_method_left_out_is_named():
    with pytest.raises(NotImplementedError, match="CustomBookBuilder lacks"):
        with_an_order(pitfeed.CustomBookBuilder())


def test_a_builder_with_no_engine_raises():
    with pytest.raises(PitfeedError, match="only when its engine brings them"):
        BookBuilder().apply(pitfeed.Entries())


def test_a_builder_cannot_reach_into_the_engine_in_mid_update():
    strategy = NaturalRefresh()

    class Meddling(PlainBooks):
        def apply_order(self, *arguments):
            strategy.books.rebuild(1, "orders")

    with pytest.raises(PitfeedError, match="while the builder is updating"):
        with_an_order(Meddling(), strategy)


def test_going_on_after_an_error_in_mid_packet_is_a_gap():
    class Failing(PlainBooks):
        def apply_level(self, security_id, side, action, index, level):
            super().apply_level(security_id, side, action, index, level)
            if level.size == 13:
                raise OSError("the storage is away")

    channel = with_an_order(Failing())
    with pytest.raises(OSError):
        channel.send(
            book(level(1, CHANGE, BID, 1, 30, 13, rpt=2), level(1, NEW, BID, 2, 9, 1, rpt=3))
        )
    channel.wait(1)
    assert (channel.state(1), len(channel.health("gap"))) == ("stale", 1)
