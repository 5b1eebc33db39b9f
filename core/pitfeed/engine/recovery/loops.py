"""Follows the loops, to learn which instruments are in one and so which are not.

A loop says how many instruments it holds. A pass that is heard from packet 1 with nothing lost
names them all. If packets are lost, other passes fill the holes, but only with instruments that
must have been in that pass: those that were in the loop before it began, and still are after. Any
other might be a newcomer, and would take the place of one that was lost.
"""

from collections import deque
from dataclasses import dataclass, field

import msgspec

from pitfeed.engine.decode.snapshots import LoopPacket, SkippedPacket
from pitfeed.feeds import Feed

MOST_INSTRUMENTS = 1 << 20
_MOST_PASSES = 8


class WholeLoop(msgspec.Struct, frozen=True):
    """Every instrument that a loop held at one time."""

    present: frozenset[int]
    last_seq: int
    """The incremental packet that the loop had reached when that pass began."""
    started_at: int
    """The SendingTime of its first packet."""


class Position:
    """Where one feed's loop has got to."""

    def __init__(self) -> None:
        self.started_at: int | None = None
        """When this pass began, as long as none of it has been lost."""
        self._next = self._after_heartbeat = 0

    def follow(self, packet: LoopPacket) -> int:
        """Returns how many packets are known to be missing before this one."""
        expected = self._next and packet.seq in (self._next, self._after_heartbeat)
        if not packet.items and not isinstance(packet, SkippedPacket):
            # Whether a heartbeat takes a number is not established, so allow for both.
            if expected:
                self._after_heartbeat = packet.seq + 1
            return 0
        lost = 0
        if packet.seq == 1:
            self.started_at = packet.sending_time
        elif not expected:
            self.started_at = None
            if self._next:
                lost = packet.seq - (self._next if packet.seq > self._next else 1)
        self._next, self._after_heartbeat = packet.seq + 1, 0
        return max(lost, 0)


@dataclass
class _Pass:
    number: int
    feed: Feed
    started_at: int
    last_seq: int
    total: int | None
    present: set[int] = field(default_factory=set)
    total_held: bool = True

    def follows(self, first_seen: tuple[int, int], idle_since: int | None) -> bool:
        """Whether an instrument was in the loop before this pass began."""
        passes_begun, last_seq = first_seen
        if passes_begun < self.number and last_seq <= self.last_seq:
            return True
        return idle_since is not None and idle_since <= self.last_seq

    def precedes(self, other: "_Pass | None") -> bool:
        """Whether a pass on the other feed began no earlier."""
        return other is not None and other.number > self.number and other.last_seq >= self.last_seq


class Census:
    """Counts the instruments of one kind of loop, on feeds A and B together."""

    def __init__(self) -> None:
        self.whole: WholeLoop | None = None
        self._passes: deque[_Pass] = deque(maxlen=_MOST_PASSES)
        self._latest: dict[Feed, _Pass] = {}
        self._begun = 0
        self._first_seen: dict[int, tuple[int, int]] = {}
        """How many passes had begun by then, and the incremental packet reached."""

    def count(
        self,
        feed: Feed,
        position: Position,
        security_id: int,
        total: int | None,
        last_seq: int,
        idle_since: int | None,
    ) -> None:
        """`idle_since` is a packet after which the instrument cannot have joined the loop."""
        own = self._latest.get(feed)
        if position.started_at is not None and (
            own is None or own.started_at != position.started_at
        ):
            self._begun += 1
            own = self._latest[feed] = _Pass(
                self._begun, feed, position.started_at, last_seq, total
            )
            self._passes.append(own)
        if own is not None and total != own.total:
            own.total_held = False
        if security_id not in self._first_seen and len(self._first_seen) == MOST_INSTRUMENTS:
            return
        first_seen = self._first_seen.setdefault(security_id, (self._begun, last_seq))
        for each in reversed(self._passes):
            flawless = each is own and position.started_at is not None and each.total_held
            if flawless:
                each.present.add(security_id)
                if last_seq < each.last_seq:
                    each.last_seq = last_seq
            elif each.follows(first_seen, idle_since) and (each.feed == feed or each.precedes(own)):
                each.present.add(security_id)
            # A pass with a flaw is judged only once it is over, in case it names too many.
            if len(each.present) == each.total and (flawless or each.number < self._begun):
                self.whole = WholeLoop(frozenset(each.present), each.last_seq, each.started_at)
                while self._passes and self._passes[0].number <= each.number:
                    self._passes.popleft().present.clear()
                return
