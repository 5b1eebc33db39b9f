from typing import final

from pitfeed.engine.decode.entries import Packet

@final
class Stream:
    """Where an arbiter sends packets."""

    def accept(self, packet: Packet) -> bool:
        """Apply the next packet. Numbers skipped are a gap. False if it is malformed."""

    def check(self, packet: Packet) -> bool:
        """Whether a packet is well formed, without applying it. One that is not is counted."""

    def restart(self) -> None:
        """Packet numbers start over at 1."""

    def ask_replay(self, first: int, last: int) -> bool:
        """Ask for these packets over TCP. False if the channel cannot have them replayed."""
