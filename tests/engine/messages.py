"""Hand-made messages. Prices are whole numbers here, and `P` times that in events."""

import struct

from pitfeed.sbe import Schemas, encode_message

P = 10**9
NEW, CHANGE, DELETE, DELETE_THRU, DELETE_FROM, OVERLAY = range(6)
BID, ASK, IMPLIED_BID, IMPLIED_ASK = "01EF"
END, LAST_TRADE, MORE = 0x80, 0x01, 0
OLD_TEMPLATES = range(27, 45)


def message(template, version=None, **fields):
    return encode_message(Schemas.builtin().template(1, template), fields, version)


def priced(entries, template):
    scale = 10**7 if template in OLD_TEMPLATES else P
    return [
        entry | {"MDEntryPx": entry["MDEntryPx"] * scale} if entry.get("MDEntryPx") else entry
        for entry in entries
    ]


def level(security_id, action, side, row, price=None, size=None, orders=1, rpt=0):
    return {
        "SecurityID": security_id,
        "RptSeq": rpt,
        "MDUpdateAction": action,
        "MDEntryType": side,
        "MDPriceLevel": row,
        "MDEntryPx": price,
        "MDEntrySize": size,
        "NumberOfOrders": orders if side in (BID, ASK) else None,
    }


def attached(reference, action, order_id, size, priority=None):
    return {
        "ReferenceID": reference,
        "OrderUpdateAction": action,
        "OrderID": order_id,
        "MDDisplayQty": size,
        "MDOrderPriority": priority or order_id,
    }


def order(security_id, action, side, order_id, price, size, priority=None):
    return {
        "SecurityID": security_id,
        "MDUpdateAction": action,
        **resting(side, order_id, price, size, priority),
    }


def resting(side, order_id, price, size, priority=None):
    return {
        "MDEntryType": side,
        "OrderID": order_id,
        "MDEntryPx": price,
        "MDDisplayQty": size,
        "MDOrderPriority": priority or order_id,
    }


def trade(security_id, price, size, orders, rpt=0, action=NEW, trade_id=1):
    return {
        "SecurityID": security_id,
        "RptSeq": rpt,
        "MDEntryPx": price,
        "MDEntrySize": size,
        "NumberOfOrders": orders,
        "AggressorSide": 1,
        "MDUpdateAction": action,
        "MDTradeEntryID": trade_id,
    }


def refresh(template, entries, flags=END, time=1, version=None, **more):
    entries = priced(entries, template)
    return message(
        template, version, TransactTime=time, MatchEventIndicator=flags, NoMDEntries=entries, **more
    )


def book(*levels, orders=(), template=46, **options):
    return refresh(template, levels, NoOrderIDEntries=orders, **options)


def order_book(*orders, template=47, **options):
    return refresh(template, orders, **options)


def trades(*entries, fills=(), template=48, **options):
    fills = [{"OrderID": order_id, "LastQty": size} for order_id, size in fills]
    return refresh(template, entries, NoOrderIDEntries=fills, **options)


def definition(
    security_id, symbol=None, depth=5, implied=None, action="A", time=1, template=54, **more
):
    depths = {"GBX": depth, "GBI": implied}
    fields = {
        "MatchEventIndicator": END,
        "SecurityID": security_id,
        "Symbol": symbol or f"S{security_id}",
        "SecurityGroup": "G",
        "SecurityUpdateAction": action,
        "LastUpdateTime": time,
        "NoMDFeedTypes": [{"MDFeedType": k, "MarketDepth": v} for k, v in depths.items() if v],
    }
    return message(template, **fields | more)


def status(code, security_id=None, group="G", event=0):
    return message(
        30,
        TransactTime=1,
        MatchEventIndicator=END,
        SecurityID=security_id,
        SecurityGroup=group,
        SecurityTradingStatus=code,
        SecurityTradingEvent=event,
    )


def snapshot(
    security_id, last_seq, bids=(), rpt=0, total=1, time=1, template=52, values=(), **more
):
    """`bids` are (price, size), best first."""
    entries = [
        {
            "MDEntryType": BID,
            "MDPriceLevel": row,
            "MDEntryPx": price,
            "MDEntrySize": size,
            "NumberOfOrders": 1,
        }
        for row, (price, size) in enumerate(bids, 1)
    ]
    return message(
        template,
        SecurityID=security_id,
        LastMsgSeqNumProcessed=last_seq,
        RptSeq=rpt,
        TotNumReports=total,
        TransactTime=time,
        NoMDEntries=priced([*entries, *values], template),
        **more,
    )


def order_snapshot(security_id, last_seq, *orders, chunk=1, chunks=1, total=1, template=53):
    return message(
        template,
        SecurityID=security_id,
        LastMsgSeqNumProcessed=last_seq,
        TotNumReports=total,
        CurrentChunk=chunk,
        NoChunks=chunks,
        TransactTime=1,
        NoMDEntries=priced(orders, template),
    )


HEARTBEAT = message(12)
UNKNOWN = struct.pack("<5H", 10, 0, 99, 1, 14)
RESET = message(4, TransactTime=1, MatchEventIndicator=END, NoMDEntries=[{"ApplID": 310}])
