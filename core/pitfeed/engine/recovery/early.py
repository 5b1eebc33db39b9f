"""Holds snapshots that are ahead of the incremental feed until it has caught up with them."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from pitfeed.engine.decode.snapshots import LoopPacket
from pitfeed.events import Instrument
from pitfeed.feeds import Feed

MOST_PACKETS = 10_000
LONGEST_WAIT_NS = 2 * 10**9


class _Held(NamedTuple):
    packet: LoopPacket
    last_seq: int
    ts_event: int
    arrived: int
    delivered: bool


class EarlySnapshots:
    """One line for each feed, so that a loop keeps its order."""

    def __init__(self, deliver: Callable[[LoopPacket], None]) -> None:
        self._deliver = deliver
        self._lines: dict[Feed, deque[_Held]] = {}
        self._first_seq = self._first_sent = 0
        self.dropped = 0

    def note_late_join(self, seq: int, sent: int) -> None:
        self._first_seq, self._first_sent = seq, sent

    def add(self, packet: LoopPacket, now: int, delivered: bool = False) -> None:
        snapshots = [item for item in packet.items if not isinstance(item, Instrument)]
        last_seq = max((snapshot.last_seq for snapshot in snapshots), default=0)
        ts_event = max((snapshot.ts_event for snapshot in snapshots), default=0)
        line = self._lines.setdefault(packet.feed, deque())
        line.append(_Held(packet, last_seq, ts_event, now, delivered))
        self._trim(line, now)

    def release(self, seq: int, time: int, now: int) -> bool:
        """Deliver those that the feed has reached, and say whether any are left.

        The time matters as well as the number: after a restart that is not yet noticed, a
        snapshot's low number belongs to packets still to come.
        """
        for line in list(self._lines.values()):
            self._trim(line, now)
            while line and line[0].last_seq <= seq and line[0].ts_event <= time:
                held = line.popleft()
                # One that includes a packet sent after itself is from before a renumbering.
                if held.last_seq >= self._first_seq and held.packet.sending_time < self._first_sent:
                    self.dropped += not held.delivered
                else:
                    self._deliver(held.packet)
        return any(self._lines.values())

    def clear(self) -> None:
        for line in self._lines.values():
            self.dropped += sum(not held.delivered for held in line)
            line.clear()

    def _trim(self, line: deque[_Held], now: int) -> None:
        while line and (len(line) > MOST_PACKETS or line[0].arrived < now - LONGEST_WAIT_NS):
            self.dropped += not line.popleft().delivered
