"""The conflated client feeding the real engine, with every live book held against the truth."""

from pitfeed import Book, Engine, Feed, Instrument, Order, Packets, Resync, Trade
from pitfeed_recovery import NaturalRefresh
from pitfeed_transport_tcp.client import SECOND, Deliver
from tests.orders import assert_true_orders, fold
from tests.tcp.harness import Desk


class Trader(Desk):
    """Keeps the latest books, and holds each live one against the market after every step."""

    def __init__(self, *args, **options):
        super().__init__(*args, **{"plain": False, "instruments": 12} | options)
        self.engine = Engine(310, {Feed.CONFLATED}, NaturalRefresh(NaturalRefresh.Options()))
        self.books, self.orders, self.order_states, self.trades = {}, {}, {}, []
        self.events, self.deleted = [], set()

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
            self.events.append(event)
            self.fold(event)
        if Resync() in self.engine.take_requests():
            self.client.resync()
        self.check()

    def check(self):
        for security_id in self.live() & set(self.ids()) - self.deleted:
            book, true = self.books[security_id], self.market.listings[security_id].book()
            assert (tuple(book.bids), tuple(book.asks)) == (true.bids, true.asks)
            if self.order_states.get(security_id) == "live":
                assert_true_orders(self.orders[security_id], true)

    def fold(self, event):
        if isinstance(event, Book) and event.book == "outright":
            self.books[event.security_id] = event
        elif isinstance(event, Instrument) and event.action == "delete":
            self.deleted.add(event.security_id)
        elif isinstance(event, Instrument):
            self.deleted.discard(event.security_id)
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

    def busy(self, seconds, step=0.5):
        """Time passes, and the gateway is never idle for long enough to send a heartbeat."""
        self.pump()
        for _ in range(round(seconds / step)):
            self.clock.elapsed += round(step * SECOND)
            self.market.now = max(self.market.now, self.clock.time_ns())
            self.run(1)
