"""Everything that `import pitfeed` offers."""

from pitfeed.batch import EventBatch
from pitfeed.batch.tables import TableBuilder
from pitfeed.channel_config import ChannelConfig, Connection, Product
from pitfeed.errors import InputError, PitfeedError, ProtocolError
from pitfeed.events import (
    EVENT_TYPES,
    PRICE_SCALE,
    AnyEvent,
    Book,
    Collateral,
    Event,
    Fill,
    Health,
    Instrument,
    Leg,
    Level,
    Limits,
    MarketBest,
    Order,
    QuoteRequest,
    Statistic,
    Status,
    Trade,
    Underlying,
    Workup,
    WorkupOrder,
)
from pitfeed.extras import require
from pitfeed.feeds import (
    Feed,
    Interrupted,
    Join,
    Leave,
    Notice,
    Replay,
    ReplayEnded,
    Report,
    Request,
    Resync,
    SessionStarted,
    SnapshotsEnded,
)
from pitfeed.hooks import hookimpl
from pitfeed.packets import Packets
from pitfeed.pcap_writer import PcapWriter
from pitfeed.secret import Secret
from pitfeed.sink import Sink
from pitfeed.transport import Transport

__all__ = [
    "EventBatch",
    "TableBuilder",
    "ChannelConfig",
    "Connection",
    "Product",
    "InputError",
    "PitfeedError",
    "ProtocolError",
    "EVENT_TYPES",
    "PRICE_SCALE",
    "AnyEvent",
    "Book",
    "Collateral",
    "Event",
    "Fill",
    "Health",
    "Instrument",
    "Leg",
    "Level",
    "Limits",
    "MarketBest",
    "Order",
    "QuoteRequest",
    "Statistic",
    "Status",
    "Trade",
    "Underlying",
    "Workup",
    "WorkupOrder",
    "Feed",
    "Interrupted",
    "Join",
    "Leave",
    "Notice",
    "Replay",
    "ReplayEnded",
    "Report",
    "Request",
    "Resync",
    "SessionStarted",
    "SnapshotsEnded",
    "hookimpl",
    "require",
    "Packets",
    "PcapWriter",
    "Secret",
    "Sink",
    "Transport",
]
