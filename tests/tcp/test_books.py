"""The conflated client feeding the real engine: a live book is always the simulator's."""

import random

import pytest

from pitfeed import Book, Engine, Feed, Order, Packets, Resync, Trade
from pitfeed_recovery import NaturalRefresh
from pitfeed_transport_tcp.client import Deliver
from tests.fuzzing import mangle, seeds
from tests.orders import assert_true_orders, fold
from tests.tcp.harness import EVERYTHING, Desk, scope


class Trader(Desk):
    """Keeps the latest books, and holds each live one against the market after every step."""

    def __init__(self, *args, **options):
        super().__init__(*args, **{"plain": False, "instruments": 12} | options)
        self.engine = Engine(310, {Feed.CONFLATED}, NaturalRefresh(NaturalRefresh.Options()))
        self.books, self.orders, self.order_states, self.trades = {}, {}, {}, []

    def pump(self):
        start = len(self.output)
        super().pump()
        packets, now = Packets(), self.clock.time_ns()
        for each in self.output[start:]:
            if isinstance(each, Deliver):
                packets.append(Feed.CONFLATED, each.packet, now)
            else:
                packets.notify(each, now)
        for event in self.engine.process(packets, now):
            self.fold(event)
        if Resync() in self.engine.take_requests():
            self.client.resync()
        self.check()

    def check(self):
        for security_id in self.live() & set(self.ids()):
            book, true = self.books[security_id], self.market.listings[security_id].book()
            assert (tuple(book.bids), tuple(book.asks)) == (true.bids, true.asks)
            if self.order_states.get(security_id) == "live":
                assert_true_orders(self.orders[security_id], true)

    def fold(self, event):
        if isinstance(event, Book) and event.book == "outright":
            self.books[event.security_id] = event
        elif isinstance(event, Trade):
            self.trades.append(event)
        elif isinstance(event, Order):
            self.order_states[event.security_id] = event.state
            fold(self.orders.setdefault(event.security_id, {}), event)

    def live(self):
        return {each for each, book in self.books.items() if book.state == "live"}

    def publish(self, events):
        for event in events:
            self.gateway.publish(event)
            self.pump()

    def run(self, events=50):
        self.publish(self.market.step() for _ in range(events))


@pytest.mark.parametrize("profile", ["brokertec", "ebs"])
def test_a_mid_week_join_makes_active_books_live_at_once_and_idle_ones_at_a_heartbeat(profile):
    trader = Trader(profile=profile)
    trader.pump()
    assert trader.live() == trader.active() < set(trader.ids())
    trader.wait(30, step=5)
    assert trader.live() == set(trader.ids())
    trader.run(300)
    assert trader.live() == set(trader.ids())
    assert trader.client.counters["tcp_sessions"] == 1
    assert any(trader.orders.values()) == (profile == "brokertec")


def test_a_subscriber_to_part_of_the_market_gets_exactly_its_trades_with_their_fills():
    whole, part = Trader(), Trader(scope("ESB", 31_000_002))
    for trader in (whole, part):
        trader.pump()
        trader.run(400)
    wanted = {*part.ids("ESB"), 31_000_002}
    expected = [(t.trade_id, t.fills) for t in whole.trades if t.security_id in wanted]
    assert [(trade.trade_id, trade.fills) for trade in part.trades] == expected
    assert 0 < len(expected) < len(whole.trades)


def test_books_are_stale_from_a_disconnect_until_the_next_snapshots():
    trader = Trader()
    trader.pump()
    trader.cut()
    trader.run()
    assert trader.live() == set()
    trader.wait(1)
    assert trader.live() == trader.active()


def test_a_damaged_message_costs_a_new_session():
    trader = Trader()
    trader.pump()
    book = trader.market.layouts.book.message((1, 0x80), [], [])
    trader.conversation.send([book[:23] + b"\x09" + book[24:]])
    trader.pump()
    assert trader.live() == set()
    trader.wait(1)
    assert trader.live() == trader.active()
    assert (trader.engine.counters()["malformed"], trader.client.counters["tcp_sessions"]) == (1, 2)


