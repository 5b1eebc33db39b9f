"""What goes wrong between the exchange and a receiver, and what is lawful but rare."""

from collections.abc import Iterable
from random import Random
from typing import Any, Self

import msgspec

from pitfeed.errors import InputError
from pitfeed.feeds import Feed

INCREMENTALS = (Feed.INCREMENTAL_A, Feed.INCREMENTAL_B)
UDP_FEEDS = tuple(feed for feed in Feed if feed < Feed.REPLAY)

# Each chance, with the value it has when only its name is given.
_CHANCES = {
    "loss": 0.02,
    "loss_a": 0.05,
    "loss_b": 0.05,
    "loss_both": 0.005,
    "burst": 0.003,
    "duplication": 0.03,
    "reordering": 0.03,
    "delay": 0.005,
    "cut_snapshots": 0.05,
    "loop_heartbeats": 0.03,
    "loop_loss": 0.02,
    "unknown_messages": 0.005,
    "extra_messages": 0.02,
    "padding": 1.0,
    "misplaced_news": 0.02,
    "misplaced_deletes": 0.02,
    "missing_order_deletes": 0.02,
}
_AMOUNTS = ("burst_packets", "delay_ns", "lag_b_ns", "clock_step_ns")
_SWITCHES = ("flawed_loops", "stable_loops", "high_numbers")
MOMENTS = {
    "reset": "resets",
    "renumbering_reset": "renumbering_resets",
    "restart": "restarts",
    "new_week": "new_weeks",
    "missed_definitions": "missed_definitions",
    "depth_change": "depth_changes",
    "reused_id": "reused_ids",
    "expiry": "expiries",
    "turnover": "turnovers",
    "book_reset": "book_resets",
    "crossed_book": "crossed_books",
    "clock_back": "clock_backs",
    "clock_forward": "clock_forwards",
}
"""What can follow a given packet, with the field that lists those packets."""
FAULT_NAMES = (
    *_CHANCES, *_AMOUNTS, *_SWITCHES, "outage", "dead", "new_template", *MOMENTS, "random",
)  # fmt: skip

# What `Faults.random` draws from. Adding to these would change the mix of every seed.
_RANDOM_CHANCES = (
    *("loss", "loss_a", "loss_b", "loss_both", "burst", "duplication", "reordering", "delay"),
    *("cut_snapshots", "loop_heartbeats"),
)
_RANDOM_MOMENTS = ("resets", "renumbering_resets", "restarts")
_WEEK_NS = 7 * 86_400 * 10**9


class Outage(msgspec.Struct, frozen=True):
    """These feeds deliver nothing while packets `first` to `last` are sent."""

    first: int
    last: int
    feeds: tuple[Feed, ...] = INCREMENTALS

    def __post_init__(self) -> None:
        if not 1 <= self.first <= self.last:
            raise InputError(f"an outage cannot run from packet {self.first} to {self.last}")


