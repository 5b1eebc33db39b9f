"""Market recovery: what every strategy does with the snapshot and definition loops."""

from collections import defaultdict
from typing import Annotated, Literal

import msgspec

import pitfeed
from pitfeed import Feed, LoopPacket, OrderSnapshot, PriceSnapshot
from pitfeed_recovery.instruments import InstrumentRecovery
from pitfeed_recovery.loop import Chunks, Loop
from pitfeed_recovery.standby import LoopFeed

Part = Literal["prices", "orders"]

# Heartbeats are 30 s apart, so this takes two with nothing between them.
_EMPTY_LOOP_NS = 25 * 10**9
# A small channel's loop takes a millisecond, so the very next may be cut in the same event.
_LONGEST_EVENT_NS = 10**9


class _Progress:
    """How far the books by price, or by order, have come since they were last damaged."""

    def __init__(self, needed: bool) -> None:
        self.needed = needed
        self.restored: set[int] = set()
        self.unchecked: dict[int, int] = {}
        """When each book was first restored from a snapshot that may be cut in mid-event."""
        self.missing: set[int] | None = None
        """Of the last whole loop, those not restored. None until there has been one."""
        self.loops: dict[Feed, Loop] = defaultdict(Loop)
        self.has_data = False
        self.heartbeats_since: tuple[int, int] | None = None


