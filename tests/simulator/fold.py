"""A naive receiver, written from the protocol alone, to hold the simulator against."""

from collections import defaultdict

from pitfeed.sbe import PACKET_HEADER, Schemas, decode_packet
from pitfeed.simulator import TrueBook

SCHEMAS = Schemas.builtin()
DEFINITIONS = range(54, 59), (63,)
END_OF_EVENT = 128


def messages(payload):
    return decode_packet(SCHEMAS, payload).messages


def is_definition(message):
    return any(message.template_id in ids for ids in DEFINITIONS)


def order_of(entry, price):
    return entry["OrderID"], price, entry["MDDisplayQty"], entry["MDOrderPriority"]


class Fold:
    def __init__(self):
        self.definitions = {}
        self.limits = {}
        self.status = {}
        self.trades = []
        self.unfilled = []
        self.clear()

    def clear(self):
        self.levels = defaultdict(lambda: defaultdict(list))
        self.orders = defaultdict(dict)
        self.statistics = defaultdict(dict)
        self.rpt_seq = defaultdict(int)

    def apply_event(self, event):
        for message in messages(bytes(PACKET_HEADER.size) + b"".join(event.messages)):
            self.apply(message)

    def apply(self, message):
        fields, template = message.fields, message.template_id
        entries = fields.get("NoMDEntries", [])
        for entry in entries:
            if "RptSeq" in entry:
                self.rpt_seq[entry["SecurityID"]] += 1
                assert entry["RptSeq"] == self.rpt_seq[entry["SecurityID"]]
        if is_definition(message):
            self.define(fields)
        elif template == 4:
            self.clear()
        elif template == 30:
            self.apply_status(fields)
        elif template in (46, 64):
            for entry in entries:
                self.apply_level(entry)
            for order in fields["NoOrderIDEntries"]:
                self.apply_order(entries[order["ReferenceID"] - 1], order, "OrderUpdateAction")
        elif template == 47:
            for entry in entries:
                self.apply_order(entry, entry, "MDUpdateAction")
        elif template == 59:
            self.orders[fields["SecurityID"]] = {
                e["OrderID"]: (e["MDEntryType"], order_of(e, e["MDEntryPx"])) for e in entries
            }
        elif template in (48, 65):
            self.apply_trades(entries, fields["NoOrderIDEntries"])
        elif template == 50:
            for e in entries:
                limits = e["HighLimitPrice"], e["LowLimitPrice"], e["MaxPriceVariation"]
                self.limits[e["SecurityID"]] = limits
        elif template in (37, 66, 49, 51, 67):
            for e in entries:
                key = e["MDEntryType"], e.get("OpenCloseSettlFlag")
                self.statistics[e["SecurityID"]][key] = e.get("MDEntryPx"), e["MDEntrySize"]

    def define(self, fields):
        security_id = fields["SecurityID"]
        if self.definitions.get(security_id, fields)["Symbol"] != fields["Symbol"]:
            self.rpt_seq[security_id], self.statistics[security_id] = 0, {}
        self.definitions[security_id] = fields
        for kind in "01":
            del self.levels[security_id][kind][fields["NoMDFeedTypes"][0]["MarketDepth"] :]

    def apply_status(self, fields):
        for security_id, definition in self.definitions.items():
            in_group = definition["SecurityGroup"] == fields["SecurityGroup"]
            deleted = definition["SecurityUpdateAction"] == "D"
            if in_group and not deleted and fields["SecurityID"] in (None, security_id):
                if fields["SecurityTradingStatus"] != 103:
                    self.status[security_id] = fields["SecurityTradingStatus"]
                if fields["SecurityTradingEvent"] == 4:
                    old = self.statistics[security_id].items()
                    self.statistics[security_id] = {k: v for k, v in old if k[0] not in "2e478NO"}

    def apply_level(self, entry):
        if entry["MDEntryType"] == "J":
            self.levels[entry["SecurityID"]].clear()
            self.orders[entry["SecurityID"]].clear()
            return
        kind, action, row = entry["MDEntryType"], entry["MDUpdateAction"], entry["MDPriceLevel"] - 1
        rows = self.levels[entry["SecurityID"]][kind]
        level = entry["MDEntryPx"], entry["MDEntrySize"], entry["NumberOfOrders"]
        depths = self.definitions[entry["SecurityID"]]["NoMDFeedTypes"]
        depth = 1 if kind in "wx" else depths[kind in "EF"]["MarketDepth"]
        assert row < depth
        if action == 0:
            assert row <= len(rows)
            rows.insert(row, level)
            del rows[depth:]
            prices = [each[0] for each in rows]
            descending = (kind in "0Ex") != self.is_inverted(entry["SecurityID"])
            assert prices == sorted(prices, reverse=descending), "out of price order"
        elif action == 1:
            assert rows[row][0] == level[0]
            rows[row] = level
        elif action == 2:
            assert rows.pop(row)[0] == level[0], "a Delete names another price"
        elif action == 3:
            rows.clear()
        elif action == 4:
            assert row < len(rows)
            del rows[: row + 1]
        else:
            rows[row] = level

    def apply_order(self, level, entry, action):
        orders = self.orders[level["SecurityID"]]
        assert (entry["OrderID"] in orders) == (entry[action] != 0)
        order = level["MDEntryType"], order_of(entry, level["MDEntryPx"])
        if entry[action] == 2:
            assert orders.pop(entry["OrderID"]) == order
        else:
            orders[entry["OrderID"]] = order

    def apply_trades(self, entries, fills):
        for e in entries:
            trade = e["SecurityID"], e["MDEntryPx"], e["MDEntrySize"], e["MDTradeEntryID"], []
            self.trades.append(trade)
            self.unfilled += [trade] * e["NumberOfOrders"]
            if e["MDUpdateAction"] == 0:
                self.statistics[e["SecurityID"]]["2", None] = trade[1:3]
        for fill in fills:
            self.unfilled.pop(0)[4].append((fill["OrderID"], fill["LastQty"]))

    def is_inverted(self, security_id):
        return bool(self.definitions[security_id]["NoInstAttrib"][0]["InstAttribValue"] >> 22 & 1)

    def book(self, security_id):
        ascending = "0" if self.is_inverted(security_id) else "1"
        orders = [
            sorted(
                (order for kind, order in self.orders[security_id].values() if kind == side),
                key=lambda order: (order[1] if side == ascending else -order[1], order[3]),
            )
            for side in "01"
        ]
        return TrueBook(*map(tuple, [self.levels[security_id][kind] for kind in "01EF"] + orders))
