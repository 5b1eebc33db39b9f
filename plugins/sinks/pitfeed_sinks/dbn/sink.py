"""The `dbn` sink."""

from __future__ import annotations

import logging
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

import pitfeed
from pitfeed_sinks import folder
from pitfeed_sinks.repeats import unseen

if TYPE_CHECKING:
    from pitfeed_sinks.dbn.records import Converter

# Of events taken since the last flush. Their records are about as large.
MAX_BUFFERED_BYTES = 16 << 20

log = logging.getLogger("pitfeed")


class DbnSink(pitfeed.Sink):
    """DBN files of mbo, mbp-1, mbp-10, trades, definition, statistics and status."""

    class Options(msgspec.Struct, forbid_unknown_fields=True):
        path: str
        """The folder for the files."""

    exclusive = True

    def __init__(self, options: Options, *, resume: bool = False) -> None:
        pitfeed.require("databento_dbn", "dbn")
        from pitfeed_sinks.dbn.spool import Spool

        self._root = Path(options.path)
        work = folder.work_folder(self._root, "dbn")
        self._lock = folder.lock(work / "lock", f"to {self._root}")
        self._spool = Spool(work)
        if not resume:
            if self._spool.has_records:
                log.warning("%s: finishing the files of a run that was killed", self._root)
                self._spool.publish(Counter())
            elif any(self._root.glob("*.dbn.zst")):
                log.warning(
                    "%s holds DBN files already: this run's will be beside them", self._root
                )
            self._spool.start_again()
        self._counts = Counter(self._spool.checkpoint.counts)
        self._known: dict[int, pitfeed.Instrument] = {}
        self._converters: dict[int, Converter] = {}
        self._numbers: dict[int, int] = {}
        self._buffered = 0
        for channel in self._spool.checkpoint.channels:
            self._open(channel)

    @classmethod
    def reopen(cls, options: Options) -> DbnSink:
        return cls(options, resume=True)

    def write(self, batch: pitfeed.EventBatch) -> None:
        if self._buffered > MAX_BUFFERED_BYTES:
            self.flush()
        batch = unseen(batch, self._numbers.get(batch.channel, 0))
        if not len(batch):
            return
        converter = self._converters.get(batch.channel) or self._open(batch.channel)
        checkpoint = self._spool.checkpoint
        if first := next((event.ts_recv for event in batch if event.ts_recv), 0):
            checkpoint.start = min(checkpoint.start or first, first)
        for event in batch:
            converter.convert(event)
        self._numbers[batch.channel] = batch.number
        self._buffered += batch.nbytes

    def flush(self) -> None:
        from pitfeed_sinks.dbn.spool import NAMINGS

        if not self._buffered:
            return
        for channel, converter in self._converters.items():
            converter.output[NAMINGS] += msgspec.json.Encoder().encode_lines(converter.namings)
            converter.namings.clear()
            for name, data in converter.output.items():
                if data:
                    self._spool.append(channel, name, data)
                    data.clear()
            progress = self._spool.checkpoint.channels[channel]
            progress.number, progress.ts = self._numbers[channel], converter.ts
        self._spool.checkpoint.counts = dict(self._counts)
        self._spool.save()
        self._buffered = 0

    def close(self) -> None:
        if self._lock.closed:
            return
        with self._lock:
            self.flush()
            if self._spool.has_records or self._spool.checkpoint.part == 1:
                self._spool.publish(self._counts)
        if self._counts["unscaled_records"]:
            log.warning(
                "%s: with no definition of their instruments, %s records have prices as on the "
                "wire, before DisplayFactor",
                *(self._root, f"{self._counts['unscaled_records']:,}"),
            )
        counts = self.counters()
        counts.pop("unscaled_records", None)
        if counts:
            text = ", ".join(f"{name} {count:,}" for name, count in counts.items())
            log.info("%s: what DBN could not hold: %s", self._root, text)

    def counters(self) -> dict[str, int]:
        return dict(sorted(self._counts.items()))

    def _open(self, channel: int) -> Converter:
        from pitfeed_sinks.dbn.records import Converter
        from pitfeed_sinks.dbn.spool import Progress

        channels = self._spool.checkpoint.channels
        resumed = channel in channels
        progress = channels.setdefault(channel, Progress())
        converter = Converter(self._counts, self._known, progress.ts, resumed=resumed)
        for naming in self._spool.namings(channel):
            converter.restore(naming)
        self._converters[channel], self._numbers[channel] = converter, progress.number
        return converter
