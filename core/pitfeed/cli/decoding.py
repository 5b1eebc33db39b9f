"""The work of `pitfeed decode`. It is often run once for each file, so it imports little."""

import json
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

from pitfeed.capture.files.paths import find_files
from pitfeed.capture.messages import read_packets
from pitfeed.errors import ProtocolError
from pitfeed.sbe import PACKET_HEADER, Message, Schemas, decode_message
from pitfeed.sbe.readable import readable_fields

log = logging.getLogger("pitfeed")

_MAX_SHOWN_FAULTS = 10


def decode_if_plain(arguments: list[str]) -> bool:
    """Importing Typer takes longer than decoding a small file, so a usual line does without it."""
    captures, schema, raw = [], None, False
    words = iter(arguments)
    for word in words:
        if word == "--raw":
            raw = True
        elif word == "--schema" and (path := next(words, None)):
            schema = Path(path)
        elif word == "-" or not word.startswith("-"):
            captures.append(word)
        else:
            return False
    if captures:
        decode(captures, schema, raw)
    return bool(captures)


def decode(captures: list[str], schema: Path | None, raw: bool) -> None:
    schemas = Schemas.load(schema) if schema else Schemas.builtin()
    encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
    unknown: set[tuple[int, int]] = set()
    malformed = 0
    for packets in read_packets(find_files(captures, log.warning), log.warning):
        lines = []
        for packet in packets:
            try:
                for seq, sending_time, message in _messages(schemas, packet):
                    line = {
                        "seq": seq,
                        "sending_time": sending_time,
                        "template": message.template_id,
                        "name": message.template.name if message.template else None,
                        "fields": message.fields if raw else readable_fields(message),
                    }
                    lines.append(encode(line) + "\n")
                    if message.template is None:
                        _name_unknown(message, unknown)
            except ProtocolError as error:
                malformed += 1
                if malformed <= _MAX_SHOWN_FAULTS:
                    log.warning(
                        "packet %d is malformed: %s", int.from_bytes(packet[:4], "little"), error
                    )
        sys.stdout.write("".join(lines))
        sys.stdout.flush()
    if malformed > _MAX_SHOWN_FAULTS:
        log.warning("%d packets in all are malformed", malformed)


def _messages(schemas: Schemas, packet: bytes) -> Iterator[tuple[int, int, Message]]:
    """One at a time, so that those before a damaged one are shown."""
    if len(packet) <= PACKET_HEADER.size:
        raise ProtocolError(f"its {len(packet)} bytes hold no message")
    seq, sending_time = PACKET_HEADER.unpack_from(packet)
    offset = PACKET_HEADER.size
    while offset < len(packet):
        message = decode_message(schemas, packet, offset)
        yield seq, sending_time, message
        offset += message.size


def _name_unknown(message: Message, named: set[tuple[int, int]]) -> None:
    key = message.schema_id, message.template_id
    if key not in named and len(named) < _MAX_SHOWN_FAULTS:
        named.add(key)
        log.warning("schema id %d, template %d is unknown: pass its XML file with --schema", *key)
