"""What the exchange knows, to hold a receiver against."""

from typing import Literal, NamedTuple

import msgspec

from pitfeed.events import Fill, Level
from pitfeed.feeds import Feed


class Datagram(NamedTuple):
    feed: Feed
    payload: bytes
    ts_recv: int


class RestingOrder(NamedTuple):
    order_id: int
    price: int
    size: int
    priority: int


class TrueBook(msgspec.Struct, frozen=True, gc=False):
    """Best first. Levels end at the instrument's depth, and BrokerTec's orders at ten a side."""

    bids: tuple[Level, ...] = ()
    asks: tuple[Level, ...] = ()
    implied_bids: tuple[Level, ...] = ()
    implied_asks: tuple[Level, ...] = ()
    bid_orders: tuple[RestingOrder, ...] = ()
    ask_orders: tuple[RestingOrder, ...] = ()


class TrueTrade(msgspec.Struct, gc=False):
    ts_event: int
    security_id: int
    price: int
    size: int
    aggressor: Literal["buy", "sell"] | None
    trade_id: int
    fills: tuple[Fill, ...]
    action: Literal["new", "corrected", "busted"] = "new"
    epoch: int = 0
    seq: int = 0
    """The packet that holds the trade entry."""
    last_seq: int = 0
    """The packet that holds its last fill."""


class TrueDefinition(NamedTuple):
    security_id: int
    symbol: str
    depth: int
    inverted: bool


class Mistake(NamedTuple):
    """An instrument's book that an event's messages get wrong."""

    security_id: int
    part: Literal["prices", "orders"]


EventKind = Literal["market", "definition", "reset", "resend", "restate"]
"""Books are sent again as "resend" after a channel reset, and otherwise as "restate"."""


class ExchangeEvent(msgspec.Struct):
    """Messages up to an end-of-event mark."""

    ts_event: int
    kind: EventKind
    messages: list[bytes]
    books: dict[int, TrueBook]
    """After the event, for each instrument it touched. Empty unless the truth is kept."""
    trades: list[tuple[TrueTrade, int, int]] = []
    """Each with the places in `messages` of its entry and of its last fill."""
    scattered: bool = False
    """Each message goes in a packet of its own."""
    definitions: list[TrueDefinition] = []
    mistakes: list[Mistake] = []
    epoch: int = 0
    """How many times MsgSeqNum has restarted."""
    first_seq: int = 0
    seq: int = 0
    """The packet in which the event ended."""


class SentPacket(msgspec.Struct, frozen=True, gc=False):
    epoch: int
    seq: int
    ts_send: int
    payload: bytes
    lost: bool
    """Neither A nor B delivered it, or it was sent before the receiver joined."""
    reset: bool
    definitions: bool
    unknown: bool
    """One of its messages was given an unknown template."""


class CutSnapshot(msgspec.Struct, frozen=True):
    """A snapshot whose LastMsgSeqNumProcessed, `last_seq`, is inside an event that it omits."""

    feed: Feed
    security_id: int
    epoch: int
    last_seq: int
    ts_event: int
    """Of the event left out."""


class WholeLoop(msgspec.Struct, frozen=True):
    """When a loop's first and last packets were sent."""

    feed: Feed
    start_ns: int
    end_ns: int


class Truth(msgspec.Struct):
    """Filled as the run goes, a little ahead of the datagrams that have been yielded."""

    events: list[ExchangeEvent] = []
    trades: list[TrueTrade] = []
    packets: list[SentPacket] = []
    cut_snapshots: list[CutSnapshot] = []
    loops: list[WholeLoop] = []

    def books_at(self, seq: int, epoch: int = 0) -> dict[int, TrueBook]:
        """Every book after the last event that had ended by this packet."""
        books: dict[int, TrueBook] = {}
        for event in self.events:
            if (event.epoch, event.seq) > (epoch, seq):
                break
            books.update(event.books)
        return books
