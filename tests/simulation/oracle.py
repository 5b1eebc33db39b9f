"""Runs the production engine over one seeded simulation and holds it against the exchange."""

from bisect import bisect_right
from collections import Counter, defaultdict
from random import Random

import pitfeed
from pitfeed.sbe import Schemas, decode_packet
from pitfeed.simulator import Faults, Simulation, TrueBook
from pitfeed_recovery import pitfeed_recovery_strategies

STRATEGIES = pitfeed_recovery_strategies()
PROFILES = ("futures", "brokertec", "ebs")
PACKETS = 200
EMPTY = TrueBook()


def simulation_for(seed, profile):
    rng = Random(seed)
    return Simulation(
        seed=seed,
        profile=profile,
        packets=PACKETS,
        instruments=rng.choice((2, 4, 6)),
        faults=Faults.random(seed, PACKETS),
        join_at=rng.choice((1, 1, rng.randint(2, PACKETS))),
        truth=True,
    )


def consolidate(outright, implied, depth, descending):
    sizes = Counter()
    for level in outright + implied:
        sizes[level.price] += level.size
    return tuple((price, sizes[price], None) for price in sorted(sizes, reverse=descending)[:depth])


class Oracle:
    """Follows the engine's events. Any `live` book that differs from the exchange's is a failure."""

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
        self.sent = sorted(self.epochs)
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
            elif not self.sequenced:
                self.epoch = self.epochs[self.sent[bisect_right(self.sent, event.ts_send) - 1]]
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
        assert (book.bids, book.asks) == expected, f"at {seq}, {book} should be {expected}"

    def check_orders(self, security_id, seq, ts_event=None):
        if self.order_states[security_id] != "live":
            return
        true = self.true_book(security_id, seq, ts_event)
        expected = {order[0]: ("bid", order) for order in true.bid_orders}
        expected.update({order[0]: ("ask", order) for order in true.ask_orders})
        self.checked += 1
        assert self.orders[security_id] == expected, f"at {seq}, the orders of {security_id} differ"


def check_recovered(oracle, engine, joined):
    for security_id, listing in oracle.listings.items():
        book = oracle.books.get((security_id, "outright"))
        assert book or listing.book() == EMPTY, f"{security_id} was never published"
    states = {key: book.state for key, book in oracle.books.items()} | oracle.order_states
    waiting = {key: state for key, state in states.items() if state != "live"}
    assert not waiting, f"not live after three loops: {waiting}"
    assert not joined, f"still on {joined}"


def check_trades(oracle, truth):
    """Each trade comes once, or a health event names its packet."""
    sent = {(trade.security_id, trade.trade_id, trade.action): trade for trade in truth.trades}
    seen = Counter()
    for event in oracle.events:
        if isinstance(event, pitfeed.Trade):
            key = event.security_id, event.trade_id, event.action
            seen[key] += 1
            true = sent[key]
            assert (event.price, event.size, event.aggressor) == (true.price, true.size, true.aggressor)
            assert event.fills == true.fills[: len(event.fills)], f"{event} has another's fills"
    assert max(seen.values(), default=1) == 1, "a trade came twice"
    excused, epoch = [], 0
    for event in oracle.events:
        if isinstance(event, pitfeed.Health):
            if event.kind == "restart":
                excused.append((epoch, event.last_seq + 1, 2**32))
            epoch = max(epoch, oracle.epochs.get(event.ts_send, 0))
            if event.kind == "gap":
                excused.append((epoch, event.first_seq, event.last_seq))
            elif event.kind == "late_join":
                excused.append((epoch, 0, event.first_seq - 1))
    restarts = sum(last == 2**32 for _, _, last in excused)
    if restarts == truth.packets[-1].epoch:
        for key, true in sent.items():
            assert key in seen or any(
                first <= true.seq <= last for _, first, last in excused
            ), f"{true} was lost and not reported"


def check_values(oracle):
    """Statistics, limits and status end as the exchange has them."""
    statistics, limits, statuses = defaultdict(dict), {}, {}
    for event in oracle.events:
        if isinstance(event, pitfeed.Statistic):
            statistics[event.security_id][event.kind] = event.price, event.size
        elif isinstance(event, pitfeed.Trade) and event.action == "new":
            statistics[event.security_id]["last_trade"] = event.price, event.size
        elif isinstance(event, pitfeed.Limits):
            limits[event.security_id] = event.high, event.low, event.max_variation
        elif isinstance(event, pitfeed.Status) and event.status != "no_change":
            for security_id, listing in oracle.listings.items():
                if event.security_id == security_id or (
                    event.security_id is None and event.group == listing.group
                ):
                    statuses[security_id] = event.status
    # The loops say nothing of an instrument that has never had an order.
    in_loops = {
        security_id
        for security_id, (moments, books) in oracle.history.items()
        for moment, book in zip(moments, books, strict=True)
        if book != EMPTY and moment[2] < oracle.last_loss
    }
    for security_id, listing in oracle.listings.items():
        if security_id in in_loops and listing.action != "delete":
            assert statuses.get(security_id) == listing.status, f"the status of {security_id}"
            assert limits.get(security_id, (None,) * 3) == listing.limits, f"the limits of {security_id}"
            for kind, value in listing.statistics.items():
                assert statistics[security_id].get(kind) == value, f"{kind} of {security_id} {value} {statistics[security_id].get(kind)}"


def provable(simulation):
    """The datagrams, less each snapshot cut in mid-event whose packet 369 comes too late or never.

    Nothing on the wire tells such a snapshot from a sound one: see docs/recovery.md.
    """
    datagrams = list(simulation)
    truth = simulation.truth
    sent = {(packet.epoch, packet.seq): packet for packet in truth.packets}
    arrival = {}
    for feed, payload, ts_recv in datagrams:
        if feed <= pitfeed.Feed.INCREMENTAL_B:
            arrival.setdefault(payload, ts_recv)
    marks = set()
    for cut in truth.cut_snapshots:
        this, following = (
            arrival.get(sent[cut.epoch, seq].payload) for seq in (cut.last_seq, cut.last_seq + 1)
        )
        if following and (this is None or this > following + 4_000_000):
            marks.add((cut.feed, cut.last_seq))
    return [
        datagram
        for datagram in datagrams
        if not any(
            datagram.feed == feed and seq in tags_369(datagram.payload) for feed, seq in marks
        )
    ]


def tags_369(payload):
    messages = decode_packet(Schemas.builtin(), payload).messages
    return [message.fields.get("LastMsgSeqNumProcessed") for message in messages]


def run(simulation, datagrams, strategy):
    """Returns the oracle, having raised AssertionError at the first thing wrong."""
    oracle = Oracle(simulation, simulation.truth)
    engine = pitfeed.Engine(simulation.config.id, simulation.feeds, strategy)
    packets, joined, seq = pitfeed.Packets(), set(), 0
    for datagram in datagrams:
        packets.clear()
        packets.append(*datagram)
        oracle.follow(engine.process(packets))
        for request in engine.take_requests():
            (joined.add if isinstance(request, pitfeed.Join) else joined.remove)(request.feed)
        if engine.seq != seq and strategy.books.sequenced:
            seq = engine.seq
            oracle.check_standing(seq)
    oracle.follow(engine.finish())
    counters = engine.counters()
    accounted = "packets duplicates late malformed snapshot_packets definition_packets unwanted"
    assert sum(counters[name] for name in accounted.split()) == len(datagrams)
    check_recovered(oracle, engine, joined)
    check_trades(oracle, simulation.truth)
    check_values(oracle)
    oracle.counters = counters
    return oracle
