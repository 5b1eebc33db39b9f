"""One direction of a conflated TCP connection: segments in, whole messages out."""

import heapq
import re
from collections.abc import Iterator
from typing import NamedTuple

FIN, SYN, RST = 1, 2, 4
MAX_WAIT_NS = 10 * 10**9
MAX_EARLY_BYTES = 4 << 20

_ENCODING = b"\xfe\xca"
# 0xCAFE, the packet header, and the header of a message of schema 1 or 2.
_PACKET_START = re.compile(rb"\xfe\xca.{16}[^\x00].[\x01\x02]\x00.\x00", re.DOTALL)
_START_BYTES = 24

BROKEN = "a conflated TCP conversation is broken"


class Break(NamedTuple):
    """Bytes are missing or make no sense. Reading goes on at the next packet."""

    reason: str


class Direction:
    """Yields each message behind its 12-byte packet header, as on the conflated feed."""

    def __init__(self) -> None:
        self.closed = False
        self.is_mdp = False
        self._first_seq: int | None = None
        self._next = 0  # Offsets count from `_first_seq` and do not wrap.
        self._end: int | None = None
        self._early: list[tuple[int, bytes]] = []
        self._early_bytes = 0
        self._waiting_since = 0
        self._buffer = b""
        self._header: bytes | None = None  # None while looking for the start of a packet.

    def is_reopened_by(self, seq: int, flags: int) -> bool:
        """The same ports are in use for a new connection."""
        return bool(flags & SYN) and self._first_seq not in (None, (seq + 1) % 2**32)

    def add(self, seq: int, flags: int, data: bytes, ts: int) -> Iterator[bytes | Break]:
        seq = (seq + bool(flags & SYN)) % 2**32
        if self._first_seq is None:
            if not data and not flags & SYN:
                return
            self._first_seq = seq
        offset = self._next + (seq - self._first_seq - self._next + 2**31) % 2**32 - 2**31
        if flags & FIN:
            self._end = offset + len(data)
        if (data or flags & FIN) and offset + len(data) > self._next:
            if not self._early:
                self._waiting_since = ts
            heapq.heappush(self._early, (offset, data))
            self._early_bytes += len(data) + 100  # With what it costs to keep.
        yield from self._release(ts)
        if flags & RST:
            yield from self.flush()
        self.closed |= bool(flags & RST) or (self._end is not None and self._next >= self._end)

    def flush(self) -> Iterator[bytes | Break]:
        """Wait no longer for missing segments."""
        return self._release(None)

    def _release(self, now: int | None) -> Iterator[bytes | Break]:
        while self._early:
            offset, data = self._early[0]
            if offset > self._next:
                patient = now is not None and now - self._waiting_since < MAX_WAIT_NS
                if patient and self._early_bytes <= MAX_EARLY_BYTES:
                    return
                if self.is_mdp:
                    yield Break(f"{offset - self._next:,} bytes of it were not captured")
                self._next, self._buffer, self._header = offset, b"", None
            heapq.heappop(self._early)
            self._early_bytes -= len(data) + 100
            fresh = data[self._next - offset :]
            self._next += len(fresh)
            self._waiting_since = now or 0
            yield from self._messages(self._buffer + fresh)

    def _messages(self, buffer: bytes) -> Iterator[bytes | Break]:
        at = 0
        while True:
            if self._header is None:
                found = _PACKET_START.search(buffer, at)
                if not found:
                    at = max(at, len(buffer) - _START_BYTES)
                    break
                at, self.is_mdp = found.start(), True
            # A packet has no length: after each message comes either 0xCAFE or another message.
            if buffer.startswith(_ENCODING, at):
                if len(buffer) - at < 14:
                    break
                self._header = buffer[at + 2 : at + 14]
                at += 14
            if len(buffer) - at < 10:
                break
            size = buffer[at] | buffer[at + 1] << 8
            if (
                size < 10 + (buffer[at + 2] | buffer[at + 3] << 8)
                or not buffer[at + 6]
                or buffer[at + 7]
            ):
                self._header = None
                yield Break("some of it is not MDP 3.0")
                continue
            if len(buffer) - at < size:
                break
            assert self._header is not None
            yield self._header + buffer[at : at + size]
            at += size
        self._buffer = buffer[at:]
