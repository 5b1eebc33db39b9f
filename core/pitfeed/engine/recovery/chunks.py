"""Joins the chunks of order snapshots."""

from dataclasses import dataclass, field

from msgspec.structs import replace

from pitfeed.engine.decode.snapshots import OrderSnapshot

Orders = list[tuple[int, int, int | None, int | None, int]]

_MOST_UNFINISHED = 64
_MOST_CHUNKS = 1 << 16


@dataclass
class _Unfinished:
    latest: OrderSnapshot
    lost: int = 0
    orders: dict[int, Orders] = field(default_factory=dict)
    """By chunk number."""
    joints: set[int] = field(default_factory=set)
    """The chunks that were seen to follow the one before. Passes need not be cut alike."""


class Chunks:
    """One feed's. A later pass fills a hole only if the book cannot have changed in between."""

    def __init__(self) -> None:
        self._unfinished: dict[int, _Unfinished] = {}

    def add(self, chunk: OrderSnapshot, idle_since: int | None, lost: int) -> OrderSnapshot | None:
        """The whole snapshot, if this chunk completes it. The feed has `lost` packets so far."""
        if not 1 <= chunk.chunk <= chunk.chunks <= _MOST_CHUNKS:
            return None
        book = self._unfinished.pop(chunk.security_id, None) or _Unfinished(chunk)
        last = book.latest
        unchanged = last.last_seq == chunk.last_seq or (
            idle_since is not None and idle_since <= last.last_seq <= chunk.last_seq
        )
        if (
            not unchanged
            or (last.ts_event, last.chunks) != (chunk.ts_event, chunk.chunks)
            or book.orders.get(chunk.chunk, chunk.orders) != chunk.orders
        ):
            book = _Unfinished(chunk)
        elif (book.lost, last.last_seq, last.chunk + 1) == (lost, chunk.last_seq, chunk.chunk):
            book.joints.add(chunk.chunk)
        # A copy, since the strategy is handed the chunk and may change its list.
        book.latest, book.lost, book.orders[chunk.chunk] = chunk, lost, list(chunk.orders)
        if len(book.joints) == chunk.chunks - 1:
            orders = [order for number in sorted(book.orders) for order in book.orders[number]]
            return replace(chunk, chunk=1, chunks=1, orders=orders)
        if len(self._unfinished) == _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        self._unfinished[chunk.security_id] = book
        return None