class MarketRecovery(pitfeed.RecoveryStrategy):
    class Options(msgspec.Struct, frozen=True):
        queue_entries: Annotated[int, msgspec.Meta(ge=16, le=2**26)] = 2**19
        """The most entries queued for catching up, at 80 bytes each."""
        standby_after_s: Annotated[float, msgspec.Meta(gt=0, le=3600)] = 5
        """How long a loop's feed A may be silent before feed B is joined."""
        audit: bool = False
        """Stay on the snapshot feeds, and hold every live book against its snapshots."""

    def __init__(self, options: Options | None = None) -> None:
        self._options = options or self.Options()
        self._progress: dict[Part, _Progress] = {}
        self._chunks: dict[Feed, Chunks] = defaultdict(Chunks)
        self._orders_with_prices = False
        """BrokerTec sends its order snapshots on the price snapshot feed."""
        self._last_unseen = -1
        self._since: int | None = None
        self._recoveries = self._recovery_ns = 0

    def on_start(self) -> None:
        patience_ns = int(self._options.standby_after_s * 1e9)
        self._prices, self._orders, self._definitions = self._loop_feeds = [
            LoopFeed(self.feeds, a, Feed(a + 1), patience_ns)
            for a in (Feed.SNAPSHOT_A, Feed.ORDER_SNAPSHOT_A, Feed.DEFINITION_A)
        ]
        self._instruments = InstrumentRecovery(self.books)
        # A quiet channel may send nothing for 30 s, and its books are wanted now.
        self._begin("prices", "orders")
        self._since = None  # Timed from the first packet, as in a replay of the recording.

    def on_first_packet(self, seq: int) -> None:
        if seq == 1:
            self._since = None
            self._instruments.seen_from_the_start()
            self._progress = {"prices": _Progress(False), "orders": _Progress(False)}
            self._review()
        else:
            self._after_loss()

    def on_gap(self, first_seq: int, last_seq: int) -> None:
        self._after_loss()

    def on_reset(self) -> None:
        # The books are whole again, but a missed status or limit is still to be fetched.
        needed = self._progress["prices"].needed and self._prices.available
        self._progress = {"prices": _Progress(needed), "orders": _Progress(False)}
        self._instruments.distrust()
        self._review()

    def on_damage(self, security_id: int, part: Part) -> None:
        if security_id not in self.books.instruments:
            self._instruments.doubt_the_start()
        if self._progress[part].needed:
            self._review()
        else:
            self._begin(part)

    def on_timer(self) -> None:
        for loop_feed in self._loop_feeds:
            loop_feed.check()
        self._review()

    def on_loop_packet(self, packet: LoopPacket) -> None:
        for loop_feed in self._loop_feeds:
            loop_feed.hear(packet.feed)
        if packet.feed >= Feed.DEFINITION_A:
            self._instruments.on_packet(packet)
        else:
            self._on_snapshots(packet)
        self._review()

    def counters(self) -> dict[str, int]:
        return {"recoveries": self._recoveries, "recovery_ns": self._recovery_ns}

    def _after_loss(self) -> None:
        self._last_unseen = self.books.seq
        self._instruments.lose()
        if not self._prices.available:
            self._instruments.distrust()
        self._begin("prices", "orders")

    def _begin(self, *parts: Part) -> None:
        for part in parts:
            self._progress[part] = _Progress(True)
        if self._since is None:
            self._since = self.feeds.now
        self._review()

    def _on_snapshots(self, packet: LoopPacket) -> None:
        on_order_feed = packet.feed >= Feed.ORDER_SNAPSHOT_A
        for progress in self._progress.values():
            progress.loops[packet.feed].follow(packet)
        if not packet.items:
            self._on_heartbeat("orders" if on_order_feed else "prices")
        for item in packet.items:
            if isinstance(item, OrderSnapshot):
                self._orders_with_prices |= not on_order_feed
                self._progress["orders"].has_data = True
                if whole := self._chunks[packet.feed].add(item):
                    self._on_snapshot("orders", packet.feed, whole)
            # Those on the order feed hold only the top of the book.
            elif isinstance(item, PriceSnapshot) and not on_order_feed:
                if self.books.reaches(item.last_seq):
                    self._instruments.hear(item.definitions_time)
                self._on_snapshot("prices", packet.feed, item)

    def _on_snapshot(self, part: Part, feed: Feed, snapshot: PriceSnapshot | OrderSnapshot) -> None:
        progress, loop = self._progress[part], self._progress[part].loops[feed]
        progress.has_data = True
        if not progress.needed and not self._options.audit:
            return
        was_last = False
        if self.books.restore(snapshot) and self._is_final(progress, snapshot):
            progress.restored.add(snapshot.security_id)
            if progress.missing and snapshot.security_id in progress.missing:
                progress.missing.remove(snapshot.security_id)
                was_last = not progress.missing
        if loop.count(snapshot.security_id, snapshot.total, snapshot.last_seq):
            self._on_whole_loop(part, loop.present, loop.lowest_seq)
        elif was_last:
            self._finish_if_proven(part)

    def _is_final(self, progress: _Progress, snapshot: PriceSnapshot | OrderSnapshot) -> bool:
        """Only packet 369 shows a cut in mid-event. Without it, a later loop checks the book."""
        if snapshot.last_seq != self._last_unseen:
            return True
        since = progress.unchecked.setdefault(snapshot.security_id, self.feeds.now)
        return self.feeds.now - since >= _LONGEST_EVENT_NS

    def _on_heartbeat(self, part: Part) -> None:
        progress = self._progress[part]
        if progress.has_data or not progress.needed or not self.books.sequenced:
            return
        # A book with levels belongs in the loop, so then the loop is broken, not empty.
        if self.books.has_levels:
            progress.heartbeats_since = None
        elif progress.heartbeats_since is None:
            progress.heartbeats_since = self.feeds.now, self.books.seq
        elif self.feeds.now - progress.heartbeats_since[0] >= _EMPTY_LOOP_NS:
            self._on_whole_loop(part, set(), progress.heartbeats_since[1])
            self._instruments.distrust()
            progress.heartbeats_since = None

    def _on_whole_loop(self, part: Part, present: set[int], lowest_seq: int) -> None:
        progress = self._progress[part]
        if self.books.assume_empty(part, present, lowest_seq):
            progress.missing = present - progress.restored
            if not progress.missing:
                self._finish_if_proven(part)

    def _finish_if_proven(self, part: Part) -> None:
        if self.books.sequenced and not self.books.unproven(part):
            self._progress[part] = _Progress(False)

    def _review(self) -> None:
        """Be on just the feeds that are still needed."""
        prices = self._progress["prices"].needed
        orders = self._progress["orders"].needed
        audit = self._options.audit
        shared = self._orders_with_prices and not self._orders.available
        wanted = {
            self._prices: self._prices.available and (prices or audit or (orders and shared)),
            self._orders: self._orders.available and (orders or audit),
            self._definitions: self._instruments.needed,
        }
        for loop_feed, want in wanted.items():
            loop_feed.want(want)
        if wanted[self._prices] or wanted[self._orders]:
            self.books.start_queue(self._options.queue_entries)
        else:
            self.books.stop_queue()
        deadlines = [each.deadline for each in self._loop_feeds if each.deadline is not None]
        self.feeds.wake_at = min(deadlines, default=pitfeed.NEVER)

        orders = orders and self.books.has_orders and (shared or self._orders.available)
        if self._since is not None and not prices and not orders:
            took = self.feeds.now - self._since
            self._since = None
            self._recoveries += 1
            self._recovery_ns += took
            self.feeds.report("recovered", f"recovered in {took / 1e9:.3f} s", duration_ns=took)
