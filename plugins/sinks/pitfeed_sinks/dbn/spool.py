"""Records on their way to DBN files, whose metadata comes first but is known last."""

from __future__ import annotations

import heapq
import struct
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import databento_dbn as dbn
import msgspec
import zstandard

import pitfeed
from pitfeed_sinks import folder
from pitfeed_sinks.dbn.fit import GLBX, U32, UNSCALED, Fitter
from pitfeed_sinks.dbn.records import DAY, EPOCH, Naming

DATASET = "GLBX.MDP3"
DBN_VERSION = 3
NAMINGS = "namings"


class Layout(NamedTuple):
    """Where a record of this version has the fields that may be set as its file is made."""

    size: int
    ts_recv: int
    prices: tuple[int, ...] = ()


def _levels(depth: int) -> tuple[int, ...]:
    return 16, *(48 + 32 * level + side for level in range(depth) for side in (0, 8))


LAYOUTS = {
    "mbo": Layout(56, 40, (24,)),
    "mbp-1": Layout(80, 32, _levels(1)),
    "mbp-10": Layout(368, 32, _levels(10)),
    "trades": Layout(48, 32, (16,)),
    "definition": Layout(520, 16),
    "statistics": Layout(80, 16, (32,)),
    "status": Layout(40, 16),
}
_OWNER = struct.Struct("<2xHi")  # The publisher and the instrument.
_INT64 = struct.Struct("<q")


class Progress(msgspec.Struct):
    number: int = 0
    ts: int = 0
    sizes: dict[str, int] = {}
    """Of the spool's files. Bytes beyond them were never acknowledged."""


class Checkpoint(msgspec.Struct):
    run: str
    part: int = 1
    """A sink that goes on after it was closed makes another set of files."""
    start: int = 0
    channels: dict[int, Progress] = {}
    counts: dict[str, int] = {}


class Spool:
    def __init__(self, work: Path) -> None:
        self._work = work
        self._compress = zstandard.ZstdCompressor(level=1).compress
        self.checkpoint = Checkpoint(folder.new_run())
        if (path := work / "checkpoint").exists():
            self.checkpoint = msgspec.json.decode(path.read_bytes(), type=Checkpoint)

    @property
    def has_records(self) -> bool:
        return any(LAYOUTS.keys() & each.sizes.keys() for each in self.checkpoint.channels.values())

    def start_again(self) -> None:
        self.checkpoint = Checkpoint(folder.new_run())
        self.save()
        for path in self._work.glob("*.spool"):
            path.unlink()

    def append(self, channel: int, name: str, data: bytes | bytearray) -> None:
        sizes = self.checkpoint.channels[channel].sizes
        with self._path(channel, name).open("ab") as file:
            file.truncate(sizes.get(name, 0))
            written = file.write(self._compress(data))
        sizes[name] = sizes.get(name, 0) + written

    def save(self) -> None:
        folder.write_whole(self._work / "checkpoint", msgspec.json.encode(self.checkpoint))

    def namings(self, channel: int) -> list[Naming]:
        lines = b"".join(self._read(channel, NAMINGS, 1 << 20))
        return msgspec.json.Decoder(Naming).decode_lines(lines)

    def publish(self, counts: Counter[str]) -> None:
        """Merge the channels by time into a file for each schema. It can be done twice."""
        checkpoint, fit = self.checkpoint, Fitter(counts)
        namings = [each for channel in checkpoint.channels for each in self.namings(channel)]
        namings.sort(key=lambda each: each.ts)
        factors = {
            each.security_id: each.instrument.display_factor
            for each in reversed(namings)
            if each.instrument
        }
        end = max((each.ts for each in checkpoint.channels.values()), default=0) + 1
        mappings = _mappings(namings, checkpoint.start, end, fit)
        for schema in LAYOUTS:
            metadata = dbn.Metadata(
                dataset=DATASET,
                schema=dbn.Schema(schema),
                start=checkpoint.start,
                end=end,
                stype_in=dbn.SType.RAW_SYMBOL,
                stype_out=dbn.SType.INSTRUMENT_ID,
                symbols=[each.raw_symbol for each in mappings],
                mappings=mappings,
                version=DBN_VERSION,
            )
            streams = [
                self._records(id, schema, factors, fit) for id in sorted(checkpoint.channels)
            ]
            temporary = self._work / "finishing"
            with zstandard.open(temporary, "wb") as file:
                file.write(metadata.encode())
                for _, record in heapq.merge(*streams, key=itemgetter(0)):
                    file.write(record)
            part = f"-{checkpoint.part}" if checkpoint.part > 1 else ""
            temporary.rename(self._work.parent / f"{checkpoint.run}{part}.{schema}.dbn.zst")
        checkpoint.part, checkpoint.start, checkpoint.counts = checkpoint.part + 1, 0, {}
        for progress in checkpoint.channels.values():
            progress.sizes = {NAMINGS: progress.sizes.get(NAMINGS, 0)}
        self.save()
        for channel in checkpoint.channels:
            for schema in LAYOUTS:
                self._path(channel, schema).unlink(missing_ok=True)

    def _path(self, channel: int, name: str) -> Path:
        return self._work / f"{channel}.{name}.spool"

    def _read(self, channel: int, name: str, chunk_size: int) -> Iterator[bytes]:
        if size := self.checkpoint.channels[channel].sizes.get(name):
            with self._path(channel, name).open("r+b") as file:
                file.truncate(size)
                reader = zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
                while chunk := reader.read(chunk_size):
                    yield chunk

    def _records(
        self, channel: int, schema: str, factors: Mapping[int, int], fit: Fitter
    ) -> Iterator[tuple[int, bytes]]:
        layout, start = LAYOUTS[schema], self.checkpoint.start
        for chunk in self._read(channel, schema, layout.size * 1024):
            for offset in range(0, len(chunk), layout.size):
                record = chunk[offset : offset + layout.size]
                (ts,) = _INT64.unpack_from(record, layout.ts_recv)
                if ts < start or record[2] == UNSCALED:
                    ts = max(ts, start)
                    record = _complete(bytearray(record), layout, ts, factors, fit)
                yield ts, record


