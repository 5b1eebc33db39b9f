"""The report. Its JSON form has these names. Times are nanoseconds since the Unix epoch."""

from typing import Literal

from msgspec import Struct

Severity = Literal["fault", "warning", "note"]


class Finding(Struct):
    severity: Severity
    text: str


class FeedUse(Struct):
    feed: str
    address: str | None
    datagrams: int
    bytes: int


class FeedLoss(Struct):
    missing: int
    """Between this feed's first packet and its last."""
    outside: int
    """Before its first packet or after its last."""
    repeated: int


class Gap(Struct):
    first_seq: int
    last_seq: int
    ts: int


class Loss(Struct):
    a: FeedLoss | None
    b: FeedLoss | None
    both: int
    gaps: int
    first_gaps: list[Gap]
    too_late: int


class Lead(Struct):
    """Over the packets that came on both feeds. A positive time means that A was first."""

    a_first: int
    b_first: int
    ties: int
    p1_ns: int
    median_ns: int
    p99_ns: int
    histogram: list[tuple[int, int]]


class Peak(Struct):
    count: int
    ts: int


class TemplateUse(Struct):
    schema_id: int
    template: int
    name: str | None
    incremental: int
    loops: int


class InstrumentUse(Struct):
    security_id: int
    symbol: str | None
    events: int
    trades: int


class Incident(Struct):
    kind: str
    detail: str
    security_id: int | None
    symbol: str | None
    seq: int
    ts: int


class Books(Struct):
    states: dict[str, int]
    """Outright books at the end."""
    crossed: int
    snapshots_matched: int
    snapshots_mismatched: int
    incidents: list[Incident]
    """The first crossed books, mismatches, and updates that did not fit."""


class Channel(Struct):
    label: str
    first_ts: int | None
    last_ts: int | None
    feeds: list[FeedUse]
    packets: int
    messages: int
    malformed: int
    seq_ranges: list[tuple[int, int]]
    schema_versions: list[int]
    loss: Loss
    lead: Lead | None
    peaks: dict[str, Peak]
    templates: list[TemplateUse]
    instruments: int
    """Those with events."""
    definitions: int
    trades: int
    busiest: list[InstrumentUse]
    books: Books
    series: dict[str, list[int]]
    """Counts in each interval from the report's `series_start`."""
    counters: dict[str, int]
    """The engine's, which waits only briefly for a missing packet."""
    findings: list[Finding] = []


class File(Struct):
    name: str
    form: str
    bytes: int | None


class Report(Struct):
    verdict: Literal["sound", "usable", "faulty"]
    findings: list[Finding]
    """About the capture as a whole."""
    files: list[File]
    first_ts: int
    last_ts: int
    series_start: int
    series_interval_ns: int
    frames: dict[str, int]
    channels: dict[int, Channel]
