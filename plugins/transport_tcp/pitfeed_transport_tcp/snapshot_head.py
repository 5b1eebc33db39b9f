"""Reads whom a snapshot is for. Template 59 carries live updates too: a full decode is too slow."""

from pitfeed import InputError, ProtocolError
from pitfeed.sbe import MESSAGE_HEADER, Template

END_OF_EVENT = 0x80


class SnapshotHead:
    def __init__(self, template: Template) -> None:
        security_id, indicator = template.field("SecurityID"), template.field("MatchEventIndicator")
        if security_id is None or indicator is None:
            raise InputError(f"the schema's {template.name} is not a conflated TCP snapshot")
        start = MESSAGE_HEADER.size + security_id.offset
        self._security_id = slice(start, start + security_id.size)
        self._indicator = MESSAGE_HEADER.size + indicator.offset
        self._length = max(self._security_id.stop, self._indicator + 1)

    def read(self, message: bytes) -> tuple[int, bool]:
        """The instrument, and whether the message ends its event."""
        if len(message) < self._length:
            raise ProtocolError(f"a snapshot of {len(message)} bytes is cut short")
        security_id = int.from_bytes(message[self._security_id], "little", signed=True)
        return security_id, bool(message[self._indicator] & END_OF_EVENT)
