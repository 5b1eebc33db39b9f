"""Follows one feed's loop, to tell when all of it has been seen."""

from msgspec.structs import replace

from pitfeed import LoopPacket, OrderSnapshot


class Loop:
    """A whole loop starts at packet 1, misses no packet, and keeps one value of tag 911."""

    def __init__(self) -> None:
        self.present: set[int] = set()
        self.started_at = 0
        self.lowest_seq = 0
        self._total: int | None = None
        self._next = 0
        self._after_heartbeat = 0

    def forget(self) -> None:
        self._next = self._after_heartbeat = 0

    def follow(self, packet: LoopPacket) -> None:
        if not packet.items:
            # Whether a heartbeat takes a number is not established, so allow for both.
            if self._next and packet.seq in (self._next, self._after_heartbeat):
                self._after_heartbeat = packet.seq + 1
            return
        if packet.seq == 1:
            self.present, self._total = set(), None
            self.started_at, self.lowest_seq = packet.sending_time, 2**32
        elif not self._next or packet.seq not in (self._next, self._after_heartbeat):
            self.forget()
            return
        self._next, self._after_heartbeat = packet.seq + 1, 0

    def count(self, security_id: int, total: int | None, last_seq: int = 0) -> bool:
        """Note an instrument. True if that makes the loop whole."""
        if not self._next:
            return False
        if self._total not in (None, total):
            self.forget()
            return False
        self._total, self.lowest_seq = total, min(self.lowest_seq, last_seq)
        self.present.add(security_id)
        if len(self.present) != total:
            return False
        self.forget()
        return True


class Chunks:
    """Joins the chunks of an order snapshot. It holds one instrument's at a time."""

    def __init__(self) -> None:
        self._joined: OrderSnapshot | None = None

    def add(self, chunk: OrderSnapshot) -> OrderSnapshot | None:
        """The whole snapshot, if this is its last chunk and none is missing."""
        joined, self._joined = self._joined, None
        if chunk.chunk <= 1:
            joined = replace(chunk, orders=list(chunk.orders))
        elif joined and replace(joined, chunk=joined.chunk + 1, orders=[]) == replace(
            chunk, orders=[]
        ):
            joined.orders.extend(chunk.orders)
            joined = replace(joined, chunk=chunk.chunk)
        else:
            return None
        if chunk.chunk >= chunk.chunks:
            return replace(joined, chunk=1, chunks=1)
        self._joined = joined
        return None
