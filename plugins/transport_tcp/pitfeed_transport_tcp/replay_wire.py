"""TCP replay on the wire: FIX text to the server, and length-prefixed SBE packets back."""

from collections.abc import Iterator
from enum import Enum, IntEnum, auto
from typing import Annotated, NamedTuple

import msgspec

from pitfeed import ProtocolError
from pitfeed.sbe import CORE_SCHEMA_ID, MESSAGE_HEADER, PACKET_HEADER

_BODY = PACKET_HEADER.size + MESSAGE_HEADER.size
_TEXT_LENGTH = 180
TemplateId = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]


class Tag(IntEnum):
    MSG_TYPE = 35
    MD_REQ_ID = 262
    USERNAME = 553
    PASSWORD = 554
    APPL_ID = 1180
    APPL_BEG_SEQ_NUM = 1182
    APPL_END_SEQ_NUM = 1183


def fix_message(*fields: tuple[Tag, object]) -> bytes:
    """Of the usual header it has only BodyLength and MsgType: there is no BeginString."""
    body = "".join(f"{tag}={value}\x01" for tag, value in fields).encode()
    text = b"9=%d\x01%s" % (len(body), body)
    return b"%s10=%03d\x01" % (text, sum(text) % 256)


class AdminTemplates(msgspec.Struct, frozen=True):
    """The template ids of the Global TCP Recovery schema."""

    logon: TemplateId = 408
    logout: TemplateId = 409
    heartbeat: TemplateId = 410


class Kind(Enum):
    LOGON = auto()
    LOGOUT = auto()
    HEARTBEAT = auto()
    """The connection's own."""
    CORE_HEARTBEAT = auto()
    """Either the connection's own, or a replayed one, which takes a packet number."""
    DATA = auto()


class Reply(NamedTuple):
    kind: Kind
    seq: int
    sending_time: int
    packet: bytes

    @property
    def text(self) -> str:
        """A logout's reason."""
        return self.packet[_BODY : _BODY + _TEXT_LENGTH].partition(b"\0")[0].decode("latin-1")


_CORE_KINDS = {15: Kind.LOGON, 16: Kind.LOGOUT, 12: Kind.CORE_HEARTBEAT}


class ReplyReader:
    """Splits the server's bytes into packets. It holds back at most 64 KiB."""

    def __init__(self, admin: AdminTemplates) -> None:
        self._buffer = bytearray()
        self._admin_kinds = {
            admin.logon: Kind.LOGON,
            admin.logout: Kind.LOGOUT,
            admin.heartbeat: Kind.HEARTBEAT,
        }

    def feed(self, data: bytes) -> Iterator[Reply]:
        self._buffer += data
        return iter(self._next, None)

    def _next(self) -> Reply | None:
        buffer = self._buffer
        end = 2 + int.from_bytes(buffer[:2], "little")
        if len(buffer) < end:
            return None
        packet = bytes(buffer[2:end])
        del buffer[:end]
        kind = self._kind(packet)
        seq, sending_time = PACKET_HEADER.unpack_from(packet)
        return Reply(kind, seq, sending_time, packet)

    def _kind(self, packet: bytes) -> Kind:
        headers = list(_message_headers(packet))
        if not headers:
            raise ProtocolError("a packet holds no message")
        _, _, template_id, schema_id, _ = headers[0]
        if schema_id == CORE_SCHEMA_ID:
            return _CORE_KINDS.get(template_id, Kind.DATA) if len(headers) == 1 else Kind.DATA
        kind = self._admin_kinds.get(template_id)
        if kind is None:
            raise ProtocolError(f"template {template_id} of schema {schema_id} is not known")
        return kind


def _message_headers(packet: bytes) -> Iterator[tuple[int, ...]]:
    at = PACKET_HEADER.size
    while at < len(packet):
        if at + MESSAGE_HEADER.size > len(packet):
            raise ProtocolError("a packet ends inside a message header")
        header = size, block_length, *_ = MESSAGE_HEADER.unpack_from(packet, at)
        if not MESSAGE_HEADER.size + block_length <= size <= len(packet) - at:
            raise ProtocolError("a MsgSize does not fit its packet")
        yield header
        at += size
