"""What a `Tally` has counted."""

from typing import NamedTuple


class Totals(NamedTuple):
    first_ts: int | None
    last_ts: int | None
    datagrams: list[int]
    """By feed, as is `sizes`."""
    sizes: list[int]
    packets: int
    """Distinct incremental packets."""
    messages: int
    ranges: list[tuple[int, int]]
    """The first and last MsgSeqNum of each numbering."""
    missing: list[int]
    """For A and B: absent between that feed's first packet and its last."""
    outside: list[int]
    """For A and B: before that feed's first packet or after its last."""
    repeated: list[int]
    too_late: int
    """Copies that came after their packet was settled."""
    lost: int
    gap_count: int
    gaps: list[tuple[int, int, int]]
    """The first few: first and last MsgSeqNum, and the time of the packet after."""
    leads: list[tuple[int, int]]
    """By how many nanoseconds A came before B, rising, each with a count."""
    peaks: dict[str, tuple[int, int]]
    """The highest count, and when."""
    series: dict[str, list[int]]
    templates: dict[tuple[int, int, bool], int]
    """Messages by schema id, template and whether they came on a loop feed."""
    versions: dict[int, int]
