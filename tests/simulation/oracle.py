"""The check made at every event."""

from bisect import bisect_right
from collections import Counter, defaultdict

from pitfeed.simulator import TrueBook

EMPTY = TrueBook()


class WrongBook(AssertionError):
    pass


def consolidate(outright, implied, depth, descending):
    sizes = Counter()
    for level in outright + implied:
        sizes[level.price] += level.size
    return tuple((price, sizes[price], None) for price in sorted(sizes, reverse=descending)[:depth])


class Oracle:
    """Follows the engine's events, and holds every `live` book against the exchange's."""

    def __init__(self, simulation, truth):
        self.listings = simulation.market.listings
        self.epochs = {packet.ts_send: packet.epoch for packet in truth.packets}
        self.times = {(event.epoch, event.seq, event.ts_event) for event in truth.events}
        self.history = defaultdict(lambda: ([(-1,)], [EMPTY]))
        for event in truth.events:
            for security_id, book in event.books.items():
                moments, books = self.history[security_id]
                moments.append((event.epoch, event.seq, event.ts_event))
                books.append(book)
        self.touched = defaultdict(set)
        for event in truth.events:
            self.touched[event.epoch, event.seq].update(event.books)
        lost = [packet.ts_send for packet in truth.packets if packet.lost]
        self.last_loss = max(lost, default=2**63)
        self.event_epochs = {event.ts_event: event.epoch for event in truth.events}
        self.epoch, self.sequenced, self.standing = 0, False, (0, 0)
        self.books = {}
        self.orders = defaultdict(dict)
        self.order_states = {}
        self.events = []
        self.checked = 0

    def true_book(self, security_id, seq, ts_event=None):
        moment = (self.epoch, seq, ts_event)
        if moment not in self.times:
            moment = (self.epoch, seq + 1)
        moments, books = self.history[security_id]
        return books[bisect_right(moments, moment) - 1]

    def follow(self, batch):
        """Events carry no epoch, so it is told by their SendingTime."""
        for event in batch:
            self.events.append(event)
            if event.ts_send in self.epochs:
                self.epoch, self.sequenced = self.epochs[event.ts_send], True
            elif not self.sequenced and event.type in ("book", "order"):
                # A snapshot stands alone, at its own time.
                self.epoch = self.event_epochs.get(event.ts_event, self.epoch)
            if event.type == "book":
                self.books[event.security_id, event.book] = event
                self.check_levels(event, event.seq, event.ts_event)
            elif event.type == "order":
                self.fold(event)
                if event.last:
                    self.check_orders(event.security_id, event.seq, event.ts_event)
            elif event.type == "health" and event.kind == "restart":
                self.epoch += 1

    def fold(self, event):
        orders = self.orders[event.security_id]
        self.order_states[event.security_id] = event.state
        if event.action == "clear":
            orders.clear()
        elif event.action == "delete":
            orders.pop(event.order_id, None)
        else:
            order = event.order_id, event.price, event.size, event.priority
            orders[event.order_id] = event.side, order

    def check_standing(self, seq):
        """A book that was published live and has not been since must still be right."""
        next_packet = self.standing == (self.epoch, seq - 1)
        self.standing = self.epoch, seq
        for security_id in self.touched[self.standing] if next_packet else self.listings:
            for kind in ("outright", "implied", "consolidated"):
                book = self.books.get((security_id, kind))
                if book and book.seq != seq:
                    self.check_levels(book, seq)
            if security_id in self.order_states:
                self.check_orders(security_id, seq)

    def check_levels(self, book, seq, ts_event=None):
        if book.state != "live":
            return
        true = self.true_book(book.security_id, seq, ts_event)
        if book.book == "outright":
            expected = true.bids, true.asks
        elif book.book == "implied":
            expected = true.implied_bids, true.implied_asks
        else:
            listing = self.listings[book.security_id]
            expected = (
                consolidate(true.bids, true.implied_bids, listing.depth, not listing.inverted),
                consolidate(true.asks, true.implied_asks, listing.depth, listing.inverted),
            )
        self.checked += 1
        if (book.bids, book.asks) != expected:
            raise WrongBook(f"at {seq}, {book} should be {expected}")

    def check_orders(self, security_id, seq, ts_event=None):
        if self.order_states[security_id] != "live":
            return
        true = self.true_book(security_id, seq, ts_event)
        expected = {order[0]: ("bid", order) for order in true.bid_orders}
        expected.update({order[0]: ("ask", order) for order in true.ask_orders})
        self.checked += 1
        if self.orders[security_id] != expected:
            raise WrongBook(f"at {seq}, the orders of {security_id} differ")