def test_a_channel_reset_does_not_revive_books_that_are_not_subscribed():
    trader = Trader()
    trader.pump()
    trader.want(scope("ES"))
    trader.gateway.publish(trader.market.reset())
    for event in trader.market.resend():
        trader.gateway.publish(event)
    trader.pump()
    assert trader.live() >= trader.active("ES")
    assert not trader.live() & set(trader.ids("ESB"))


def test_an_idle_instrument_that_is_subscribed_again_goes_live_with_its_first_update():
    trader = Trader()
    trader.publish(trader.market.change_definition())  # Adds an instrument with no orders.
    added = trader.ids()[-1]
    trader.want(scope("ES"))
    assert added not in trader.live()
    trader.run(300)
    assert added in trader.live()
    assert trader.client.counters["tcp_sessions"] == 1


def test_an_id_that_was_reused_during_a_disconnect_is_not_live_before_its_snapshot():
    trader, shown = Trader(), []
    trader.pump()
    trader.cut()
    listing = trader.market.listings[31_000_001]
    listing.symbol = "REUSED"
    trader.fold = lambda e: isinstance(e, Book) and e.symbol == "REUSED" and shown.append(e)
    trader.books.clear()
    trader.wait(1)
    live = [tuple(book.bids) for book in shown if book.state == "live"]
    assert live == [listing.book().bids] != [()]


def test_orders_that_come_after_an_unsubscribe_are_not_left_live():
    trader = Trader()
    trader.pump()
    trader.want(scope("ESB"))
    trader.wait(31, step=1)
    _, top_orders = trader.market.tcp_snapshot(trader.market.listings[31_000_001])
    trader.conversation.send([top_orders])
    trader.pump()
    assert trader.order_states[31_000_001] == "stale"


def test_a_snapshot_alone_is_published_live_and_then_stale():
    trader, states = Trader(scope(), scope(31_000_001)), []
    trader.fold = lambda event: isinstance(event, Book) and states.append(event.state)
    trader.wait(31, step=1)
    assert states[-2:] == ["live", "stale"]
    assert trader.client.settled


@pytest.mark.parametrize("profile", ["brokertec", "ebs"])
@pytest.mark.parametrize("seed", seeds(4))
def test_live_books_are_true_through_disconnects_resets_and_changes_of_subscription(profile, seed):
    rng = random.Random(seed)
    trader = Trader(profile=profile, seed=seed)
    market = trader.market
    for _ in range(30):
        trader.run(rng.randrange(10))
        match rng.randrange(7):
            case 0 if trader.conversation:
                trader.cut()
            case 1:
                # Until the books are sent again, the true ones are not what a receiver should have.
                trader.gateway.publish(market.reset())
                for event in market.resend():
                    trader.gateway.publish(event)
            case 2:
                trader.publish(market.change_definition())
            case 3 | 4:
                names = ["ES", "ESB", *trader.ids()]
                trader.want(scope(*rng.sample(names, 4)), scope(*rng.sample(names, 1)))
            case 5:
                trader.want(EVERYTHING)
        trader.wait(rng.choice([1, 1, 31]), step=1)
    trader.want(EVERYTHING)
    trader.wait(100, step=5)
    assert trader.live() >= set(trader.ids())


@pytest.mark.parametrize("profile", ["brokertec", "ebs"])
@pytest.mark.parametrize("seed", seeds(2))
def test_fuzzed_gateway_bytes_never_crash_the_engine_and_a_new_session_repairs_it(profile, seed):
    rng = random.Random(seed)
    trader = Trader(profile=profile, seed=seed)
    # TCP has no checksum that the client sees, so a changed price is just another price.
    trader.check = lambda: None
    trader.tamper = lambda data: mangle(rng, data) if trader.gateway.sessions else data
    for _ in range(60):
        clean = rng.random() < 0.7
        tamper, trader.tamper = trader.tamper, bytes if clean else trader.tamper
        trader.wait(30, step=30)
        trader.tamper = tamper
        trader.run(3)
    assert trader.client.counters["tcp_sessions"] > 5
    trader.tamper = bytes
    trader.wait(200, step=10)
    trader.client.resync()
    trader.wait(100, step=10)
    Trader.check(trader)
    assert trader.client.failure or trader.live() >= set(trader.ids())
