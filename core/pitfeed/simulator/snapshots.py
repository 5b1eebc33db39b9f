"""An instrument's present state, as the messages of the recovery feeds and of conflated TCP."""

from typing import NamedTuple

from pitfeed.simulator import wire
from pitfeed.simulator.listing import ASK, BID, Listing
from pitfeed.simulator.publisher import alternate
from pitfeed.simulator.wire import Layout, Layouts, Value


class Draft(NamedTuple):
    """A snapshot message that still lacks LastMsgSeqNumProcessed and TotNumReports."""

    layout: Layout
    root: tuple[Value, ...]
    entries: list[bytes]

    def seal(self, last_seq: int, total: int) -> bytes:
        return self.layout.message((last_seq, total, *self.root), self.entries)


def by_price(
    layouts: Layouts, listing: Listing, trade_date: int, last_update_ns: int, top_only: bool
) -> Draft:
    root = listing.security_id, listing.ts_event, listing.rpt_seq, last_update_ns, trade_date
    entries = _entries(layouts.snapshot, listing, trade_date, 1 if top_only else listing.depth + 2)
    return Draft(layouts.snapshot, (*root, wire.STATUSES[listing.status], *listing.limits), entries)


def by_order(layouts: Layouts, listing: Listing, chunk_orders: int) -> list[Draft]:
    layout = layouts.order_snapshot
    entries = alternate(layout, (listing.orders(BID), listing.orders(ASK)))
    starts = range(0, len(entries) or 1, chunk_orders)
    return [
        Draft(
            layout,
            (listing.security_id, listing.ts_event, len(starts), number),
            entries[start : start + chunk_orders],
        )
        for number, start in enumerate(starts, 1)
    ]


def for_tcp(layouts: Layouts, listing: Listing, trade_date: int, indicator: int) -> list[bytes]:
    """`indicator` goes on the last message."""
    if not listing.active:
        return []
    with_orders = listing.kind != "fx"
    root = listing.ts_event, 0 if with_orders else indicator, listing.security_id, *listing.limits
    entries = _entries(layouts.tcp_snapshot, listing, trade_date, listing.depth)
    messages = [layouts.tcp_snapshot.message(root, entries)]
    if with_orders:
        entries = alternate(layouts.top_orders, listing.shown_orders)
        messages.append(
            layouts.top_orders.message((listing.ts_event, indicator, listing.security_id), entries)
        )
    return messages


def _entries(layout: Layout, listing: Listing, trade_date: int, rows: int) -> list[bytes]:
    entries = [
        layout.entry(entry_type, *level, row, None, None, wire.NO_SETTLEMENT_TYPE)
        for entry_type, levels in zip(wire.SIDE_TYPES, listing.shown, strict=True)
        for row, level in enumerate(levels[:rows], 1)
    ]
    for kind, (price, size) in listing.statistics.items():
        entry_type, flag, settlement = wire.STATISTICS[kind]
        date = trade_date - 1 if kind in wire.DAILY else None
        settlement = settlement or wire.NO_SETTLEMENT_TYPE
        entries.append(layout.entry(entry_type, price, size, None, None, date, flag, settlement))
    return entries
