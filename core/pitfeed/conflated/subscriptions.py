"""What one session has subscribed to, and so which books the gateway keeps current."""

from collections.abc import Iterable, Iterator

from pitfeed.conflated.messages import TOP_ORDERS, Request, RequestType, Topic
from pitfeed.conflated.scope import EVERYTHING, Scope, covers, may_cover
from pitfeed.errors import ProtocolError
from pitfeed.feeds import Interrupted, Notice, Report, SessionStarted

MAX_INSTRUMENTS = 1_000_000


class Subscriptions:
    def __init__(self, *, all_known: bool) -> None:
        self.all_known = all_known
        """False if a capture lacks a request that was granted."""
        self.held = dict.fromkeys(Topic, Scope())
        self.granted = dict.fromkeys(Topic, Scope())
        """All that was ever granted, with updates or without."""
        self.groups: dict[int, str | None] = {}
        """Each instrument seen. One known only from a snapshot has no group."""
        self._deleted: set[int] = set()
        self._given_up = Scope()
        self._without_updates = Scope()
        """Market data that was fetched once, or given up."""
        self._presumed: set[int] = set()
        """Taken to be subscribed, since nothing else explains their snapshots."""
        self._interrupted: set[int] = set()
        self.had_snapshot: set[int] = set()
        self._may_have_updates: set[int] = set()
        """Interrupted, though the gateway may never have stopped sending them."""

    def grant(self, request: Request) -> Iterator[Notice]:
        topic, kind, scope = request
        self.granted[topic] = _bounded(self.granted[topic] | scope)
        if kind == RequestType.SUBSCRIBE:
            if topic is Topic.MARKET_DATA:
                yield from self._resume(self.within(scope, self._interrupted))
            self.held[topic] |= scope
        elif topic is Topic.MARKET_DATA:
            self.expect_no_updates(scope)

    def _resume(self, security_ids: tuple[int, ...]) -> Iterator[Notice]:
        self._interrupted.difference_update(security_ids)
        # The rest wait for a snapshot: an update that came first would not be to an empty book.
        unknown = set(security_ids) - self.had_snapshot - self._may_have_updates
        if maybe_idle := tuple(sorted(each for each in unknown if not self.is_held(each))):
            yield SessionStarted(maybe_idle)

    def expect_no_updates(self, scope: Scope) -> None:
        self._without_updates = _bounded(self._without_updates | scope)

    def doubt_all(self) -> None:
        """Any subscription may have ended, and any snapshot may come without updates."""
        self.held[Topic.MARKET_DATA], self._without_updates = Scope(), EVERYTHING
        self._presumed.clear()

    def knows_members(self, scope: Scope) -> bool:
        """Whether every subscribed instrument within it can be named."""
        if not (scope.everything or scope.groups):
            return True
        held = self.held[Topic.MARKET_DATA]
        groups = held if scope.everything else scope if held.everything else scope - (scope - held)
        unlisted = Scope(groups.everything, groups.groups) - self.granted[Topic.DEFINITIONS]
        return self.all_known and not unlisted

    def give_up(self, topic: Topic, scope: Scope, *, agreed: bool) -> Iterator[Notice]:
        """Whatever the gateway answered: a book wrongly called stale does no harm."""
        before = after = self.held[topic]
        if before.everything and scope.groups:
            members = frozenset(group for group in self.groups.values() if group is not None)
            after = Scope(False, before.groups | members, before.security_ids)
        # CME does not say whether an instrument's own subscription outlives its group's, so
        # take it as gone. A client that still wants it asks again.
        doubtful = frozenset(
            each
            for each, group in self.groups.items()
            if scope.groups and (group is None or group in scope.groups)
        )
        after = self.held[topic] = after - scope - Scope(security_ids=doubtful)
        if topic is not Topic.MARKET_DATA:
            return
        self.expect_no_updates(scope)
        self._given_up |= scope
        known = {*self.groups, *before.security_ids, *self._presumed}
        had_updates = {*self.within(before, known), *doubtful, *self._presumed}
        if not self.all_known:
            had_updates |= scope.security_ids
        named_here = {i for i in had_updates if may_cover(scope, i, self.groups.get(i))}
        stopped = named_here.difference(self.within(after, named_here))
        if not agreed:
            self._may_have_updates |= stopped
        elif scope.everything or scope.groups:
            named = self.granted[topic].security_ids
            self._may_have_updates |= {i for i in stopped if i in named or not self.groups.get(i)}
        yield from self.interrupt(stopped)
        if groups := after.groups.intersection(map(self.groups.get, scope.security_ids)):
            covering = Scope(groups=groups)
            yield Report("still_subscribed", f"updates go on for every instrument of {covering}")

    def define(self, security_id: int, group: str | None, *, unasked: bool) -> Iterator[Notice]:
        was_unknown = self.groups.get(security_id) is None
        self._remember(security_id, group)
        # An update may have made its book live while nobody knew that its group was given up.
        given_up = covers(self._given_up, security_id, group) and not self.is_held(security_id)
        # The id may have been used again out of sight, and its book is not the one left empty.
        reused = security_id in self._deleted and not (unasked and self.is_held(security_id))
        self._deleted.discard(security_id)
        if self.all_known and (reused or (was_unknown and given_up)):
            yield from self.interrupt({security_id} - self._interrupted)

    def forget(self, security_id: int) -> None:
        self._remember(security_id, None)
        del self.groups[security_id]
        self._deleted.add(security_id)
        self.had_snapshot.discard(security_id)
        self._presumed.discard(security_id)

    def crosses_subscription(self, security_id: int, group: str | None) -> bool:
        """Whether a move to this group takes it into or out of those that are subscribed."""
        now_held = covers(self.held[Topic.MARKET_DATA], security_id, group)
        return self.groups.get(security_id) is not None and self.is_held(security_id) != now_held

    def was_misjudged(self, security_id: int) -> bool:
        """Whether it was interrupted before its definition showed that it is subscribed."""
        return security_id in self._interrupted and self.is_held(security_id)

    def is_newcomer(self, security_id: int, group: str | None) -> bool:
        """Whether it is in a subscribed group whose definitions did not include it."""
        listed = covers(self.granted[Topic.DEFINITIONS], None, group)
        held = covers(self.held[Topic.MARKET_DATA], None, group)
        return listed and held and security_id not in self.groups

    def snapshot_seen(self, security_id: int, template_id: int) -> Iterator[Notice]:
        """A snapshot that no updates follow is out of date as soon as it is published."""
        group = self.groups.get(security_id)
        self._remember(security_id, group)
        if template_id != TOP_ORDERS:
            self.had_snapshot.add(security_id)
        if self.is_held(security_id):
            return
        if self.all_known and not may_cover(self.held[Topic.MARKET_DATA], security_id, group):
            subscribed = False
        elif template_id == TOP_ORDERS:  # An update, unless it goes with a snapshot of prices.
            subscribed = security_id not in self._interrupted
        else:
            fetched_once = may_cover(self._without_updates, security_id, group)
            subscribed = security_id in self._presumed or not fetched_once
        if subscribed:
            self._presumed.add(security_id)
        else:
            yield from self.interrupt({security_id})

    def is_held(self, security_id: int) -> bool:
        return covers(self.held[Topic.MARKET_DATA], security_id, self.groups.get(security_id))

    def has_updates(self, security_id: int) -> bool:
        is_current = security_id in self.groups and security_id not in self._interrupted
        return is_current and self.is_held(security_id)

    def within(self, scope: Scope, security_ids: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted(i for i in security_ids if covers(scope, i, self.groups.get(i))))

    def interrupt(self, security_ids: set[int]) -> Iterator[Notice]:
        if security_ids:
            self._interrupted |= security_ids
            self._presumed -= security_ids
            yield Interrupted(tuple(sorted(security_ids)))

    def _remember(self, security_id: int, group: str | None) -> None:
        if (
            len(self.groups) + len(self._deleted) >= MAX_INSTRUMENTS
            and security_id not in self.groups
        ):
            raise ProtocolError(f"the gateway named more than {MAX_INSTRUMENTS:,} instruments")
        self.groups[security_id] = group


def _bounded(scope: Scope) -> Scope:
    if len(scope.groups) + len(scope.security_ids) > MAX_INSTRUMENTS:
        raise ProtocolError(f"the requests named more than {MAX_INSTRUMENTS:,} instruments")
    return scope
