"""Rewrites messages as a schema that the receiver does not have would send them."""

import struct
from random import Random

from pitfeed.sbe import CORE_SCHEMA_ID, Schemas
from pitfeed.simulator.network import Network
from pitfeed.simulator.scenario import Scenario
from pitfeed.simulator.wire import HEADER, MAX_MESSAGE, VERSION

UNKNOWN_TEMPLATE = 98
HARMLESS_TEMPLATE = 99

# Levels and orders, as updates and as snapshots.
_BOOK_TEMPLATES = (46, 47, 59, 64, 52, 53, 69)
_LENGTH = struct.Struct("<H")
_NEW_FIELDS = b"\xa5" * 8
_NEW_GROUP = _LENGTH.pack(len(_NEW_FIELDS)) + b"\1" + _NEW_FIELDS


def _message(block_length: int, template_id: int, body: bytes) -> bytes:
    size = HEADER.size + len(body)
    return HEADER.pack(size, block_length, template_id, CORE_SCHEMA_ID, VERSION + 1) + body


_HARMLESS = _message(len(_NEW_FIELDS), HARMLESS_TEMPLATE, _NEW_FIELDS)


class NewerSchema:
    def __init__(self, scenario: Scenario, network: Network, feed_name: str) -> None:
        self._faults = faults = scenario.faults
        self._network = network
        self._random = Random(f"{scenario.seed}/{scenario.channel}/{feed_name}/schema").random
        self._used = any(
            (faults.unknown_messages, faults.new_templates, faults.extra_messages, faults.padding)
        )

    def rewrite(self, message: bytes) -> tuple[bytes, bool]:
        """One or two messages that fit in a packet, and whether its template is now unknown."""
        if not self._used or not self._network.faults_on:
            return message, False
        faults, random = self._faults, self._random
        if random() < faults.padding and len(padded := _pad(message)) <= MAX_MESSAGE:
            message = padded
        _, block_length, template_id, _, _ = HEADER.unpack_from(message)
        packet = self._network.packet + 1
        replaced = any(first <= packet <= last for first, last in faults.new_templates)
        unknown = (
            replaced and template_id in _BOOK_TEMPLATES
        ) or random() < faults.unknown_messages
        if unknown:
            message = _message(block_length, UNKNOWN_TEMPLATE, message[HEADER.size :])
        if random() < faults.extra_messages and len(message) + len(_HARMLESS) <= MAX_MESSAGE:
            message = _HARMLESS + message if random() < 0.5 else message + _HARMLESS
        return message, unknown


def _pad(message: bytes) -> bytes:
    """With more fields in the root and in every entry, and one more group."""
    _, root_length, template_id, schema_id, _ = HEADER.unpack_from(message)
    template = Schemas.builtin().template(schema_id, template_id)
    assert template is not None
    at = HEADER.size + root_length
    body = message[HEADER.size : at] + _NEW_FIELDS
    for group in template.groups:
        (length,) = _LENGTH.unpack_from(message, at)
        start = at + group.count_offset + 1
        body += _LENGTH.pack(length + len(_NEW_FIELDS)) + message[at + _LENGTH.size : start]
        at = start + length * message[start - 1]
        for entry in range(start, at, length):
            body += message[entry : entry + length] + _NEW_FIELDS
    return _message(root_length + len(_NEW_FIELDS), template_id, body + _NEW_GROUP)
