"""What travels on the bus: two frames, a topic and a MessagePack body.

A subscriber asks for a snapshot by subscribing to a topic. The answer comes in the stream itself,
so every later message follows on from it, and one address serves for both.
"""

import msgspec

import pitfeed

VERSION = 1
DEFAULT_ADDRESS = "tcp://127.0.0.1:7310"
HEARTBEAT = b"heartbeat."
SNAPSHOT = b"snapshot."
STATEFUL = ("instrument", "book", "order")


class Update(msgspec.Struct, tag="update"):
    version: int
    session: str
    """Changes whenever the publisher starts, as the numbers then do."""
    serial: int
    """Counts the updates of all topics, from 1."""
    number: int
    """Counts the updates of this topic, from 1."""
    events: list[pitfeed.AnyEvent]


class Heartbeat(msgspec.Struct, tag="heartbeat"):
    version: int
    session: str
    serial: int
    numbers: dict[str, int]
    """That of each topic's last update."""
    ended: bool


class Snapshot(msgspec.Struct, tag="snapshot"):
    version: int
    session: str
    serial: int
    numbers: dict[str, int]
    events: list[pitfeed.AnyEvent]


Message = Update | Heartbeat | Snapshot


def topic(type: str, channel: int | None) -> str:
    """With no channel, the prefix of that type's topics."""
    return f"{type}." if channel is None else f"{type}.{channel}."
