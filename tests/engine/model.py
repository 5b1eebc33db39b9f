"""Books the slow and obvious way, for a stream that starts at packet 1 and loses nothing."""

from collections import defaultdict

from pitfeed.sbe import Schemas, decode_packet

SIDES = {"0": "bid", "1": "ask"}


class Model:
    def __init__(self):
        self.depths = {}
        self.levels = defaultdict(list)
        self.orders = defaultdict(dict)
        self.event_open = False

    def apply_packet(self, payload):
        for message in decode_packet(Schemas.builtin(), payload).messages:
            self.apply(message.template_id, message.fields)
            self.event_open = not message.fields.get("MatchEventIndicator", 0x80) & 0x80

    def apply(self, template, fields):
        entries = fields.get("NoMDEntries")
        if template == 4:
            for held in [*self.levels.values(), *self.orders.values()]:
                held.clear()
        elif "NoMDFeedTypes" in fields:
            for each in fields["NoMDFeedTypes"]:
                for side in {"GBX": "01", "GBI": "EF"}[each["MDFeedType"]]:
                    self.depths[fields["SecurityID"], side] = each["MarketDepth"]
        elif template in (46, 64):
            for entry in entries:
                self.apply_level(entry)
            for detail in fields["NoOrderIDEntries"]:
                entry = entries[detail["ReferenceID"] - 1] | detail
                self.apply_order(entry, detail["OrderUpdateAction"])
        elif template == 47:
            for entry in entries:
                self.apply_order(entry, entry["MDUpdateAction"])
        elif template == 59:
            self.orders[fields["SecurityID"]] = {}
            for entry in entries:
                self.apply_order(entry | {"SecurityID": fields["SecurityID"]}, 0)

    def apply_level(self, entry):
        key = entry["SecurityID"], entry["MDEntryType"]
        if entry["MDEntryType"] not in "01EF":
            return
        side, row = self.levels[key], entry["MDPriceLevel"] - 1
        level = entry["MDEntryPx"], entry["MDEntrySize"], entry["NumberOfOrders"]
        match entry["MDUpdateAction"]:
            case 0:
                side.insert(row, level)
            case 1 | 5:
                side[row : row + 1] = [level]
            case 2:
                del side[row]
            case 3:
                side.clear()
            case 4:
                del side[: row + 1]
        del side[self.depths[key] :]

    def apply_order(self, entry, action):
        orders = self.orders[entry["SecurityID"]]
        if action == 2:
            del orders[entry["OrderID"]]
        else:
            side, price = SIDES[entry["MDEntryType"]], entry["MDEntryPx"]
            orders[entry["OrderID"]] = side, price, entry["MDDisplayQty"], entry["MDOrderPriority"]
