"""The simulated gateway's replies, in each form that CME's pages leave open."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pitfeed.sbe import Schemas, decode_message, encode_message
from pitfeed.simulator.exchange import Exchange
from pitfeed.simulator.gateway_filter import MARKET_DATA, SECURITY_LIST
from pitfeed.simulator.listing import Listing
from pitfeed.simulator.wire import END_OF_EVENT

Marks = Literal["last", "every", "none"]
"""Which instruments of a reply have the EndOfEvent bit."""


@dataclass
class Behaviour:
    """What CME does not specify, or nobody has seen. Change it at any time."""

    definition_marks: Marks = "last"
    status_marks: Marks = "last"
    snapshot_marks: Marks | None = None
    """By default the last for EBS, as its schema says, and every one for BrokerTec."""
    reply_gap_ns: int = 0
    """The time before each instrument of a reply. Updates go on meanwhile."""
    answers_overtake: bool = False
    """A request is answered while earlier replies are unfinished, and the replies mix."""
    empty_replies: frozenset[int] = frozenset()
    """Definition or status requests, by template id, that get an ack and nothing more."""
    group_statuses: bool = False
    """A status reply also has the status of each whole group, ahead of its instruments'."""
    acks_repeat_lists: bool = False
    """A full ack repeats the request's lists, as a real one does."""
    heartbeats: bool = True
    """False is a session that is never idle for long enough."""
    packet_per_message: bool = False
    numbers_run_on: bool = False
    """Packet numbers go on from the last connection's, as if they were reset only weekly."""


class Reply:
    """Each instrument is described as it is when its turn comes, and then leaves `withheld`."""

    def __init__(
        self,
        exchange: Exchange,
        behaviour: Behaviour,
        topic: int,
        security_ids: Iterable[int],
        withheld: set[int],
        now: int,
    ) -> None:
        self._exchange, self._behaviour, self._topic = exchange, behaviour, topic
        self._waiting = deque(security_ids)
        self._groups: set[str] = set()
        self._due = now + behaviour.reply_gap_ns
        self._withheld = withheld if topic == MARKET_DATA else set()

    @property
    def finished(self) -> bool:
        return not self._waiting

    def take_due(self, now: int) -> list[bytes]:
        messages: list[bytes] = []
        while self._waiting and now >= self._due:
            self._skip_silent()
            if self._waiting:
                listing = self._exchange.listings[self._waiting.popleft()]
                self._withheld.discard(listing.security_id)
                self._skip_silent()
                messages += self._describe(listing)
                self._due += self._behaviour.reply_gap_ns
        return messages

    def _skip_silent(self) -> None:
        while self._waiting and self._is_silent(self._exchange.listings.get(self._waiting[0])):
            self._withheld.discard(self._waiting.popleft())

    def _is_silent(self, listing: Listing | None) -> bool:
        if listing is None or listing.action == "delete":
            return True
        return self._topic == MARKET_DATA and not listing.active

    def _describe(self, listing: Listing) -> list[bytes]:
        exchange, behaviour = self._exchange, self._behaviour
        if self._topic == MARKET_DATA:
            usual: Marks = "last" if exchange.scenario.profile == "ebs" else "every"
            return exchange.tcp_snapshot(
                listing, self._indicator(behaviour.snapshot_marks or usual)
            )
        if self._topic == SECURITY_LIST:
            return [exchange.definition(listing, self._indicator(behaviour.definition_marks))]
        messages = [exchange.status(listing, self._indicator(behaviour.status_marks))]
        if behaviour.group_statuses and listing.group not in self._groups:
            self._groups.add(listing.group)
            status = decode_message(Schemas.builtin(), messages[0])
            assert status.template is not None
            indicator = END_OF_EVENT * (behaviour.status_marks == "every")
            fields = status.fields | {"SecurityID": None, "MatchEventIndicator": indicator}
            messages.insert(0, encode_message(status.template, fields))
        return messages

    def _indicator(self, marks: Marks) -> int:
        return END_OF_EVENT * (marks == "every" or (marks == "last" and self.finished))
