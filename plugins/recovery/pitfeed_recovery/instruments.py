"""Instrument recovery: decides from tag 779 whether a definition was missed, and runs the loop."""

from collections import defaultdict

from pitfeed import Books, Feed, Instrument, LoopPacket
from pitfeed_recovery.loop import Loop


class InstrumentRecovery:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._loops: dict[Feed, Loop] = defaultdict(Loop)
        self._as_of: int | None = None
        """Every definition up to this time is known. None: that is true of no time."""
        self._following = False
        """No packet has been lost since, so the incremental feed keeps that time current."""
        self._start_assumed = False
        self._announced = 0
        """The latest tag 779."""
        self._promised: dict[Feed, int] = {}
        """Tag 779 as it stood when each feed's loop began."""
        self._newest = 0
        self._newest_at_loss: int | None = None
        """A later definition came after the last loss, so its deletion cannot have been missed."""

    @property
    def needed(self) -> bool:
        known = self._known()
        return known is None or self._announced > known

    def _known(self) -> int | None:
        if self._as_of is not None and self._following:
            return max(self._as_of, self._books.last_definition_time)
        return self._as_of

    def seen_from_the_start(self) -> None:
        self._as_of, self._following, self._announced = 0, True, 0
        self._newest_at_loss = 0
        self._start_assumed = True

    def doubt_the_start(self) -> None:
        """An instrument has no definition, so packet 1 was not the start of the week."""
        if self._start_assumed:
            self._as_of, self._start_assumed = None, False

    def lose(self) -> None:
        """Packets were lost. The next snapshot will tell whether a definition was among them."""
        self._as_of, self._following = self._known(), False
        self._newest_at_loss = max(self._newest, self._books.last_definition_time)
        self._loops.clear()

    def distrust(self) -> None:
        """No snapshot is coming to tell."""
        if not self._following:
            self._as_of = None

    def hear(self, definitions_time: int) -> None:
        """Take tag 779 of a snapshot from after the last loss."""
        self._announced = max(self._announced, definitions_time)
        if not self.needed:
            self._following = True

    def on_packet(self, packet: LoopPacket) -> None:
        loop = self._loops[packet.feed]
        loop.follow(packet)
        if packet.seq == 1:
            self._promised[packet.feed] = self._announced
        for item in packet.items:
            assert isinstance(item, Instrument)
            self._books.define(item)
            self._newest = max(self._newest, item.ts_event)
            if loop.count(item.security_id, item.fields.get("TotNumReports")):
                self._books.delete_undefined(
                    loop.present | self._defined_since_loss(), loop.started_at
                )
                # A deletion moves tag 779 and leaves no trace in the loop.
                self._as_of = max(self._newest, self._promised[packet.feed])
                self._following = self._books.sequenced

    def _defined_since_loss(self) -> set[int]:
        """The loop may lag the incremental feed, and not list these yet."""
        if self._newest_at_loss is None:
            return set()
        instruments = self._books.instruments.values()
        return {each.security_id for each in instruments if each.ts_event > self._newest_at_loss}
