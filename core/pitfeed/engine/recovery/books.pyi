from collections.abc import Container, Mapping
from typing import Literal, final

from pitfeed.engine.decode.snapshots import OrderSnapshot, PriceSnapshot
from pitfeed.events import Instrument

@final
class Books:
    """A channel's books, as a recovery strategy may act on them.

    After a gap every book is stale. Prices turn live again by themselves if the instrument's
    RptSeq runs on. All else waits for the strategy.
    """

    @property
    def seq(self) -> int:
        """The last incremental packet that was applied or given up."""

    @property
    def sequenced(self) -> bool:
        """False until the first incremental packet. Till then a snapshot stands as it is."""

    @property
    def instruments(self) -> Mapping[int, Instrument]: ...
    @property
    def has_orders(self) -> bool:
        """The channel has been seen to carry order-level data."""

    @property
    def has_levels(self) -> bool:
        """Some book holds a price level, whatever its state, or has had one queued."""

    @property
    def last_definition_time(self) -> int:
        """The latest LastUpdateTime of a definition on the incremental feed."""

    def start_queue(self, limit: int) -> None:
        """Keep the entries from now on, so that snapshots can be brought up to date.

        At most `limit` are kept, rounded down to a power of two. A gap empties the queue.
        Until `sequenced`, there is nothing to queue and it does not start.
        """

    def stop_queue(self) -> None: ...
    def reaches(self, last_seq: int) -> bool:
        """Whether every packet after `last_seq` is in the queue."""

    def invalidate(self) -> None:
        """Let no book that the gap made stale be proven by RptSeq."""

    def rebuild(self, security_id: int, part: Literal["prices", "orders"]) -> None:
        """Build a damaged book from updates alone, as `provisional`."""

    def restore(self, snapshot: PriceSnapshot | OrderSnapshot) -> bool:
        """Replace a book with a whole snapshot plus the queued entries that came after it.

        False, with nothing changed, if the snapshot is older than the queue, was cut in the
        middle of an event, or does not fit those entries.
        """

    def assume_empty(
        self, part: Literal["prices", "orders"], present: Container[int], last_seq: int
    ) -> bool:
        """After a whole loop whose lowest tag 369 is `last_seq`: the books not in it were empty.

        False if the queue began after `last_seq`. If it has overflowed since, only the books
        that have had no entry are taken as empty.
        """

    def unproven(self, part: Literal["prices", "orders"]) -> int:
        """How many books a snapshot would improve."""

    def define(self, instrument: Instrument) -> None:
        """Take a definition from the loop, unless a later one is known."""

    def delete_undefined(self, present: Container[int], since: int) -> None:
        """After a whole definition loop that began at `since`: those not in it were deleted."""
