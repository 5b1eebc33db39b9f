"""The encoder: raw values, as the decoder gives them, to the bytes of any schema version."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping
from typing import Any

from pitfeed.sbe.layout import MESSAGE_HEADER, PACKET_HEADER, Template
from pitfeed.sbe.plan import plan

MAX_MESSAGE_SIZE = 0xFFFF


def encode_message(
    template: Template, fields: Mapping[str, Any], version: int | None = None
) -> bytes:
    """One message, from its MsgSize on. `version` defaults to the template's newest.

    A missing field is null if it can be, and otherwise zero or empty; a missing group is empty.
    Constants and whatever is newer than `version` are left out. An unknown name, or a value
    that does not fit, is a `ValueError`.
    """
    if version is None:
        version = template.version
    root, groups = plan(template, version)
    pieces = [root.write(fields)]
    for name, header, entry in groups:
        if header is not None:
            entries = fields.get(name) or ()
            try:
                pieces.append(header.pack(entry.block_length, len(entries)))
            except struct.error:
                raise ValueError(f"{template.name}.{name} has too many entries") from None
            pieces += map(entry.write, entries)
    body = b"".join(pieces)
    size = MESSAGE_HEADER.size + len(body)
    if size > MAX_MESSAGE_SIZE:
        raise ValueError(f"{template.name} would take {size} bytes; MsgSize ends at 65535")
    head = MESSAGE_HEADER.pack(size, root.block_length, template.id, template.schema_id, version)
    return head + body


def encode_packet(seq: int, sending_time: int, messages: Iterable[bytes]) -> bytes:
    return PACKET_HEADER.pack(seq, sending_time) + b"".join(messages)