class Faults(msgspec.Struct, frozen=True, kw_only=True):
    """A float is a chance, for each datagram unless it says otherwise. Integers in a tuple are the
    packets after which something happens. A fault stops at `Scenario.packets`, unless it is said
    to last the whole run.
    """

    loss: float = 0.0
    """On every feed, each by itself."""
    loss_a: float = 0.0
    loss_b: float = 0.0
    loss_both: float = 0.0
    """An incremental packet is lost on A and B."""
    burst: float = 0.0
    """A run of up to `burst_packets` is lost, on one feed or on both incremental feeds."""
    burst_packets: int = 20
    duplication: float = 0.0
    reordering: float = 0.0
    """A datagram is overtaken by the next few."""
    delay: float = 0.0
    """A feed stalls for up to `delay_ns`, then delivers its backlog in order."""
    delay_ns: int = 20_000_000
    lag_b_ns: int = 0
    """Every B feed is this much later."""
    outages: tuple[Outage, ...] = ()
    dead_feeds: tuple[Feed, ...] = ()
    """Silent for the whole run."""
    resets: tuple[int, ...] = ()
    """A channel reset follows each of these packets, and MsgSeqNum runs on."""
    renumbering_resets: tuple[int, ...] = ()
    """The same, but the packet after the reset is number 1."""
    restarts: tuple[int, ...] = ()
    """After each of these packets the exchange falls silent, then starts as in a new week."""
    cut_snapshots: float = 0.0
    """A snapshot's LastMsgSeqNumProcessed lies inside an event that the snapshot leaves out."""
    loop_heartbeats: float = 0.0
    """A heartbeat with an arbitrary number comes in the middle of a loop."""

    loop_loss: float = 0.0
    """On every loop feed, each by itself, for the whole run."""
    flawed_loops: bool = False
    """Every loop of several instruments loses a packet of one of them, for the whole run."""
    stable_loops: bool = False
    """Every loop of the whole run lists its instruments in the same order."""
    high_numbers: bool = False
    """MsgSeqNum and RptSeq start just below 2**31, so the receiver joins late."""

    unknown_messages: float = 0.0
    """A message of any kind, on any feed, comes under template 98, which no schema has."""
    new_templates: tuple[tuple[int, int], ...] = ()
    """From the first packet to the last, so does every book update and snapshot."""
    extra_messages: float = 0.0
    """A message of template 99, which means nothing, comes beside a message."""
    padding: float = 0.0
    """A message has a newer version, with longer blocks and one more group, if there is room."""

    misplaced_news: float = 0.0
    """A New has the wrong MDPriceLevel, which leaves its side out of price order."""
    misplaced_deletes: float = 0.0
    """A Delete has the wrong MDPriceLevel, so it names another price than the one there."""
    missing_order_deletes: float = 0.0
    """An order within the depth leaves its price level, and its own delete is never sent."""

    new_weeks: tuple[int, ...] = ()
    """Silence until Sunday evening, then a restart with some instruments absent and some new."""
    missed_definitions: tuple[int, ...] = ()
    """Idle instruments are listed with one LastUpdateTime, and A and B lose some of them."""
    depth_changes: tuple[int, ...] = ()
    """A definition gives an instrument another depth."""
    reused_ids: tuple[int, ...] = ()
    """An instrument is deleted, and another is listed under its SecurityID."""
    expiries: tuple[int, ...] = ()
    """An idle instrument takes a deleted one's place, which stays only in the snapshot loops."""
    turnovers: tuple[int, ...] = ()
    """An instrument that expired earlier leaves the snapshot loops just as another joins them."""
    book_resets: tuple[int, ...] = ()
    """An entry of type J empties one instrument's books, which are then sent again."""
    crossed_books: tuple[int, ...] = ()
    """An instrument goes into pre-open, and its book is crossed for one event."""

    clock_backs: tuple[int, ...] = ()
    """The receiver's clock, which gives the arrival times, steps back by `clock_step_ns`."""
    clock_forwards: tuple[int, ...] = ()
    clock_step_ns: int = 600 * 10**9

    def __post_init__(self) -> None:
        for name in _CHANCES:
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a chance from 0 to 1, not {getattr(self, name)}")
        if self.burst_packets < 1 or self.delay_ns < 0 or self.lag_b_ns < 0:
            raise InputError("burst_packets must be positive, and a delay cannot be negative")
        if not 0 < self.clock_step_ns <= _WEEK_NS:
            raise InputError(f"clock_step_ns must be 1 to {_WEEK_NS:,}, not {self.clock_step_ns}")
        for first, last in self.new_templates:
            if not 1 <= first <= last:
                raise InputError(f"a new template cannot run from packet {first} to {last}")

    @classmethod
    def random(cls, seed: int, packets: int = 500) -> Self:
        """A mix drawn from the seed, for a run of this many packets."""
        rng = Random(f"{seed}/faults")
        values: dict[str, Any] = {
            name: _CHANCES[name] * rng.uniform(0.2, 2.5)
            for name in _RANDOM_CHANCES
            if rng.random() < 0.45
        }
        values["burst_packets"] = rng.choice((3, 20, 60))
        values["delay_ns"] = rng.choice((2, 20, 60)) * 10**6
        values["lag_b_ns"] = rng.choice((0, 0, 0, 1, 8)) * 10**6
        outages = []
        if rng.random() < 0.5:
            first = rng.randint(1, packets)
            outages.append(Outage(first, first + rng.choice((0, 1, 5, 40))))
        for feed in UDP_FEEDS:
            if rng.random() < 0.08:
                first = rng.randint(1, packets)
                outages.append(Outage(first, rng.randint(first, packets), (feed,)))
        for name in _RANDOM_MOMENTS:
            if rng.random() < 0.12:
                values[name] = (rng.randint(1, packets),)
        return cls(outages=tuple(outages), **values)

    @classmethod
    def parse(cls, texts: Iterable[str], seed: int = 0, packets: int = 500) -> Self:
        """From `NAME` or `NAME=VALUE`, as on the command line: `loss=0.1`, `outage=100-120`."""
        texts = list(texts)
        values = msgspec.structs.asdict(cls.random(seed, packets) if "random" in texts else cls())
        middle = max(1, packets // 2)
        for text in texts:
            name, _, value = text.partition("=")
            name = name.replace("-", "_")
            try:
                if name in _CHANCES:
                    values[name] = float(value or _CHANCES[name])
                elif name in _AMOUNTS:
                    values[name] = int(value)
                elif name in _SWITCHES:
                    if value:
                        raise InputError(f"fault {name!r} takes no value")
                    values[name] = True
                elif name in MOMENTS:
                    values[MOMENTS[name]] += (_within(int(value or middle), packets),)
                elif name == "outage":
                    values["outages"] += (Outage(*_span(value, middle, packets)),)
                elif name == "new_template":
                    values["new_templates"] += (_span(value, middle, packets),)
                elif name == "dead":
                    values["dead_feeds"] += (_udp_feed(value or "incremental_b"),)
                elif text != "random":
                    names = ", ".join(FAULT_NAMES)
                    raise InputError(f"unknown fault {text!r}: choose from {names}")
            except ValueError:
                raise InputError(f"fault {text!r} needs a number after '='") from None
        return cls(**values)


def _span(text: str, middle: int, packets: int) -> tuple[int, int]:
    first, _, last = (text or f"{middle}-{middle + 9}").partition("-")
    return _within(int(first), packets), int(last or first)


def _within(packet: int, packets: int) -> int:
    if not 1 <= packet <= packets:
        raise InputError(f"a fault at packet {packet} is outside the run of {packets} packets")
    return packet


def _udp_feed(name: str) -> Feed:
    feeds = {feed.name.lower(): feed for feed in UDP_FEEDS}
    if name not in feeds:
        raise InputError(f"unknown feed {name!r}: choose from {', '.join(feeds)}")
    return feeds[name]
