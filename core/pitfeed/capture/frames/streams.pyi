from collections.abc import Callable
from typing import final

from pitfeed.capture.discovery.traffic import Endpoint, Traffic
from pitfeed.capture.frames.reader import FrameReader
from pitfeed.packets import Packets

@final
class Streams:
    frames: int
    """All that were read. Each went to a target or is in one of the next six counts."""
    tcp_segments: int
    other_channels: int
    not_mdp: int
    fragments: int
    damaged: int
    snapped: int
    snapped_routed: int
    """The part of `snapped` that had a route."""
    longest_snapped: int
    greatest_step_back: int
    """Of the time from one frame to the next. Kept only with `learn`."""

    def __init__(self, learn: bool = False) -> None:
        """`learn` keeps the samples and twins that inference needs."""

    def add_route(self, kind: int, address: int, port: int, target: int, feed: int) -> None: ...
    def route(
        self,
        reader: FrameReader,
        targets: list[Packets],
        on_segment: Callable[[int, bool, Endpoint, Endpoint, int, int, bytes, int], None] | None,
        room: int,
    ) -> int:
        """Read at most `room` frames and return how many: 0 at the end.

        A routed TCP segment goes to `on_segment` with its target, whether the server sent it, its
        source, destination, sequence number, flags, payload and time.
        """

    def routed_frames(self, target: int) -> dict[int, int]:
        """By feed."""

    def traffic(self) -> list[Traffic]:
        """The MDP streams that have no route."""
