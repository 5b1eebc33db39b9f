"""No strategy can make a wrong book live."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

import pitfeed
from pitfeed import Feed, Instrument, OrderSnapshot, PriceSnapshot
from pitfeed.simulator import Faults, Simulation
from tests.engine.channel import Channel
from tests.engine.messages import BID, HEARTBEAT, NEW, book, definition, level, snapshot
from tests.simulation.oracle import Oracle

LOOPS = [feed for feed in Feed if Feed.SNAPSHOT_A <= feed <= Feed.DEFINITION_B]
PARTS = ("prices", "orders")


class Erratic(pitfeed.RecoveryStrategy):
    """At every callback, takes random steps with what it has heard, has kept or has forged."""

    def __init__(self, rng):
        self.rng, self.heard, self.done = rng, [], Counter()
        self.weights = [rng.choice((0, 1, 1, 5)) for _ in self.STEPS]

    def act(self, *_):
        for step in self.rng.choices(self.STEPS, [each + 0.01 for each in self.weights], k=2):
            self.done[step.__name__] += bool(step(self))

    on_gap = on_reset = on_damage = on_unknown_message = on_timer = act

    def on_start(self):
        for feed in LOOPS:
            self.feeds.join(feed)

    def on_first_packet(self, seq):
        self.start_queue()

    def on_loop_packet(self, packet):
        self.heard += packet.items
        for item in packet.items:
            if self.rng.random() < 0.5:
                self.done["fresh"] += bool(self.use(item))
        self.act()

    def use(self, item):
        return self.books.define(item) if isinstance(item, Instrument) else self.books.restore(item)

    def use_an_old_one(self):
        return self.heard and self.use(self.rng.choice(self.heard[-self.rng.choice((5, 500)) :]))

    def forge(self):
        if not self.heard:
            return False
        rng, item = self.rng, self.rng.choice(self.heard[-5:])
        changes = [{"security_id": rng.choice(self.heard).security_id}]
        if isinstance(item, Instrument):
            changes += [{"depth": rng.randint(1, 10)}, {"inverted": not item.inverted}]
            changes += [{"action": "delete"}, {"symbol": "X", "ts_event": 2**62}]
        else:
            changes += [{"last_seq": self.books.seq}, {"ts_event": item.ts_event + 1}]
        if isinstance(item, PriceSnapshot):
            changes += [{"levels": item.levels[:-1]}, {"rpt_seq": item.rpt_seq + 1}]
        if isinstance(item, OrderSnapshot):
            changes += [{"orders": item.orders[1:]}, {"chunk": 1, "chunks": 1}]
        return self.use(replace(item, **rng.choice(changes)))

    def spoil(self):
        for item in self.heard[-2:]:
            if not isinstance(item, Instrument):
                del (item.levels if isinstance(item, PriceSnapshot) else item.orders)[-1:]
                self.use(item)

    def assume_empty(self):
        last_seq = self.books.seq - self.rng.choice((0, 0, 1, 50))
        return self.books.assume_empty(self.rng.choice(PARTS), (), last_seq)

    def delete_undefined(self):
        self.books.delete_undefined((), self.feeds.now)

    def rebuild(self):
        security_id = self.rng.choice([0, *self.books.instruments])
        self.books.rebuild(security_id, self.rng.choice(PARTS))

    def invalidate(self):
        self.books.invalidate()

    def start_queue(self):
        self.books.start_queue(self.rng.choice((-1, 8, 64, 10_000, 10_000)))

    def restart_queue(self):
        self.books.stop_queue()
        if self.rng.random() < 0.8:
            self.start_queue()

    def join_or_leave(self):
        self.rng.choice((self.feeds.join, self.feeds.join, self.feeds.leave))(
            self.rng.choice(LOOPS)
        )

    def set_timer(self):
        self.feeds.wake_at = self.feeds.now + self.rng.randint(1, 3_000_000)

    STEPS = (
        use_an_old_one,
        forge,
        spoil,
        assume_empty,
        delete_undefined,
        rebuild,
        invalidate,
        start_queue,
        restart_queue,
        join_or_leave,
        set_timer,
    )


def run_erratic(seed):
    """Raises at the first wrong live book. Returns what was checked and done."""
    rng = Random(seed)
    simulation = Simulation(
        seed=seed,
        profile=rng.choice(("futures", "brokertec", "ebs")),
        packets=200,
        instruments=rng.choice((2, 4, 6)),
        faults=Faults.random(seed, 200),
        join_at=rng.choice((1, rng.randint(2, 200))),
        truth=True,
    )
    datagrams = list(simulation)
    oracle, strategy = Oracle(simulation, simulation.truth), Erratic(rng)
    engine, seq = pitfeed.Engine(310, simulation.feeds, strategy), 0
    for datagram in datagrams:
        packets = pitfeed.Packets()
        packets.append(*datagram)
        oracle.follow(engine.process(packets))
        if engine.seq != seq and strategy.books.sequenced:
            seq = engine.seq
            oracle.check_standing(seq)
    return strategy.done + Counter(checked=oracle.checked)


def test_random_strategies_make_no_wrong_book_live():
    totals = Counter()

    @settings(max_examples=150, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**31))
    def check(seed):
        totals.update(run_erratic(seed))

    check()
    # They do get books live, by each of the ways there are.
    assert totals["checked"] > 30_000
    assert min(totals[step] for step in ("fresh", "use_an_old_one", "assume_empty")) > 100


class Listening(pitfeed.RecoveryStrategy):
    def on_first_packet(self, seq):
        self.feeds.join(Feed.SNAPSHOT_A)
        self.books.start_queue(1000)

    def on_loop_packet(self, packet):
        self.heard = packet.items[0]


def after_a_gap(strategy):
    channel = Channel.defining(1, strategy=strategy)
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    channel.send_after_gap(HEARTBEAT)
    return channel


def test_assume_empty_needs_a_loop_that_the_engine_saw():
    class Hasty(Listening):
        def on_gap(self, first_seq, last_seq):
            self.answer = self.books.assume_empty("prices", (), last_seq)

    strategy = Hasty()
    channel = after_a_gap(strategy)
    assert (strategy.answer, channel.state(1), channel.bids(1)) == (False, "stale", [(30, 1)])


def test_an_instrument_in_the_loop_is_not_empty_even_if_its_snapshot_was_ignored():
    strategy = Listening()
    channel = after_a_gap(strategy)
    channel.loop(Feed.SNAPSHOT_A, snapshot(2, 4, [(30, 1)], rpt=1))
    assert strategy.books.assume_empty("prices", (), 4)
    channel.send(definition(2), book(level(2, NEW, BID, 1, 31, 1, rpt=2)))
    assert channel.engine.book_states() == {"live": 1, "provisional": 0, "stale": 1}


def test_a_definition_from_elsewhere_gives_a_symbol_and_no_depth():
    strategy = Listening()
    channel = Channel.defining(1, strategy=strategy)
    strategy.books.define(replace(channel.of("instrument")[0], security_id=2, symbol="MINE"))
    channel.send(book(level(2, NEW, BID, 1, 30, 1, rpt=1)))
    assert (channel.books[2, "outright"].symbol, channel.state(2)) == ("MINE", "provisional")


def test_a_snapshot_that_no_feed_could_send_raises():
    strategy = Listening()
    after_a_gap(strategy).loop(Feed.SNAPSHOT_A, snapshot(1, 4, [(30, 1)], rpt=1))
    with pytest.raises(ValueError, match="0 is not the MDEntryType"):
        strategy.books.restore(replace(strategy.heard, levels=[(0, 1, 1, 1, 1)]))
    with pytest.raises(TypeError, match="a snapshot is needed"):
        strategy.books.restore(None)
    assert strategy.books.restore(strategy.heard)


def test_a_book_that_is_restored_for_a_refused_entry_then_takes_that_entry():
    class Mending(Listening):
        def on_damage(self, security_id, part):
            self.books.restore(self.heard)

    channel = Channel.defining(1, strategy=Mending())
    channel.loop(Feed.SNAPSHOT_A, snapshot(1, 1, [(30, 1)], rpt=1))
    channel.send(book(level(1, NEW, BID, 2, 29, 1, rpt=2)))
    assert (channel.state(1), channel.bids(1)) == ("live", [(30, 1), (29, 1)])
