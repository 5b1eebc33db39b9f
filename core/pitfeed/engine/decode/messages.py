"""Turns a generically decoded message into entries, each as (kind, TransactTime, fields)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from pitfeed.engine.decode import definitions, notices, snapshots
from pitfeed.engine.decode.wire import as_code, as_size, as_time, family, in_nanos
from pitfeed.errors import ProtocolError
from pitfeed.sbe import CORE_SCHEMA_ID

if TYPE_CHECKING:
    from pitfeed.sbe import Message

Fields = dict[str, Any]
Entry = tuple[str, int, Fields]

_LAST_TRADE = 0x01
_END_OF_EVENT = 0x80

# The families that the fast decoder reads too, with the kind of entry in their NoMDEntries.
FREQUENT = {
    "MDIncrementalRefreshBook": "level",
    "MDIncrementalRefreshOrderBook": "order",
    "MDIncrementalRefreshTrade": "trade",
    "MDIncrementalRefreshTradeSummary": "trade",
    "MDIncrementalRefreshVolume": "statistic",
    "MDIncrementalRefreshDailyStatistics": "statistic",
    "MDIncrementalRefreshSessionStatistics": "statistic",
    "MDIncrementalRefreshLimitsBanding": "limits",
    "SnapshotRefreshTopOrders": "top_orders",
}

_OBJECTS: dict[str, Callable[[Fields], list[Any]]] = {
    **definitions.READERS,
    **notices.READERS,
    **snapshots.READERS,
    "AdminLogin": lambda _: [],
    "AdminLogout": lambda _: [],
}
_MARKS = {"AdminHeartbeat": "heartbeat", "ChannelReset": "channel_reset"}


def interpret(message: Message) -> list[Entry]:
    """A message that pitfeed cannot apply becomes an `unknown_template` entry."""
    unknown = {"schema_id": message.schema_id, "template_id": message.template_id}
    template = message.template
    if template is None or message.schema_id != CORE_SCHEMA_ID:
        return [("unknown_template", 0, unknown)]
    name = family(template)
    fields = in_nanos(template, message.fields)
    time = as_time(fields.get("TransactTime") or fields.get("LastUpdateTime") or 0)
    found: list[tuple[str, Fields]]
    try:
        if name in FREQUENT:
            found = list(_entries(FREQUENT[name], fields))
        elif name in _OBJECTS:
            found = [("object", {"object": item}) for item in _OBJECTS[name](fields)]
        else:
            found = [(_MARKS[name], {})]
    except KeyError:  # A newer schema's message, or a known one under other field names.
        found = [("unknown_template", unknown)]
    except TypeError as error:
        raise ProtocolError(f"{template.name} lacks a value that it needs: {error}") from error
    indicator = fields.get("MatchEventIndicator") or 0
    if indicator & _END_OF_EVENT:
        found.append(("end_of_event", {}))
    elif indicator & _LAST_TRADE and FREQUENT.get(name) == "trade":
        found.append(("end_of_trades", {}))
    return [(kind, time, values) for kind, values in found]


def _entries(kind: str, message: Fields) -> Iterator[tuple[str, Fields]]:
    entries = message["NoMDEntries"]
    if kind == "top_orders":
        yield kind, {"security_id": message["SecurityID"]}
        for entry in entries:
            yield "order", _order(entry | {"SecurityID": message["SecurityID"]}, entry, 0)
        return
    for entry in entries:
        if kind == "order":
            yield kind, _order(entry, entry, entry["MDUpdateAction"])
        else:
            common = {"security_id": entry["SecurityID"], "rpt_seq": entry["RptSeq"]}
            yield kind, common | _SEQUENCED[kind](entry)
    for detail in message.get("NoOrderIDEntries", ()):
        if kind == "trade":
            yield "fill", {"order_id": detail["OrderID"], "size": as_size(detail["LastQty"])}
        elif 1 <= (detail["ReferenceID"] or 0) <= len(entries):
            level = entries[detail["ReferenceID"] - 1]
            yield "order", _order(level, detail, detail["OrderUpdateAction"])
        else:
            raise ProtocolError(f"ReferenceID {detail['ReferenceID']} points at no entry")


def _order(place: Fields, order: Fields, action: int) -> Fields:
    return {
        "security_id": place["SecurityID"],
        "type": as_code(place["MDEntryType"]),
        "price": place["MDEntryPx"],
        "action": action,
        "order_id": order["OrderID"],
        "priority": order["MDOrderPriority"],
        "size": order["MDDisplayQty"],
    }


def _value(entry: Fields) -> Fields:
    return {
        "action": entry["MDUpdateAction"],
        "type": as_code(entry["MDEntryType"]),
        "price": entry.get("MDEntryPx"),
        "size": as_size(entry.get("MDEntrySize")),
    }


def _level(entry: Fields) -> Fields:
    return _value(entry) | {"level": entry["MDPriceLevel"], "orders": entry["NumberOfOrders"]}


def _trade(entry: Fields) -> Fields:
    trade_id = entry.get("MDTradeEntryID", entry.get("TradeID"))
    return _value(entry) | {
        "orders": entry["NumberOfOrders"],
        "flags": entry["AggressorSide"],
        "trade_id": None if trade_id is None else trade_id % 2**32,
    }


def _statistic(entry: Fields) -> Fields:
    return _value(entry) | {
        "trade_date": entry.get("TradingReferenceDate"),
        "flags": entry.get("SettlPriceType", entry.get("OpenCloseSettlFlag")),
    }


_SEQUENCED = {"level": _level, "trade": _trade, "statistic": _statistic, "limits": snapshots.limits}
