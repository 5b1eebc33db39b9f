"""Follows a channel's conflated TCP sessions in a capture, as its client would have."""

from collections.abc import Callable, Iterable
from typing import Any

from pitfeed.capture.discovery.traffic import DEFINITIONS, Endpoint, template_of
from pitfeed.capture.tcp.reassembly import BROKEN, RST, Break, Direction
from pitfeed.errors import ProtocolError
from pitfeed.feeds import Feed, Interrupted, SessionStarted
from pitfeed.packets import Packets
from pitfeed.sbe import PACKET_HEADER, SESSION_SCHEMA_ID, Schemas, decode_message

MAX_CONNECTIONS = 64

_NEGOTIATED, _TERMINATE, _ACK = 202, 203, 206
_MARKET_DATA_REQUEST = 205
_REQUESTS = _MARKET_DATA_REQUEST, 208, 209
_SNAPSHOTS = 59, 61, 68
_ONCE, _UPDATES = 0, 1  # SubscriptionReqType; the third unsubscribes.
_MAX_REQUESTS = 4096


class _Connection:
    def __init__(self, number: int) -> None:
        self.number = number
        self.from_server = Direction()
        self.from_client = Direction()
        self.requests: dict[bytes, bytes] = {}
        """Not yet acknowledged, by MDReqID."""
        self.asked_once = False
        self.subscribed: set[int | str | None] = set()
        """Security ids and groups, or None for everything."""


class Conversations:
    """Books come from one session at a time: the newest."""

    def __init__(self, schemas: Schemas, warn: Callable[[str], object]) -> None:
        self.passed_over = 0
        """Messages of sessions that a newer one has replaced."""
        self._schemas = schemas
        self._warn = warn
        self._connections: dict[tuple[Endpoint, Endpoint], _Connection] = {}
        self._opened = 0
        self._followed: _Connection | None = None
        self._groups: dict[int, str] = {}

    def add(
        self,
        packets: Packets,
        from_server: bool,
        source: Endpoint,
        destination: Endpoint,
        seq: int,
        flags: int,
        data: bytes,
        ts: int,
    ) -> None:
        key = (source, destination) if from_server else (destination, source)
        connection = self._connections.pop(key, None)
        if connection is None or (
            connection.from_server if from_server else connection.from_client
        ).is_reopened_by(seq, flags):
            if connection:
                self._end(packets, connection, ts)
            self._opened += 1
            connection = _Connection(self._opened)
        self._connections[key] = connection  # The one that has been quiet longest stays first.
        if len(self._connections) > MAX_CONNECTIONS:
            self._end(packets, self._connections.pop(next(iter(self._connections))), ts)

        if from_server:
            self._deliver(packets, connection, connection.from_server.add(seq, flags, data, ts), ts)
        else:
            for item in connection.from_client.add(seq, flags, data, ts):
                self._note_request(connection, item)
        if connection.from_server.closed or flags & RST:
            self._end(packets, connection, ts)

    def finish(self, packets: Packets, ts: int) -> None:
        for connection in self._connections.values():
            self._deliver(packets, connection, connection.from_server.flush(), ts)

    def _end(self, packets: Packets, connection: _Connection, ts: int) -> None:
        self._deliver(packets, connection, connection.from_server.flush(), ts)
        if connection is self._followed:
            self._follow(packets, None, ts)

    def _follow(self, packets: Packets, connection: _Connection | None, ts: int) -> None:
        if self._followed:
            packets.notify(Interrupted(), ts)
        self._followed = connection

    def _note_request(self, connection: _Connection, item: bytes | Break) -> None:
        if isinstance(item, bytes) and template_of(item) in _REQUESTS:
            if len(connection.requests) == _MAX_REQUESTS:
                connection.requests.clear()
            connection.requests[item[22:26]] = item

    def _deliver(
        self, packets: Packets, connection: _Connection, items: Iterable[bytes | Break], ts: int
    ) -> None:
        for item in items:
            if isinstance(item, Break):
                self._warn(f"{BROKEN}: {item.reason}")
                if connection is self._followed:
                    packets.notify(Interrupted(), ts)
                continue
            template, session = template_of(item), item[18] == SESSION_SCHEMA_ID
            if connection is not self._followed:
                older = self._followed is not None and connection.number < self._followed.number
                if older or (session and template not in (_NEGOTIATED, _ACK)):
                    if older and not self.passed_over:
                        self._warn("conflated TCP sessions overlap: only the newest is followed")
                    self.passed_over += older
                    continue
                self._follow(packets, connection, ts)
            if not session:
                packets.append(Feed.CONFLATED, item, ts)
            try:
                self._act(packets, connection, template, item, ts)
            except ProtocolError as error:
                # The engine counts and reports damaged market data itself.
                if session:
                    self._warn(f"a conflated TCP session message is damaged: {error}")
                    packets.notify(Interrupted(), ts)

    def _act(
        self, packets: Packets, connection: _Connection, template: int, packet: bytes, ts: int
    ) -> None:
        if template == _NEGOTIATED:
            packets.notify(SessionStarted(), ts)
        elif template == _TERMINATE:
            self._follow(packets, None, ts)
        if template not in (_ACK, *_SNAPSHOTS, *DEFINITIONS):
            return
        fields = decode_message(self._schemas, packet, PACKET_HEADER.size).fields
        if not fields:
            return
        if template in DEFINITIONS:
            self._groups[fields["SecurityID"]] = fields["SecurityGroup"]
        elif template in _SNAPSHOTS:
            # A snapshot that no updates follow is out of date at once.
            security_id = fields["SecurityID"]
            scopes = {None, security_id, self._groups.get(security_id)}
            if connection.asked_once and not scopes & connection.subscribed:
                packets.notify(Interrupted((security_id,)), ts)
        else:
            request = connection.requests.pop(packet[22:26], None)
            if request and template_of(request) != _MARKET_DATA_REQUEST:
                return
            # A full acknowledgement need not repeat what was asked for.
            if request and not fields["NoRelatedSym"] and not fields["NoSecurityGroups"]:
                fields = decode_message(self._schemas, request, PACKET_HEADER.size).fields or fields
            self._acknowledged(packets, connection, fields, ts)

    def _acknowledged(
        self, packets: Packets, connection: _Connection, request: dict[str, Any], ts: int
    ) -> None:
        ids = tuple(entry["SecurityID"] for entry in request["NoRelatedSym"])
        groups = {entry["SecurityGroup"] for entry in request["NoSecurityGroups"]}
        scopes = {*ids, *groups} or {None}
        if request["SubscriptionReqType"] == _ONCE:
            connection.asked_once = True
        elif request["SubscriptionReqType"] == _UPDATES:
            connection.subscribed |= scopes
        else:
            connection.subscribed = (
                set() if None in scopes else connection.subscribed - {None, *scopes}
            )
            packets.notify(Interrupted(ids if ids and not groups else None), ts)
