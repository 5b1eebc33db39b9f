"""Decides when the reply to a request is over.

A reply has no count, and an instrument with no activity gets no snapshot. CME says that the last
definition, status or EBS snapshot has the EndOfEvent bit, here called the mark. But a message that
nobody asked for has it too, and so might every message of a reply. So marks are believed only once
the session has shown a reply that goes on to another instrument without one.

A reply is over:

- at a believed mark on an EBS snapshot, which never comes unasked;
- at the answer to a later request, if its last definition or status had a believed mark;
- whatever the marks, when it has been quiet for a while and the gateway then shows that it has
  moved on, with a heartbeat or with the answer to a later request.

Updates prove nothing, since they may come in the middle of a reply. Times are the gateway's
SendingTime, so a slow reader and a capture come to the same result.
"""

from dataclasses import dataclass, field

from pitfeed.conflated.messages import (
    BROKERTEC_SNAPSHOT,
    EBS_SNAPSHOT,
    STATUS,
    TOP_ORDERS,
    Part,
    Request,
    Topic,
)
from pitfeed.conflated.scope import may_cover
from pitfeed.errors import ProtocolError

_SECOND = 10**9
QUIET_BEFORE_HEARTBEAT_NS = _SECOND
QUIET_BEFORE_ANSWER_NS = 5 * _SECOND
QUIET_IN_DOUBT_NS = 30 * _SECOND
"""When there is reason to expect more."""
RECENT_NS = 5 * _SECOND
"""A reply keeps each message's original time, so one as recent as this may have come unasked."""
MAX_OPEN = 4096
MAX_PARTS = 2_000_000


@dataclass(eq=False)
class Reply:
    request: Request
    """With the scope that was granted."""
    began_at: int
    grew_at: int
    seen: set[tuple[int, int | str | None]] = field(default_factory=set)
    groups: set[str | None] = field(default_factory=set)
    """Those of the parts that were not recent."""
    last: Part | None = None
    """The latest part, if it can belong to no other reply."""
    lacks_mark: bool = False
    """Its latest part has none, and CME says that its last part will."""
    answered_since: bool = False
    readable: bool = True
    """False if a message of an unknown template may have been part of it."""
    ended: bool = False
    members: set[int] = field(default_factory=set)
    """The instruments that a subscription to market data is known to cover."""
    followers: list["Reply"] = field(default_factory=list)
    """Those to market data subscriptions that began before this list of definitions was over."""

    def is_recent(self, part: Part) -> bool:
        return part.changed_at > max(self.began_at - RECENT_NS, 0)


class Replies:
    """Those of one session that are not known to be over."""

    def __init__(self) -> None:
        self.open: list[Reply] = []
        self._marks_believed: dict[Topic, bool] = {}
        self._in_order = True

    def begin(self, request: Request, now: int) -> Reply:
        if len(self.open) == MAX_OPEN:
            raise ProtocolError(f"more than {MAX_OPEN:,} replies are unfinished")
        self.open.append(Reply(request, now, now))
        return self.open[-1]

    def owners(self, part: Part) -> list[Reply]:
        """The replies that it could belong to."""
        return [
            reply
            for reply in self.open
            if reply.request.topic is part.topic
            and may_cover(reply.request.scope, part.security_id, part.group)
        ]

    def add(self, part: Part, owners: list[Reply], now: int) -> bool:
        """Returns whether it is surely part of one. A repeat is an update."""
        key, surely = (part.template_id, _subject(part)), False
        for reply in owners:
            first = key not in reply.seen
            if first:
                if len(reply.seen) == MAX_PARTS:
                    raise ProtocolError(f"a reply has more than {MAX_PARTS:,} messages")
                reply.seen.add(key)
                reply.grew_at = now
                after_prices = (BROKERTEC_SNAPSHOT, part.security_id) in reply.seen
                is_orders = part.template_id == TOP_ORDERS
                surely |= after_prices if is_orders else not reply.is_recent(part)
            if part.template_id == TOP_ORDERS or reply.is_recent(part):
                continue
            reply.groups.add(part.group)
            reply.lacks_mark = not (part.marked or part.template_id in (STATUS, BROKERTEC_SNAPSHOT))
            if len(owners) > 1:
                reply.last = None
                continue
            if first and reply.answered_since and part.template_id != STATUS:
                self._in_order = False
            self._learn_marks(reply.last, part)
            reply.last = part
        return surely

    def distrust_marks(self) -> None:
        self._marks_believed = dict.fromkeys(Topic, False)

    def ended_by_mark(self, part: Part, owners: list[Reply]) -> list[Reply]:
        is_last = part.template_id == EBS_SNAPSHOT and len(owners) == 1
        return self._close([reply for reply in owners if is_last and self._is_marked(reply)])

    def ended_by_heartbeat(self, now: int) -> list[Reply]:
        return self._close([r for r in self.open if self._is_quiet(r, now, at_heartbeat=True)])

    def ended_by_answer(self, now: int) -> list[Reply]:
        for reply in self.open:
            reply.answered_since = True
        return self._close(
            [
                reply
                for reply in self.open
                if self._is_quiet(reply, now, at_heartbeat=False)
                or (reply.request.topic is not Topic.MARKET_DATA and self._is_marked(reply))
            ]
        )

    def _is_quiet(self, reply: Reply, now: int, *, at_heartbeat: bool) -> bool:
        if reply.lacks_mark:
            needed = QUIET_IN_DOUBT_NS
        elif at_heartbeat:
            needed = QUIET_BEFORE_HEARTBEAT_NS
        # The first part may take longest, and an answer that overtakes a reply says little.
        elif reply.groups and self._in_order:
            needed = QUIET_BEFORE_ANSWER_NS
        else:
            needed = QUIET_IN_DOUBT_NS
        return now - reply.grew_at >= needed

    def _learn_marks(self, before: Part | None, part: Part) -> None:
        if before is None:
            return
        if before.marked:
            self._marks_believed[part.topic] = False
        elif _subject(before) != _subject(part):
            self._marks_believed.setdefault(part.topic, True)

    def _is_marked(self, reply: Reply) -> bool:
        last = reply.last
        return last is not None and last.marked and self._marks_believed.get(last.topic, False)

    def _close(self, ended: list[Reply]) -> list[Reply]:
        for reply in ended:
            self.open.remove(reply)
            reply.ended = True
        return ended


def _subject(part: Part) -> int | str | None:
    return part.group if part.security_id is None else part.security_id
