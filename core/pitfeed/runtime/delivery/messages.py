"""What passes between a channel's outlet and a sink's host.

Each channel numbers the events that it gives each sink. A replay that drops nothing numbers them
the same way every time, so the host can tell exactly which it already has. Any other stream moves
to a new range of numbers, an epoch, each time its channel restarts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pitfeed.pipeline.model import SinkSpec

EPOCH_BITS = 44
NOTICE_ROOM = 1 << 32
"""The first numbers of an epoch are kept for the host's notice that the books are stale."""


def policy(spec: SinkSpec, live: bool) -> str:
    return spec.queue.policy or ("drop" if live else "block")


class Delivery(NamedTuple):
    channel: int
    after: int
    """The number that comes before these batches."""
    rewound: bool
    """Everything up to `after` is acknowledged, or belongs to an earlier epoch."""
    batches: list[tuple[int, Any]]
    """Each one's number and encoding, as any buffer. None at all asks only for a receipt."""


class Receipt(NamedTuple):
    written: int = 0
    acknowledged: int = 0


class LinkLost(Exception):
    """The sink's host may not have got a delivery."""


Reply = Callable[[float], Receipt | None]
"""Waits up to that many seconds for the receipt. Raises `LinkLost`."""


class Link(Protocol):
    """The way to a sink's host. Deliveries that arrive do so in order."""

    def __call__(self, delivery: Delivery) -> Reply: ...
