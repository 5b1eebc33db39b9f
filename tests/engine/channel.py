"""An engine driven one packet at a time, on a clock that the test moves."""

from collections import defaultdict

import pitfeed
from pitfeed import Feed
from pitfeed.sbe import encode_packet
from pitfeed_recovery import NaturalRefresh
from tests.engine.messages import P, definition
from tests.orders import fold

A, B = Feed.INCREMENTAL_A, Feed.INCREMENTAL_B
MILLISECOND = 10**6
UDP_FEEDS = frozenset(feed for feed in Feed if feed < Feed.REPLAY)


def run(datagrams, feeds=(A, B), strategy=NaturalRefresh, batch=1000, **stages):
    """Every event, and the counters."""
    engine = pitfeed.Engine(310, feeds, strategy(), **stages)
    events, packets = [], pitfeed.Packets()
    for datagram in datagrams:
        packets.append(*datagram)
        if len(packets) == batch:
            events += engine.process(packets)
            packets.clear()
    return [*events, *engine.process(packets), *engine.finish()], engine.counters()


class Channel:
    def __init__(self, strategy=None, feeds=UDP_FEEDS, **stages):
        self.engine = pitfeed.Engine(310, feeds, strategy or NaturalRefresh(), **stages)
        self.now = 10**18
        self.clock_error = 0  # Of the receiver's clock, against the exchange's.
        self.seq = 0
        self.events, self.books = [], {}
        self.orders, self.order_states = defaultdict(dict), {}
        self.joined, self.replays = set(), []
        self._loop_seqs = defaultdict(int)

    @classmethod
    def defining(cls, *security_ids, strategy=None, feeds=UDP_FEEDS, **fields):
        """A channel that has seen packet 1, which defines these instruments."""
        channel = cls(strategy, feeds)
        channel.send(*(definition(each, **fields) for each in security_ids))
        return channel

    def packet(self, *messages):
        """The next incremental packet, not yet received."""
        self.seq += 1
        self.now += 10_000
        return encode_packet(self.seq, self.now, messages)

    def send(self, *messages):
        return self.receive(self.packet(*messages), A, B)

    def lose(self, count=1):
        self.seq += count

    def send_after_gap(self, *messages, lost=1):
        self.lose(lost)
        return self.send(*messages) + self.wait(6)

    def loop(self, feed, *messages, seq=None):
        self._loop_seqs[feed] = self._loop_seqs[feed] + 1 if seq is None else seq
        self.now += 10_000
        return self.receive(encode_packet(self._loop_seqs[feed], self.now, messages), feed)

    def receive(self, payload, *feeds):
        packets = pitfeed.Packets()
        for feed in feeds:
            packets.append(feed, payload, self.now + self.clock_error)
        return self.follow(self.engine.process(packets))

    def notify(self, notice):
        packets = pitfeed.Packets()
        packets.notify(notice, self.now)
        return self.follow(self.engine.process(packets))

    def wait(self, milliseconds):
        self.now += int(milliseconds * MILLISECOND)
        return self.follow(self.engine.process(pitfeed.Packets(), self.now + self.clock_error))

    def follow(self, batch):
        events = list(batch)
        self.events += events
        for event in events:
            if event.type == "book":
                self.books[event.security_id, event.book] = event
            elif event.type == "order":
                fold(self.orders[event.security_id], event)
                self.order_states[event.security_id] = event.state
        for request in self.engine.take_requests():
            if isinstance(request, pitfeed.Join):
                self.joined.add(request.feed)
            elif isinstance(request, pitfeed.Leave):
                self.joined.remove(request.feed)
            else:
                self.replays.append(request)
        return events

    def state(self, security_id):
        return self.books[security_id, "outright"].state

    def bids(self, security_id, book="outright"):
        """Each as (price, size), or None."""
        levels = self.books[security_id, book].bids
        return [level and (level.price // P, level.size) for level in levels]

    def of(self, type):
        return [event for event in self.events if event.type == type]

    def health(self, kind):
        return [event for event in self.of("health") if event.kind == kind]

    def count(self, name):
        return self.engine.counters()[name]
