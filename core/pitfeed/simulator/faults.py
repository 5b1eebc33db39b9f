"""What goes wrong between the exchange and a receiver."""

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
}
_AMOUNTS = ("burst_packets", "delay_ns", "lag_b_ns")
_MOMENTS = {"reset": "resets", "renumbering_reset": "renumbering_resets", "restart": "restarts"}
FAULT_NAMES = (*_CHANCES, *_AMOUNTS, "outage", "dead", *_MOMENTS, "random")


class Outage(msgspec.Struct, frozen=True):
    """These feeds deliver nothing while packets `first` to `last` are sent."""

    first: int
    last: int
    feeds: tuple[Feed, ...] = INCREMENTALS

    def __post_init__(self) -> None:
        if not 1 <= self.first <= self.last:
            raise InputError(f"an outage cannot run from packet {self.first} to {self.last}")


class Faults(msgspec.Struct, frozen=True, kw_only=True):
    """A float is a chance for each datagram. All but `dead_feeds` stop at `Scenario.packets`."""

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
    """A snapshot's tag 369 names a packet inside an event that the snapshot leaves out."""
    loop_heartbeats: float = 0.0
    """A heartbeat with an arbitrary number comes in the middle of a loop."""

    def __post_init__(self) -> None:
        for name in _CHANCES:
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a chance from 0 to 1, not {getattr(self, name)}")
        if self.burst_packets < 1 or self.delay_ns < 0 or self.lag_b_ns < 0:
            raise InputError("burst_packets must be positive, and a delay cannot be negative")

    @classmethod
    def random(cls, seed: int, packets: int = 500) -> Self:
        """A mix drawn from the seed, for a run of this many packets."""
        rng = Random(f"{seed}/faults")
        values: dict[str, Any] = {
            name: usual * rng.uniform(0.2, 2.5)
            for name, usual in _CHANCES.items()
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
        for name in _MOMENTS.values():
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
                elif name in _MOMENTS:
                    values[_MOMENTS[name]] += (_within(int(value or middle), packets),)
                elif name == "outage":
                    first, _, last = (value or f"{middle}-{middle + 9}").partition("-")
                    values["outages"] += (Outage(_within(int(first), packets), int(last or first)),)
                elif name == "dead":
                    values["dead_feeds"] += (_udp_feed(value or "incremental_b"),)
                elif text != "random":
                    names = ", ".join(FAULT_NAMES)
                    raise InputError(f"unknown fault {text!r}: choose from {names}")
            except ValueError:
                raise InputError(f"fault {text!r} needs a number after '='") from None
        return cls(**values)


def _within(packet: int, packets: int) -> int:
    if not 1 <= packet <= packets:
        raise InputError(f"a fault at packet {packet} is outside the run of {packets} packets")
    return packet


def _udp_feed(name: str) -> Feed:
    feeds = {feed.name.lower(): feed for feed in UDP_FEEDS}
    if name not in feeds:
        raise InputError(f"unknown feed {name!r}: choose from {', '.join(feeds)}")
    return feeds[name]
