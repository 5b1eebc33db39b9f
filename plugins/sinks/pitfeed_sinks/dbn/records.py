"""One channel's events as DBN records."""

from __future__ import annotations

from collections import Counter, defaultdict
from datetime import date
from itertools import zip_longest
from typing import Any

import databento_dbn as dbn
import msgspec
from databento_dbn import Action, Side, StatType, StatusAction, StatusReason, TradingEvent

import pitfeed
from pitfeed import Book, Instrument, Level, Order
from pitfeed_sinks.dbn.definitions import definition_fields
from pitfeed_sinks.dbn.fit import GLBX, U32, UNSCALED, Fitter
from pitfeed_sinks.dbn.queues import Queues

DEPTH = 10
DAY = 86_400 * 10**9
EPOCH = date(1970, 1, 1)

_SIDES = {"bid": Side.BID, "ask": Side.ASK, "buy": Side.BID, "sell": Side.ASK, None: Side.NONE}
_RESTING_SIDES = {"buy": "ask", "sell": "bid", None: None}
_STATISTICS = {
    "open": StatType.OPENING_PRICE,
    "indicative_open": StatType.INDICATIVE_OPENING_PRICE,
    "settlement": StatType.SETTLEMENT_PRICE,
    "low": StatType.TRADING_SESSION_LOW_PRICE,
    "high": StatType.TRADING_SESSION_HIGH_PRICE,
    "cleared_volume": StatType.CLEARED_VOLUME,
    "lowest_offer": StatType.LOWEST_OFFER,
    "highest_bid": StatType.HIGHEST_BID,
    "open_interest": StatType.OPEN_INTEREST,
    "fixing": StatType.FIXING_PRICE,
    "vwap": StatType.VWAP,
}
_YES, _NO, _UNKNOWN = dbn.TriState.YES, dbn.TriState.NO, dbn.TriState.NOT_AVAILABLE
# The action, whether trading goes on, and whether orders are taken.
_STATUSES = {
    "halt": (StatusAction.HALT, _NO, _NO),
    "close": (StatusAction.CLOSE, _NO, _NO),
    "price_indication": (StatusAction.NEW_PRICE_INDICATION, _NO, _UNKNOWN),
    "open": (StatusAction.TRADING, _YES, _YES),
    "not_available": (StatusAction.NOT_AVAILABLE_FOR_TRADING, _NO, _NO),
    "pre_open": (StatusAction.PRE_OPEN, _NO, _YES),
    "pre_cross": (StatusAction.PRE_CROSS, _UNKNOWN, _UNKNOWN),
    "cross": (StatusAction.CROSS, _UNKNOWN, _UNKNOWN),
    "post_close": (StatusAction.POST_CLOSE, _NO, _NO),
    **dict.fromkeys([None, "unknown", "no_change"], (StatusAction.NONE, _UNKNOWN, _UNKNOWN)),
}
_REASONS = {
    "schedule": StatusReason.SCHEDULED,
    "surveillance": StatusReason.SURVEILLANCE_INTERVENTION,
    "market_event": StatusReason.MARKET_EVENT,
    "activation": StatusReason.INSTRUMENT_ACTIVATION,
    "expiry": StatusReason.INSTRUMENT_EXPIRATION,
    "recovery": StatusReason.RECOVERY_IN_PROCESS,
    **dict.fromkeys([None, "unknown"], StatusReason.NONE),
}
_EVENTS = {
    "no_cancel": TradingEvent.NO_CANCEL,
    "reset_statistics": TradingEvent.CHANGE_TRADING_SESSION,
    "implied_on": TradingEvent.IMPLIED_MATCHING_ON,
    "implied_off": TradingEvent.IMPLIED_MATCHING_OFF,
    None: TradingEvent.NONE,
}


class Naming(msgspec.Struct, array_like=True):
    """A security id got its symbol, or a definition."""

    ts: int
    security_id: int
    symbol: str
    instrument: Instrument | None


class Listing:
    def __init__(self, queues: Queues) -> None:
        self.symbol: str | None = None
        self.publisher, self.factor = UNSCALED, pitfeed.PRICE_SCALE
        self.book: Book | None = None
        self.rows: list[tuple[Level | None, Level | None]] = [(None, None)] * DEPTH
        self.pairs = [dbn.BidAskPair()] * DEPTH
        self.queues = queues


