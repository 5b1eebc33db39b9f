"""Points in time as people give them."""

import re
from datetime import UTC, date, datetime, timedelta

from pitfeed.errors import InputError

Time = int | str | date
"""Nanoseconds since the Unix epoch, ISO 8601 text, a date or a datetime. No zone means UTC."""

NEVER = 2**63 - 1
"""The deadline of a timer that is not set."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FRACTION = re.compile(r"(?<=:\d\d:\d\d)[.,](\d{1,9})(?!\d)")
# 1973 in nanoseconds: anything smaller was meant as seconds, milliseconds or microseconds.
_EARLIEST = 10**17


def to_nanoseconds(time: Time) -> int:
    # Through text, so that the nanoseconds of a pandas or NumPy time survive.
    text = str(time).strip().upper().removesuffix("UTC").strip()
    if re.fullmatch(r"[0-9]{1,30}", text):
        if not _EARLIEST <= int(text) < 2**63:
            raise InputError(
                f"{text} is not a time in nanoseconds: give 19 digits, or 2024-03-08T14:30:00Z"
            )
        return int(text)
    fraction = _FRACTION.search(text)
    try:
        moment = datetime.fromisoformat(_FRACTION.sub("", text))
    except ValueError:
        raise InputError(
            "this is not a time: write it like 2024-03-08T14:30:00Z or 2024-03-08T08:30-06:00"
        ) from None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    result = since // timedelta(microseconds=1) * 1000
    result += int(fraction[1].ljust(9, "0")) if fraction else 0
    if not 0 <= result < 2**63:
        raise InputError("a time must lie between the years 1970 and 2262")
    return result
