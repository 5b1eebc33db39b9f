"""Follows a channel's conflated TCP sessions in a capture, as its client would have."""

from collections.abc import Callable, Iterable
from functools import cached_property

from pitfeed.capture.discovery.traffic import Endpoint
from pitfeed.capture.tcp.reassembly import BROKEN, RST, Break, Direction
from pitfeed.conflated.messages import NEGOTIATION_RESPONSE, REQUEST_ACK, REQUESTS
from pitfeed.conflated.session import ConflatedSession
from pitfeed.errors import ProtocolError
from pitfeed.feeds import Feed, Notice
from pitfeed.packets import Packets
from pitfeed.sbe import MESSAGE_HEADER, PACKET_HEADER, SESSION_SCHEMA_ID, Frame, Schemas

MAX_CONNECTIONS = 64

_SIGNS_OF_A_SESSION = frozenset({NEGOTIATION_RESPONSE, REQUEST_ACK, *REQUESTS})


class _Connection:
    def __init__(self, number: int) -> None:
        self.number = number
        self.from_server = Direction()
        self.from_client = Direction()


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

    @cached_property
    def _session(self) -> ConflatedSession:
        return ConflatedSession(self._schemas)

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
            self._note_sent(
                packets, connection, connection.from_client.add(seq, flags, data, ts), ts
            )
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
            _notify(packets, self._session.disconnected(), ts)
        self._followed = connection

    def _is_replaced(self, connection: _Connection) -> bool:
        return self._followed is not None and connection.number < self._followed.number

    def _follows(self, packets: Packets, connection: _Connection, frame: Frame, ts: int) -> bool:
        """A newer connection takes over once it is seen to hold a session."""
        if connection is not self._followed and not self._is_replaced(connection):
            is_data = frame.schema_id != SESSION_SCHEMA_ID
            if is_data or frame.template_id in _SIGNS_OF_A_SESSION:
                self._follow(packets, connection, ts)
        return connection is self._followed

    def _note_sent(
        self, packets: Packets, connection: _Connection, items: Iterable[bytes | Break], ts: int
    ) -> None:
        # A request that was not captured shows later, as an answer to nothing.
        for frame in (_frame(item) for item in items if isinstance(item, bytes)):
            if frame.schema_id == SESSION_SCHEMA_ID and self._follows(
                packets, connection, frame, ts
            ):
                _notify(packets, self._apply(self._session.sent, frame), ts)

    def _deliver(
        self, packets: Packets, connection: _Connection, items: Iterable[bytes | Break], ts: int
    ) -> None:
        for item in items:
            if isinstance(item, Break):
                self._warn(f"{BROKEN}: {item.reason}")
                if connection is self._followed:
                    _notify(packets, self._session.lost(), ts)
                continue
            frame = _frame(item)
            if self._follows(packets, connection, frame, ts):
                if frame.schema_id != SESSION_SCHEMA_ID:
                    packets.append(Feed.CONFLATED, item, ts)
                _notify(packets, self._apply(self._session.received, frame), ts)
            elif self._is_replaced(connection):
                if not self.passed_over:
                    self._warn("conflated TCP sessions overlap: only the newest is followed")
                self.passed_over += 1

    def _apply(self, rule: Callable[[Frame], list[Notice]], frame: Frame) -> list[Notice]:
        try:
            return rule(frame)
        except ProtocolError as error:
            self._warn(f"{BROKEN}: {error}")
            return self._session.lost()


def _frame(packet: bytes) -> Frame:
    seq, sending_time = PACKET_HEADER.unpack_from(packet)
    _, _, template_id, schema_id, _ = MESSAGE_HEADER.unpack_from(packet, PACKET_HEADER.size)
    return Frame(seq, sending_time, schema_id, template_id, packet[PACKET_HEADER.size :], True)


def _notify(packets: Packets, notices: list[Notice], ts: int) -> None:
    for notice in notices:
        packets.notify(notice, ts)
