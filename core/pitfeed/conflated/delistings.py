"""Finds the instruments that earlier sessions listed and the present one does not."""

from collections.abc import Container, Iterator, Mapping

from pitfeed.conflated.replies import Reply
from pitfeed.conflated.scope import Scope, covers
from pitfeed.conflated.subscriptions import MAX_INSTRUMENTS
from pitfeed.errors import ProtocolError
from pitfeed.feeds import Delisted


class Delistings:
    def __init__(self) -> None:
        self.announced: set[int] = set()
        """In the present session."""
        self._unconfirmed: dict[int, str] = {}
        """The groups of the instruments that earlier sessions defined and this one has not."""

    def end_session(self, groups: Mapping[int, str | None]) -> None:
        self._unconfirmed |= {each: group for each, group in groups.items() if group is not None}
        self.announced.clear()

    def defined(self, security_id: int) -> None:
        if self._unconfirmed.pop(security_id, None) is None and (
            len(self._unconfirmed) > MAX_INSTRUMENTS
        ):
            raise ProtocolError(f"earlier sessions named more than {MAX_INSTRUMENTS:,} instruments")

    def list_ended(self, reply: Reply, seen: Container[int]) -> Iterator[Delisted]:
        # An empty list has no mark, and may come from a gateway that has loaded nothing yet.
        if not reply.groups:
            return
        scope = reply.request.scope
        if scope.everything:  # A group that is missing whole may only have lost its entitlement.
            scope = Scope(groups=frozenset(each for each in reply.groups if each is not None))
        missing = [i for i, group in self._unconfirmed.items() if covers(scope, i, group)]
        if gone := sorted(each for each in missing if each not in seen):
            for security_id in gone:
                del self._unconfirmed[security_id]
            self.announced.update(gone)
            yield Delisted(tuple(gone))