def _complete(
    record: bytearray, layout: Layout, ts: int, factors: Mapping[int, int], fit: Fitter
) -> bytes:
    """Give a time to a definition from a file, and display prices to what preceded a definition."""
    _INT64.pack_into(record, layout.ts_recv, ts)
    publisher, security_id = _OWNER.unpack_from(record)
    record[2] = GLBX
    if publisher == UNSCALED and layout.prices:
        factor = factors.get(security_id, pitfeed.PRICE_SCALE)
        if security_id not in factors:
            fit.counts["unscaled_records"] += 1
        for offset in layout.prices if factor != pitfeed.PRICE_SCALE else ():
            (price,) = _INT64.unpack_from(record, offset)
            if price != dbn.UNDEF_PRICE:
                _INT64.pack_into(record, offset, fit.price(price, factor))
    return bytes(record)


class _Interval(msgspec.Struct):
    start_date: Any
    end_date: Any
    symbol: str


class _Mapping(msgspec.Struct):
    raw_symbol: str
    intervals: list[_Interval]


def _mappings(namings: Iterable[Naming], start: int, end: int, fit: Fitter) -> list[Any]:
    """DBN maps by the day, so of an id's symbols on one day only the last is kept."""
    spans: dict[int, list[tuple[int, str]]] = defaultdict(list)
    for naming in namings:
        known = spans[naming.security_id]
        if not known or known[-1][1] != naming.symbol:
            known.append((max(naming.ts if known else 0, start) // DAY, naming.symbol))
    intervals: dict[str, list[_Interval]] = defaultdict(list)
    for security_id, known in spans.items():
        ends = [day for day, _ in known[1:]] + [(end - 1) // DAY + 1]
        for (first, symbol), last in zip(known, ends, strict=True):
            if first == last:
                fit.counts["unmapped_symbols"] += 1
                continue
            days = EPOCH + timedelta(first), EPOCH + timedelta(last)
            intervals[fit.text(symbol, 70)].append(_Interval(*days, str(security_id & U32)))
    return [_Mapping(symbol, intervals[symbol]) for symbol in sorted(intervals)]