class Converter:
    def __init__(
        self, counts: Counter[str], known: dict[int, Instrument], ts: int, *, resumed: bool
    ) -> None:
        self.output: dict[str, bytearray] = defaultdict(bytearray)
        self.namings: list[Naming] = []
        self.ts = ts
        """The latest `ts_recv`."""
        self._counts, self._fit, self._known = counts, Fitter(counts), known
        self._listings: dict[int, Listing] = defaultdict(
            lambda: Listing(Queues(counts, whole=not resumed))
        )
        self._flags = 0
        self._head: dict[str, Any] = {}
        self._stamp: dict[str, Any] = {}

    def restore(self, naming: Naming) -> None:
        listing = self._listings[naming.security_id]
        listing.symbol = naming.symbol
        if instrument := naming.instrument:
            self._known[naming.security_id] = instrument
            listing.publisher, listing.factor = GLBX, instrument.display_factor
            listing.pairs = [self._pair(listing, *row) for row in listing.rows]

    def convert(self, event: pitfeed.AnyEvent) -> None:
        match event:
            case Book(book="outright"):
                self._book(event, self._begin(event, event.security_id))
            case Book():
                self._counts[f"skipped_{event.book}_book"] += 1
            case Order():
                self._order(event, self._begin(event, event.security_id))
            case pitfeed.Trade(action="new"):
                self._trade(event, self._begin(event, event.security_id))
            case pitfeed.Trade():
                self._counts[f"skipped_{event.action}_trade"] += 1
            case pitfeed.Statistic() if event.kind in _STATISTICS:
                self._statistic(event, self._begin(event, event.security_id))
            case pitfeed.Limits():
                self._limits(event, self._begin(event, event.security_id))
            case pitfeed.Status():
                self._status(event)
            case Instrument():
                self._name(event, event.security_id, event.symbol, event)
                self._begin(event, event.security_id)
                for fields in definition_fields(event, self._known, self._fit):
                    self.output["definition"] += bytes(dbn.InstrumentDefMsg(**self._head, **fields))
            case _:
                self._counts[f"skipped_{event.type}"] += 1

    def _name(
        self, event: pitfeed.Event, id: int, symbol: str, instrument: Instrument | None = None
    ) -> None:
        self.namings.append(Naming(max(self.ts, event.ts_recv), id, symbol, instrument))
        self.restore(self.namings[-1])

    def _begin(self, event: Any, security_id: int) -> Listing:
        """Work out the fields that the event's records share."""
        listing = self._listings[security_id]
        if event.symbol != listing.symbol and event.symbol:
            self._name(event, security_id, event.symbol)
        self._flags = 0
        if event.ts_recv >= self.ts:
            self.ts = event.ts_recv
        else:  # DBN is in order of ts_recv, and a packet that was held back is not.
            self._counts["delayed_times"] += 1
            self._flags = dbn.F_BAD_TS_RECV
        self._head = {
            "publisher_id": listing.publisher,
            "instrument_id": security_id & U32,
            "ts_event": event.ts_event,
            "ts_recv": self.ts,
        }
        delay = self.ts - event.ts_send if event.ts_send else 0
        self._stamp = self._head | {
            "sequence": event.seq,
            "ts_in_delta": self._fit.integer(delay, -(2**31), 2**31 - 1),
        }
        return listing

    def _pair(self, listing: Listing, bid: Level | None, ask: Level | None) -> dbn.BidAskPair:
        fit, factor = self._fit, listing.factor
        return dbn.BidAskPair(
            fit.price(bid.price, factor) if bid else dbn.UNDEF_PRICE,
            fit.price(ask.price, factor) if ask else dbn.UNDEF_PRICE,
            fit.integer(bid.size) if bid else 0,
            fit.integer(ask.size) if ask else 0,
            fit.integer(bid.orders or 0) if bid else 0,
            fit.integer(ask.orders or 0) if ask else 0,
        )

    def _book(self, book: Book, listing: Listing) -> None:
        before, listing.book = listing.book, book
        restated = before is None or before.state != book.state
        if deeper := len(book.bids[DEPTH:]) + len(book.asks[DEPTH:]):
            self._counts["omitted_levels"] += deeper
        if book.state != "live" and (unknown := book.bids.count(None) + book.asks.count(None)):
            self._counts["unknown_levels"] += unknown
        rows = list(zip_longest(book.bids[:DEPTH], book.asks[:DEPTH]))
        rows += [(None, None)] * (DEPTH - len(rows))
        changed = [depth for depth in range(DEPTH) if rows[depth] != listing.rows[depth]]
        for depth in changed:
            listing.pairs[depth] = self._pair(listing, *rows[depth])
        action, side, level = Action.NONE, None, None
        if changed and before:
            side = "bid" if rows[changed[0]][0] != listing.rows[changed[0]][0] else "ask"
            old, new = (before.bids, book.bids) if side == "bid" else (before.asks, book.asks)
            action, level = _change(old, new, changed[0])
        listing.rows = rows
        flags = self._flags | dbn.F_LAST | (0 if book.state == "live" else dbn.F_MAYBE_BAD_BOOK)
        fields = self._stamp | {
            "action": action,
            "side": _SIDES[side],
            "price": self._fit.price(level.price if level else None, listing.factor),
            "size": self._fit.integer(level.size) if level else 0,
            "depth": changed[0] if changed else 0,
            "flags": flags | (dbn.F_SNAPSHOT if restated and book.state == "live" else 0),
        }
        self.output["mbp-10"] += bytes(dbn.MBP10Msg(**fields, levels=listing.pairs))
        if restated or 0 in changed:
            self._top(fields, listing)

    def _top(self, fields: dict[str, Any], listing: Listing) -> None:
        level: Any = listing.pairs[0]  # The library's stub says list, but it takes one pair.
        self.output["mbp-1"] += bytes(dbn.MBP1Msg(**fields, levels=level))

    def _mbo(self, listing: Listing, action: Action, order: Order | None, flags: int) -> None:
        record = dbn.MBOMsg(
            **self._stamp,
            action=action,
            order_id=(order.order_id or 0) if order else 0,
            side=_SIDES[order.side if order else None],
            price=self._fit.price(order.price if order else None, listing.factor),
            size=self._fit.integer(order.size or 0) if order else 0,
            flags=flags,
        )
        self.output["mbo"] += bytes(record)

    def _order(self, order: Order, listing: Listing) -> None:
        flags = self._flags | (0 if order.state == "live" else dbn.F_MAYBE_BAD_BOOK)
        if order.snapshot:
            flags |= dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV
        *earlier, final = listing.queues.apply(order)
        for action, each in earlier:
            self._mbo(listing, action, each, flags)
        self._mbo(listing, *final, flags | (dbn.F_LAST if order.last else 0))

    def _trade(self, trade: pitfeed.Trade, listing: Listing) -> None:
        fit, fills = self._fit, trade.fills
        fields = self._stamp | {
            "action": Action.TRADE,
            "side": _SIDES[trade.aggressor],
            "price": fit.price(trade.price, listing.factor),
            "size": fit.integer(trade.size),
            "flags": self._flags,
        }
        self.output["trades"] += bytes(dbn.TradeMsg(**fields, depth=0))
        aggressor = fills[0].order_id if trade.aggressor and fills else 0
        self.output["mbo"] += bytes(dbn.MBOMsg(**fields, order_id=aggressor))
        for fill in fills[1:] if trade.aggressor else fills:
            resting = listing.queues.orders.get(fill.order_id)
            side = _SIDES[resting.side if resting else _RESTING_SIDES[trade.aggressor]]
            changes = {"action": Action.FILL, "side": side, "size": fit.integer(fill.size)}
            self.output["mbo"] += bytes(dbn.MBOMsg(**fields | changes, order_id=fill.order_id))
        fields["depth"] = 0
        if not listing.book or listing.book.state != "live":
            fields["flags"] |= dbn.F_MAYBE_BAD_BOOK
        self.output["mbp-10"] += bytes(dbn.MBP10Msg(**fields, levels=listing.pairs))
        self._top(fields, listing)

    def _stat(self, kind: StatType, price: int, new: bool, **fields: Any) -> None:
        fields = {"ts_ref": dbn.UNDEF_TIMESTAMP, "quantity": dbn.UNDEF_STAT_QUANTITY} | fields
        action = dbn.StatUpdateAction.NEW if new else dbn.StatUpdateAction.DELETE
        record = dbn.StatMsg(
            **self._stamp, **fields, stat_type=kind, price=price, update_action=action
        )
        self.output["statistics"] += bytes(record)

    def _statistic(self, event: pitfeed.Statistic, listing: Listing) -> None:
        day = event.trade_date
        self._stat(
            _STATISTICS[event.kind],
            self._fit.price(event.price, listing.factor),
            event.action == "new",
            quantity=dbn.UNDEF_STAT_QUANTITY if event.size is None else event.size,
            ts_ref=(day - EPOCH).days * DAY if day else dbn.UNDEF_TIMESTAMP,
            stat_flags=event.flags or 0,
            channel_id=event.channel,
        )

    def _limits(self, event: pitfeed.Limits, listing: Listing) -> None:
        limits = {StatType.UPPER_PRICE_LIMIT: event.high, StatType.LOWER_PRICE_LIMIT: event.low}
        for kind, price in limits.items():
            shown = self._fit.price(price, listing.factor)
            self._stat(kind, shown, price is not None, channel_id=event.channel)
        if event.max_variation is not None:
            self._counts["omitted_max_variations"] += 1

    def _status(self, event: pitfeed.Status) -> None:
        """DBN knows no groups, so a group's status goes to each of its instruments."""
        ids = [event.security_id] if event.security_id is not None else self._members(event)
        if not ids or event.status not in _STATUSES:
            self._counts["skipped_status"] += 1
            return
        if event.reason not in _REASONS or event.event not in _EVENTS:
            self._counts["omitted_status_reasons"] += 1
        action, trading, quoting = _STATUSES[event.status]
        for id in ids:
            self._begin(event, id)
            record = dbn.StatusMsg(
                **self._head,
                action=action,
                reason=_REASONS.get(event.reason),
                trading_event=_EVENTS.get(event.event),
                is_trading=trading,
                is_quoting=quoting,
            )
            self.output["status"] += bytes(record)

    def _members(self, event: pitfeed.Status) -> list[int]:
        return [
            id
            for id in self._listings
            if (each := self._known.get(id))
            and each.group == event.group
            and each.action != "delete"
            and (not event.asset or each.asset == event.asset)
        ]


def _change(
    old: tuple[Level | None, ...], new: tuple[Level | None, ...], depth: int
) -> tuple[Action, Level | None]:
    """What happened at the first level that differs."""
    was, now = (side[depth] if depth < len(side) else None for side in (old, new))
    if was and now and was.price == now.price:
        return Action.MODIFY, now
    if was and all(not level or level.price != was.price for level in new):
        return Action.CANCEL, was
    return Action.ADD, now
