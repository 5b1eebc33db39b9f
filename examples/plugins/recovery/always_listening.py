"""A recovery strategy that never leaves the snapshot feed, so that a gap costs no join."""

import msgspec

import pitfeed


class AlwaysListening(pitfeed.RecoveryStrategy):
    """Restores books by price from a loop that it always hears.

    It leaves as they are the order books, and any book that is not in the loop.
    """

    class Options(msgspec.Struct):
        queue_entries: int = 2**16
        """How many updates are kept to bring a snapshot up to date."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.restored = 0

    def on_start(self) -> None:
        self.feeds.join(pitfeed.Feed.SNAPSHOT_A)
        self.feeds.join(pitfeed.Feed.DEFINITION_A)

    def on_first_packet(self, seq: int) -> None:
        self.books.start_queue(self.options.queue_entries)

    def on_loop_packet(self, packet: pitfeed.LoopPacket) -> None:
        for item in packet.items:
            if isinstance(item, pitfeed.Instrument):
                self.books.define(item)
            elif isinstance(item, pitfeed.PriceSnapshot) and self.books.unproven("prices"):
                self.restored += self.books.restore(item)

    def counters(self) -> dict[str, int]:
        return {"restored": self.restored}
