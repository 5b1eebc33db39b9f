"""One pass over captures that hands each channel its packets and accounts for every frame."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from ipaddress import IPv4Address

from pitfeed.capture.discovery.traffic import (
    DATAMINE_DEFINITION,
    DATAMINE_INCREMENTAL,
    RECORDED_REPLAY,
    Endpoint,
)
from pitfeed.capture.files.forms import Kind, snap_fault
from pitfeed.capture.files.paths import CaptureFile
from pitfeed.capture.frames.reader import FrameReader
from pitfeed.capture.frames.streams import Streams
from pitfeed.capture.tcp.conversation import Conversations
from pitfeed.feeds import Feed
from pitfeed.packets import Packets
from pitfeed.reference.channel_config import ChannelConfig
from pitfeed.sbe import Schemas

BATCH = 1024
"""Small enough that a batch's events stay in the processor's cache."""
_MAX_READS = 16
_MAX_LISTED = 24


def routes(channel: ChannelConfig) -> Iterator[tuple[Kind, Endpoint, Feed]]:
    for port in (channel.id, 0):
        yield Kind.UDP, (DATAMINE_INCREMENTAL, port), Feed.INCREMENTAL_A
        yield Kind.UDP, (DATAMINE_DEFINITION, port), Feed.DEFINITION_A
    for connection in channel.connections:
        tcp, replay = connection.feed == Feed.CONFLATED, connection.feed == Feed.REPLAY
        for host in connection.hosts if tcp or replay else (connection.ip, connection.dr_ip):
            with suppress(ValueError):  # No address, or a name, which no frame carries.
                endpoint = int(IPv4Address(host)), connection.port
                if not replay or endpoint == RECORDED_REPLAY:
                    yield Kind.TCP if tcp else Kind.UDP, endpoint, connection.feed


def listing(items: Sequence[object]) -> str:
    """One to a line, for the end of a message."""
    more = len(items) - _MAX_LISTED
    lines = [*items[:_MAX_LISTED], *[f"and {more} more"] * (more > 0)]
    return "".join(f"\n  {line}" for line in lines)


def without_mdp(streams: Streams) -> str:
    """Why a capture that has no MDP stream is of no use."""
    if streams.snapped:
        return snap_fault(streams.snapped, streams.frames)
    if not streams.frames:
        return "it holds no frames"
    kinds = {
        "other protocols": streams.not_mdp + streams.other_channels,
        "IP fragments": streams.fragments,
        "damaged headers": streams.damaged,
    }
    parts = ", ".join(f"{count:,} of {kind}" for kind, count in kinds.items() if count)
    return f"it holds no MDP 3.0 traffic over IPv4 (frames: {parts})"


class Demux:
    def __init__(
        self,
        files: Sequence[CaptureFile],
        channels: Sequence[ChannelConfig],
        schemas: Schemas,
        warn: Callable[[str], object],
    ) -> None:
        self.reader = FrameReader(files, warn)
        self.streams = Streams()
        self._conversations = [Conversations(schemas, warn) for _ in channels]
        self._targets: list[Packets] = []
        for target, channel in enumerate(channels):
            for kind, endpoint, feed in routes(channel):
                self.streams.add_route(kind, *endpoint, target, feed)

    def read(self, targets: list[Packets]) -> None:
        """Append about a batch to `targets`, which are in the order of the channels.

        It waits for input, or raises an error, only if it has appended nothing.
        """
        self._targets = targets
        reader, taken = self.reader, 0
        before = sum(map(len, targets))
        for _ in range(_MAX_READS):
            if not self.streams.route(reader, targets, self._add_segment, BATCH - taken):
                for conversations, packets in zip(self._conversations, targets, strict=True):
                    conversations.finish(packets, reader.ts)
                return
            taken = sum(map(len, targets)) - before
            if 2 * taken > BATCH or reader.starved:
                return

    def _add_segment(
        self,
        target: int,
        from_server: bool,
        source: Endpoint,
        destination: Endpoint,
        seq: int,
        flags: int,
        data: bytes,
        ts: int,
    ) -> None:
        self._conversations[target].add(
            self._targets[target], from_server, source, destination, seq, flags, data, ts
        )

    def counters(self) -> dict[str, int]:
        """`frames` is the datagrams delivered, plus `tcp_segments`, plus every `skipped_`."""
        streams = self.streams
        return {
            "frames": streams.frames,
            "tcp_segments": streams.tcp_segments,
            "skipped_other_channel": streams.other_channels,
            "skipped_not_mdp": streams.not_mdp,
            "skipped_fragment": streams.fragments,
            "skipped_damaged": streams.damaged,
            "skipped_snapped": streams.snapped,
            "tcp_messages_passed_over": sum(each.passed_over for each in self._conversations),
        }
