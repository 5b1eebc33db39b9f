"""Market recovery: which loops every strategy listens to, and for how long."""

from typing import Annotated, Literal

import msgspec

import pitfeed
from pitfeed import Feed, Instrument, LoopPacket, OrderSnapshot, PriceSnapshot, WholeLoop
from pitfeed_recovery.standby import LoopFeed

Part = Literal["prices", "orders"]


class _Progress:
    """How far the books by price, or by order, have come since they were last damaged.

    A book that RptSeq has proven still needs its snapshot, for the status and statistics.
    """

    def __init__(self, needed: bool) -> None:
        self.needed = needed
        self.restored: set[int] = set()
        self.missing: set[int] | None = None
        """Of the last whole loop, those not restored. None until there has been one."""


class MarketRecovery(pitfeed.RecoveryStrategy):
    class Options(msgspec.Struct, frozen=True):
        queue_entries: Annotated[int, msgspec.Meta(ge=16, le=2**26)] = 2**19
        """The most entries queued for catching up, at 80 bytes each."""
        standby_after_s: Annotated[float, msgspec.Meta(gt=0, le=3600)] = 5
        """How long a loop's feed A may be silent before feed B is joined."""
        audit: bool = False
        """Hold every live book against its snapshots, and its orders against its levels."""

    def __init__(self, options: Options | None = None) -> None:
        self._options = options or self.Options()
        self._progress: dict[Part, _Progress] = {}
        self._last_whole: dict[str, WholeLoop | None] = {}
        self._orders_with_prices = False
        """BrokerTec sends its order snapshots on the price snapshot feed."""
        self._since: int | None = None
        self._recoveries = self._recovery_ns = 0

    def on_start(self) -> None:
        patience_ns = int(self._options.standby_after_s * 1e9)
        self._prices, self._orders, self._definitions = self._loop_feeds = [
            LoopFeed(self.feeds, a, Feed(a + 1), patience_ns)
            for a in (Feed.SNAPSHOT_A, Feed.ORDER_SNAPSHOT_A, Feed.DEFINITION_A)
        ]
        if self._options.audit:
            self.books.start_audit()
        # A quiet channel may send nothing for 30 s, and its books are wanted now.
        self._begin("prices", "orders")
        self._since = None  # Timed from the first packet, as in a replay of the recording.

    def on_first_packet(self, seq: int) -> None:
        if seq == 1:
            self._since = None
            self._progress = {"prices": _Progress(False), "orders": _Progress(False)}
            self._review()
        else:
            self._begin("prices", "orders")

    def on_gap(self, first_seq: int, last_seq: int) -> None:
        self._begin("prices", "orders")

    def on_unknown_message(self) -> None:
        self._begin("prices", "orders")

    def on_reset(self) -> None:
        # The books are whole again, but a missed status or limit is still to be fetched.
        needed = self._progress["prices"].needed and self._prices.available
        self._progress = {"prices": _Progress(needed), "orders": _Progress(False)}
        self._review()

    def on_damage(self, security_id: int, part: Part) -> None:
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
        on_price_feed = packet.feed < Feed.ORDER_SNAPSHOT_A
        for item in packet.items:
            if isinstance(item, Instrument):
                self.books.define(item)
            elif isinstance(item, OrderSnapshot):
                self._orders_with_prices |= on_price_feed
                self._restore("orders", item)
            elif on_price_feed:  # Those on the order feed hold only the top of the book.
                self._restore("prices", item)
        if loop := self._newly_whole("definitions"):
            self.books.delete_undefined(loop.present, loop.started_at)
        for part in self._progress:
            if loop := self._newly_whole(part):
                self._assume_empty(part, loop)
        self._review()

    def counters(self) -> dict[str, int]:
        return {"recoveries": self._recoveries, "recovery_ns": self._recovery_ns}

    def _begin(self, *parts: Part) -> None:
        for part in parts:
            self._progress[part] = _Progress(True)
        if self._since is None:
            self._since = self.feeds.now
        self._review()

    def _newly_whole(self, kind: Literal["prices", "orders", "definitions"]) -> WholeLoop | None:
        before, self._last_whole[kind] = self._last_whole.get(kind), self.books.whole_loop(kind)
        return None if self._last_whole[kind] is before else self._last_whole[kind]

    def _wants(self, part: Part) -> bool:
        return self._progress[part].needed or self._options.audit

    def _restore(self, part: Part, snapshot: PriceSnapshot | OrderSnapshot) -> None:
        progress = self._progress[part]
        if self._wants(part) and self.books.restore(snapshot):
            progress.restored.add(snapshot.security_id)
            if progress.missing and snapshot.security_id in progress.missing:
                progress.missing.remove(snapshot.security_id)
                self._finish_if_proven(part)

    def _assume_empty(self, part: Part, loop: WholeLoop) -> None:
        progress = self._progress[part]
        if self._wants(part) and self.books.assume_empty(part, loop.present, loop.last_seq):
            progress.missing = set(loop.present) - progress.restored
            self._finish_if_proven(part)

    def _finish_if_proven(self, part: Part) -> None:
        books = self.books
        if not self._progress[part].missing and books.sequenced and not books.unproven(part):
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
            self._definitions: self.books.needs_definitions,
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
