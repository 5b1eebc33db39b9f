"""`pitfeed decode`."""

import json
import logging
import sys
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from pitfeed.capture.files import find_files
from pitfeed.capture.messages import read_packets
from pitfeed.cli import arguments
from pitfeed.errors import ProtocolError
from pitfeed.sbe import PACKET_HEADER, Message, Schemas, decode_message, readable_fields

log = logging.getLogger("pitfeed")

_MAX_SHOWN_FAULTS = 10


def command(
    captures: arguments.Captures,
    schema: arguments.Schema = None,
    raw: Annotated[
        bool,
        Option("--raw", help="Wire values: mantissas, and enums and bit sets as they are sent."),
    ] = False,
) -> None:
    """Print a line of JSON for each message of each MDP packet, in file order.

    Nothing is arbitrated, so a packet that came on both A and B is printed twice.
    """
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
