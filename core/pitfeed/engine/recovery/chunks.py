"""Joins the chunks of order snapshots."""

from msgspec.structs import replace

from pitfeed.engine.decode.snapshots import OrderSnapshot

_MOST_UNFINISHED = 64
_MOST_CHUNKS = 1 << 16


class Chunks:
    """One feed's. A later pass fills a hole only if the book cannot have changed in between."""

    def __init__(self) -> None:
        self._unfinished: dict[int, tuple[OrderSnapshot, dict[int, OrderSnapshot]]] = {}

    def add(self, chunk: OrderSnapshot, idle_since: int | None) -> OrderSnapshot | None:
        """The whole snapshot, if this chunk completes it."""
        if chunk.chunks <= 1:
            return chunk
        if not 1 <= chunk.chunk <= chunk.chunks <= _MOST_CHUNKS:
            return None
        last, held = self._unfinished.pop(chunk.security_id, (chunk, {}))
        unchanged = last.last_seq == chunk.last_seq or (
            idle_since is not None and idle_since <= last.last_seq <= chunk.last_seq
        )
        if (
            not unchanged
            or (last.ts_event, last.chunks) != (chunk.ts_event, chunk.chunks)
            or held.get(chunk.chunk, chunk).orders != chunk.orders
        ):
            held = {}
        # A copy, since the strategy is handed the chunk and may change its list.
        held[chunk.chunk] = replace(chunk, orders=list(chunk.orders))
        if len(held) == chunk.chunks:
            orders = [order for number in sorted(held) for order in held[number].orders]
            if len({order[1] for order in orders}) < len(orders):
                return None  # The passes were cut into chunks differently.
            return replace(chunk, chunk=1, chunks=1, orders=orders)
        if len(self._unfinished) == _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        self._unfinished[chunk.security_id] = chunk, held
        return None
