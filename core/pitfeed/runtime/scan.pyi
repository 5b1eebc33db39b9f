from collections.abc import Sequence
from typing import final

from pitfeed.batch import EventBatch
from pitfeed.events import Health
from pitfeed.packets import Packets

@final
class Backlog:
    """One poll's packets, handed out in order up to a time."""

    def __init__(self, source: Packets) -> None: ...
    @property
    def next_ts(self) -> int | None:
        """The `ts_recv` of the first packet left."""

    def take(self, until: int) -> Packets:
        """Those before the first with `ts_recv >= until`, valid until the next call."""

def note_books(
    batch: EventBatch, known: dict[int, str | None], changes: dict[int, str | None]
) -> int:
    """Put each book that `known` lacks into both, and return the last event's `seq`.

    A key is four times the security id plus the kind of book, with 3 for the order book. Its value
    is the symbol.
    """

def health_events(batch: EventBatch) -> Sequence[Health]: ...
