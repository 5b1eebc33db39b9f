"""Cuts an exchange event down to what one conflated TCP session has subscribed to."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pitfeed.sbe import Schemas, Template, decode_message, encode_message
from pitfeed.simulator.wire import END_OF_EVENT

SECURITY_LIST, SECURITY_STATUS, MARKET_DATA = 208, 209, 205

_STATUS = 30
_TRADE_SUMMARIES = 48, 65

Fields = dict[str, Any]
Wants = Callable[[int, int | None, str | None], bool]
"""Takes the topic, then an instrument's id or a whole group's name."""


class _Part(NamedTuple):
    template: Template
    fields: Fields
    fill_owners: list[int]
    """The instrument of each order entry of a trade summary."""


class Event:
    """Decoded once, and then filtered for each session."""

    def __init__(self, messages: Iterable[bytes]) -> None:
        self._parts: list[_Part] = []
        unfilled: deque[int] = deque()
        for encoded in messages:
            message = decode_message(Schemas.builtin(), encoded)
            assert message.template is not None
            is_trade = message.template_id in _TRADE_SUMMARIES
            for entry in message.fields.get("NoMDEntries", ()):
                if "RptSeq" in entry:
                    entry["RptSeq"] = 0
                if is_trade:
                    unfilled += [entry["SecurityID"]] * entry["NumberOfOrders"]
            # Fills may follow their trade in a later message.
            fills = message.fields["NoOrderIDEntries"] if is_trade else ()
            owners = [unfilled.popleft() for _ in fills]
            self._parts.append(_Part(message.template, message.fields, owners))

    def filtered(self, wants: Wants) -> list[bytes]:
        kept: list[tuple[Template, Fields]] = []
        for part in self._parts:
            if (fields := _filter(part, wants)) is not None:
                kept.append((part.template, fields))
            elif kept and kept[-1][0] is part.template:
                kept[-1][1]["MatchEventIndicator"] |= part.fields["MatchEventIndicator"]
        if kept:
            kept[-1][1]["MatchEventIndicator"] |= END_OF_EVENT
        return [encode_message(template, fields) for template, fields in kept]


def _filter(part: _Part, wants: Wants) -> Fields | None:
    template, fields = part.template, part.fields.copy()
    if "SecurityID" in fields:
        topic = SECURITY_LIST if "SecurityUpdateAction" in fields else MARKET_DATA
        topic = SECURITY_STATUS if template.id == _STATUS else topic
        return fields if wants(topic, fields["SecurityID"], fields.get("SecurityGroup")) else None
    group = template.groups[0]
    if not group.field("SecurityID"):  # A channel reset concerns every subscriber.
        return fields if wants(MARKET_DATA, None, None) else None
    entries = [each for each in fields[group.name] if wants(MARKET_DATA, each["SecurityID"], None)]
    fields[group.name] = entries
    owned = zip(fields.get("NoOrderIDEntries", ()), part.fill_owners, strict=False)
    fills = [fill for fill, owner in owned if wants(MARKET_DATA, owner, None)]
    if "NoOrderIDEntries" in fields:
        fields["NoOrderIDEntries"] = fills
    return fields if entries or fills else None
