"""Reads the little that the session's rules need from a request or a data message."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from pitfeed.conflated.scope import EVERYTHING, Scope
from pitfeed.errors import InputError, ProtocolError
from pitfeed.sbe import CORE_SCHEMA_ID, MESSAGE_HEADER, Frame, Schemas, decode_message

NEGOTIATION_RESPONSE, TERMINATE, REQUEST_ACK, REQUEST_REJECT = 202, 203, 206, 207
HEARTBEAT, STATUS, TOP_ORDERS, BROKERTEC_SNAPSHOT, EBS_SNAPSHOT = 12, 30, 59, 61, 68
SNAPSHOTS = TOP_ORDERS, BROKERTEC_SNAPSHOT, EBS_SNAPSHOT
_END_OF_EVENT = 0x80


class Topic(IntEnum):
    """What a request asks for, by its template id."""

    DEFINITIONS = 208
    STATUSES = 209
    MARKET_DATA = 205


class RequestType(IntEnum):
    SNAPSHOT = 0
    SUBSCRIBE = 1
    UNSUBSCRIBE = 2


REQUESTS = frozenset(Topic)


class Request(NamedTuple):
    topic: Topic
    type: int
    scope: Scope

    @classmethod
    def read(cls, template_id: int, fields: Mapping[str, Any]) -> "Request":
        listed = Scope.listed(fields)
        # The gateway ignores instruments that are named beside groups.
        scope = Scope(groups=listed.groups) or listed or EVERYTHING
        return cls(Topic(template_id), fields["SubscriptionReqType"], scope)


class Part(NamedTuple):
    """A message of a kind that replies are made of. It may also have come unasked."""

    topic: Topic
    template_id: int
    security_id: int | None
    """None in the status of a whole group."""
    group: str | None
    marked: bool
    """It has the EndOfEvent bit."""
    changed_at: int = 0
    """When a definition or a status was first sent."""
    action: str | None = None
    """A definition's SecurityUpdateAction: add, modify or delete, as A, M or D."""


class MessageReader:
    def __init__(self, schemas: Schemas) -> None:
        self._schemas = schemas
        templates = [each for each in schemas if each.schema_id == CORE_SCHEMA_ID]
        self.known = frozenset(each.id for each in templates)
        self._definitions = frozenset(
            t.id for t in templates if t.field("SecurityUpdateAction") and t.field("SecurityGroup")
        )
        self._indicator_at: dict[int, int] = {}
        self._security_id_at: dict[int, slice] = {}
        for template in templates:
            if indicator := template.field("MatchEventIndicator"):
                self._indicator_at[template.id] = MESSAGE_HEADER.size + indicator.offset
            if template.id in SNAPSHOTS:
                if not (indicator and (field := template.field("SecurityID"))):
                    raise InputError(f"the schema's {template.name} is no conflated TCP snapshot")
                start = MESSAGE_HEADER.size + field.offset
                self._security_id_at[template.id] = slice(start, start + field.size)

    def ends_event(self, frame: Frame) -> bool:
        at = self._indicator_at.get(frame.template_id, len(frame.message))
        if at < len(frame.message):
            return bool(frame.message[at] & _END_OF_EVENT)
        return frame.template_id == HEARTBEAT

    def part(self, frame: Frame, marked: bool, groups: Mapping[int, str | None]) -> Part | None:
        template_id = frame.template_id
        # BrokerTec's updates of orders are snapshots too, so a full decode would be too slow.
        if at := self._security_id_at.get(template_id):
            if len(frame.message) < at.stop:
                raise ProtocolError(f"a snapshot of {len(frame.message)} bytes is cut short")
            security_id = int.from_bytes(frame.message[at], "little", signed=True)
            group = groups.get(security_id)
            return Part(Topic.MARKET_DATA, template_id, security_id, group, marked)
        if template_id != STATUS and template_id not in self._definitions:
            return None
        fields = decode_message(self._schemas, frame.message).fields
        security_id, group = fields["SecurityID"], fields["SecurityGroup"]
        if template_id == STATUS:
            group, time = group or groups.get(security_id), fields["TransactTime"]
            return Part(Topic.STATUSES, template_id, security_id, group, marked, time)
        time, action = fields["LastUpdateTime"], fields["SecurityUpdateAction"]
        return Part(Topic.DEFINITIONS, template_id, security_id, group, marked, time, action)
