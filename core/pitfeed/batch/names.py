"""The words behind the codes in records.pxd, indexed by code."""

STATES = ("live", "provisional", "stale")
BOOKS = ("outright", "implied", "consolidated")
SIDES = ("bid", "ask")
ORDER_ACTIONS = ("add", "modify", "delete", "clear")
TRADE_ACTIONS = ("new", "corrected", "busted")
AGGRESSORS = (None, "buy", "sell")

# By MDEntryType. CME has no type 5: it stands for type 4 with the indicative flag.
_STATISTICS = {
    "2": "last_trade",
    "4": "open",
    "5": "indicative_open",
    "6": "settlement",
    "7": "high",
    "8": "low",
    "9": "vwap",
    "B": "cleared_volume",
    "C": "open_interest",
    "N": "highest_bid",
    "O": "lowest_offer",
    "W": "fixing",
    "e": "volume",
}
STATISTICS = tuple(_STATISTICS.get(chr(code), f"unknown_{code}") for code in range(256))
