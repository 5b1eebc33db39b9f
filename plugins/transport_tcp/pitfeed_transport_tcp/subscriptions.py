"""One session's subscriptions: which request to send next, and which books it keeps current."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from pitfeed import Interrupted, Notice, ProtocolError, Report, SessionStarted, SnapshotsEnded
from pitfeed_transport_tcp.scope import Scope

MAX_INSTRUMENTS = 1_000_000


class Topic(IntEnum):
    """The requests by template id, in the order that CME recommends."""

    SECURITY_LIST = 208
    SECURITY_STATUS = 209
    MARKET_DATA = 205


class RequestType(IntEnum):
    SNAPSHOT = 0
    SUBSCRIBE = 1
    UNSUBSCRIBE = 2


class Wanted(NamedTuple):
    subscribe: Scope
    snapshot: Scope = Scope()


class GatewayRequest(NamedTuple):
    topic: Topic
    type: RequestType
    scope: Scope

    def __str__(self) -> str:
        return f"{self.topic.name.replace('_', ' ')} {self.type.name} request".lower()


class Subscriptions:
    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._held = dict.fromkeys(Topic, Scope())
        self._asked: dict[tuple[Topic, RequestType], Scope] = {}
        """Since the wishes last changed, so that what was refused is not asked for again."""
        self._groups: dict[int, str | None] = {}
        """Each instrument seen. One known only from a snapshot has no group."""
        self._awaiting_snapshots = Scope()
        self._snapshot_only: set[int] = set()
        """Those in the event under way whose snapshot no updates will follow."""
        self._interrupted: set[int] = set()

    def want(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._asked.clear()

    def next_request(self) -> GatewayRequest | None:
        """Call it only when the one before has been answered."""
        subscribe, snapshot = self._wanted
        # Give up first: an instrument can be had alone only once its group has gone.
        for topic in reversed(Topic):
            if surplus := self._held[topic] - subscribe:
                return GatewayRequest(topic, RequestType.UNSUBSCRIBE, surplus.first_request())
        for kind, scope in ((RequestType.SUBSCRIBE, subscribe), (RequestType.SNAPSHOT, snapshot)):
            for topic in Topic:
                asked = self._asked.get((topic, kind), Scope())
                missing = scope - asked
                # Everything is asked for anew, since entitlements may have grown.
                if kind is RequestType.SUBSCRIBE and not missing.everything:
                    missing -= self._held[topic]
                if missing:
                    self._asked[topic, kind] = asked | missing.first_request()
                    return GatewayRequest(topic, kind, missing.first_request())
        return None

    def answered(self, request: GatewayRequest, granted: Scope) -> Iterator[Notice]:
        """Take note of an answer, and say what it means for the books."""
        topic, kind, scope = request
        yield from self.event_ended()
        if kind is RequestType.SUBSCRIBE:
            self._held[topic] |= granted
            if topic is Topic.MARKET_DATA:
                if scope.everything and not granted.everything:
                    self._awaiting_snapshots = Scope()
                self._awaiting_snapshots |= granted
                if resumed := self._within(granted, self._interrupted):
                    self._interrupted.difference_update(resumed)
                    yield SessionStarted(resumed)
        elif kind is RequestType.UNSUBSCRIBE:
            # Whatever the answer: a book wrongly called stale does no harm.
            yield from self._interrupt(self._give_up(topic, scope))
            groups = self._held[topic].groups.intersection(
                map(self._groups.get, scope.security_ids)
            )
            if groups and topic is Topic.MARKET_DATA:
                covering = Scope(groups=groups)
                yield Report(
                    "still_subscribed", f"updates go on for every instrument of {covering}"
                )

    def _give_up(self, topic: Topic, scope: Scope) -> tuple[int, ...]:
        """Returns the instruments whose updates have stopped."""
        before = self._held[topic]
        # CME does not say whether an instrument's own subscription outlives its group's, so
        # take it as gone. If it is still wanted, it is asked for again.
        members = {each for each, group in self._groups.items() if group in scope.groups}
        ungrouped = {each for each, group in self._groups.items() if group is None}
        doubtful = frozenset(members | ungrouped if scope.groups else ())
        after = self._held[topic] = before - scope - Scope(security_ids=doubtful)
        if topic is not Topic.MARKET_DATA:
            return ()
        self._awaiting_snapshots -= scope
        known = dict.fromkeys(before.security_ids) | self._groups
        return tuple(
            each
            for each, group in sorted(known.items())
            if (before.covers(each, group) or each in doubtful) and not after.covers(each, group)
        )

    def defined(self, security_id: int, group: str) -> bool:
        """Returns whether it has moved into or out of the subscribed groups."""
        held, earlier = self._held[Topic.MARKET_DATA], self._groups.get(security_id)
        self._remember(security_id, group)
        was_covered = held.covers(security_id, earlier)
        return earlier is not None and was_covered != held.covers(security_id, group)

    def deleted(self, security_id: int) -> None:
        self._groups.pop(security_id, None)

    def snapshot_seen(self, security_id: int) -> None:
        group = self._groups.get(security_id)
        self._remember(security_id, group)
        held = self._held[Topic.MARKET_DATA]
        # With no definition, it belongs to a group only if nothing else explains the snapshot.
        presumed = group is None and held.groups and not self._wanted.snapshot
        if not (presumed or held.covers(security_id, group)):
            self._snapshot_only.add(security_id)

    def event_ended(self) -> Iterator[Notice]:
        if self._snapshot_only:
            yield from self._interrupt(tuple(sorted(self._snapshot_only)))
            self._snapshot_only.clear()

    def responses_ended(self) -> Iterator[Notice]:
        """Every request has had its whole response."""
        awaiting, self._awaiting_snapshots = self._awaiting_snapshots, Scope()
        if ended := self._within(
            self._held[Topic.MARKET_DATA], self._within(awaiting, self._groups)
        ):
            yield SnapshotsEnded(ended)

    def _within(self, scope: Scope, security_ids: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted(i for i in security_ids if scope.covers(i, self._groups.get(i))))

    def _interrupt(self, security_ids: tuple[int, ...]) -> Iterator[Notice]:
        if security_ids:
            self._interrupted.update(security_ids)
            yield Interrupted(security_ids)

    def _remember(self, security_id: int, group: str | None) -> None:
        self._groups[security_id] = group
        if len(self._groups) > MAX_INSTRUMENTS:
            raise ProtocolError(f"the gateway named more than {MAX_INSTRUMENTS:,} instruments")
