"""Where a user may ask a player to go."""

import re
from decimal import Decimal

from pitfeed.errors import InputError
from pitfeed.times import to_nanoseconds
from pitfeed.watch.player import Player
from pitfeed.watch.style import day

EXAMPLES = "a packet (1500 or 310/1500) or a UTC time (14:30:01.5, 2025-01-06T14:30Z, +5s, -20ms)"
_UNITS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}


def go_to(player: Player, place: str, channel: int | None) -> None:
    """A bare packet number is of `channel` or, without that, of the only one."""
    place = place.strip()
    if packet := re.fullmatch(r"(?:([0-9]{1,5})/)?([0-9]{1,10})", place):
        channels = list(player.report())
        channel = int(packet[1]) if packet[1] else channels[0] if len(channels) == 1 else channel
        if channel is None or channel not in channels:
            among = ", ".join(map(str, channels))
            raise InputError(f"write the packet as CHANNEL/{packet[2]}, with one of {among}")
        player.go_to_packet(channel, int(packet[2]))
    elif span := re.fullmatch(rf"([+-][0-9]{{1,12}}(?:\.[0-9]+)?) ?({'|'.join(_UNITS)})", place):
        player.go_to_time(player.time + int(Decimal(span[1]) * _UNITS[span[2]]))
    else:
        if re.match(r"[0-9]{1,2}:", place):
            place = f"{day(player.time)}T{'0' * (place[1] == ':')}{place}"
        try:
            time = to_nanoseconds(place)
        except InputError:
            raise InputError(f"give {EXAMPLES}") from None
        player.go_to_time(time)
