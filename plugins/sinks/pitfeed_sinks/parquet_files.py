"""The files of the `parquet` sink: filled in a hidden folder, then moved into place together."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq

import pitfeed
from pitfeed_sinks import folder
from pitfeed_sinks.repeats import unseen

FORMAT_VERSION = 1
ROW_GROUP_ROWS = 1 << 15
MAX_QUEUED_ROW_GROUPS = 4
_DAY = 86_400 * 10**9

# Deltas pay for these, which mostly rise. For levels they cost more time than compression does.
_RISING = {"seq", "ts_event", "ts_send", "ts_recv", "order_id", "priority", "trade_id"}
_SEARCHED = ["seq", "ts_event", "ts_recv", "security_id"]

log = logging.getLogger("pitfeed")


class Writers:
    """Encodes row groups on two threads: one for books, which take longest, one for the rest."""

    def __init__(self, compression: str) -> None:
        self.compression = compression
        self._books, self._others = (ThreadPoolExecutor(1, "parquet") for _ in range(2))
        self._queued: deque[Future[None]] = deque()
        self._failure: Exception | None = None

    def submit(self, file: File, table: Any) -> None:
        self.wait(MAX_QUEUED_ROW_GROUPS - 1)
        thread = self._books if file.type == "book" else self._others
        self._queued.append(thread.submit(file.write, table))

    def wait(self, remaining: int = 0) -> None:
        while self._queued and (len(self._queued) > remaining or self._queued[0].done()):
            self._queued.popleft().result()

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = error
            raise

    def check(self) -> None:
        """A file that lacks a row group must never appear, so a failure is final."""
        if self._failure:
            raise self._failure

    def close(self) -> None:
        for thread in self._books, self._others:
            thread.shutdown(cancel_futures=True)


class File:
    def __init__(self, path: Path, type: str, channel: int, schema: Any, compression: str) -> None:
        self.path, self.type, self.size = path, type, 0
        self._stream = pa.OSFile(str(path), "wb")
        about = {"pitfeed.format": str(FORMAT_VERSION), "pitfeed.channel": str(channel)}
        self._writer = pq.ParquetWriter(
            self._stream,
            schema.with_metadata(about),
            version="2.6",
            compression=compression,
            use_dictionary=[each.name for each in schema if pa.types.is_dictionary(each.type)],
            column_encoding={
                name: "DELTA_BINARY_PACKED" for name in schema.names if name in _RISING
            },
            write_statistics=_SEARCHED,
            write_batch_size=ROW_GROUP_ROWS // 4,
        )

    def write(self, table: Any) -> None:
        self._writer.write_table(table)
        self.size = self._stream.tell()

    def close(self) -> None:
        self._writer.close()
        self._stream.close()


class Commit(msgspec.Struct):
    """Written before a channel's files move, so that a successor can move the rest."""

    run: str
    number: int = 0
    part: int = 0
    moves: dict[str, str] = {}


class ChannelFiles:
    def __init__(self, work: Path, run: str, channel: int, writers: Writers) -> None:
        self._root, self._work = work.parent, work / str(channel)
        self._channel, self._writers = channel, writers
        self._work.mkdir(exist_ok=True)
        self._lock = folder.lock(self._work / "lock", f"channel {channel} to {self._root}")
        self._commit = Commit(run)
        if (path := self._work / "commit").exists():
            earlier = msgspec.json.decode(path.read_bytes(), type=Commit)
            self._move(earlier)
            if earlier.run == run:
                self._commit = earlier
        for unfinished in self._work.glob("*.open"):
            unfinished.unlink()
        self._number = self._commit.number
        self._builders: dict[str, pitfeed.TableBuilder] = {}
        self._files: dict[tuple[str, date], File] = {}
        self._warned = self._commit.part > 0
        self.buffered = 0
        """About how many bytes of events wait for their row group."""
        self.since: float | None = None
        """When the oldest event that is in no finished file came."""

    @property
    def largest(self) -> int:
        return max((file.size for file in self._files.values()), default=0)

    def add(self, batch: pitfeed.EventBatch) -> None:
        batch = unseen(batch, self._number)
        if not len(batch):
            return
        self._number = batch.number
        self.buffered += batch.nbytes
        if self.since is None:
            self.since = time.monotonic()
        for type in batch.counts():
            builder = self._builders.get(type)
            if builder is None:
                builder = self._builders[type] = pitfeed.TableBuilder(type)
            builder.add(batch)
            if len(builder) >= ROW_GROUP_ROWS:
                self.buffered = max(0, self.buffered - self._spill(type))

    def spill(self) -> None:
        for type, builder in self._builders.items():
            if len(builder):
                self._spill(type)
        self.buffered = 0

    def finish(self) -> None:
        if self.since is None:
            return
        self.spill()
        self._writers.wait()
        commit = Commit(self._commit.run, self._number, self._commit.part + 1)
        for (type, day), file in self._files.items():
            file.close()
            commit.moves[file.path.name] = (
                f"{type}/date={day}/channel={self._channel}/{commit.run}-{commit.part:06}.parquet"
            )
        folder.write_whole(self._work / "commit", msgspec.json.encode(commit))
        self._commit, self._files, self.since = commit, {}, None
        self._move(commit)

    def release(self) -> None:
        """Let go of the channel. Files still open here have failed."""
        for file in self._files.values():
            with suppress(OSError):
                file.close()
            file.path.unlink(missing_ok=True)
        self._lock.close()

    def _spill(self, type: str) -> int:
        # Readers take the channel from the folder's name, and PyArrow refuses to have it twice.
        table = _without_zones(self._builders[type].take().drop_columns("channel"))
        for day, rows in _by_day(table):
            file = self._files.get((type, day)) or self._open(type, day, table.schema)
            self._writers.submit(file, rows)
        return int(table.nbytes)

    def _open(self, type: str, day: date, schema: Any) -> File:
        partition = self._root / type / f"date={day}" / f"channel={self._channel}"
        if not self._warned and not all(
            each.name.startswith(self._commit.run) for each in partition.glob("*.parquet")
        ):
            self._warned = True
            log.warning(
                "%s holds files of an earlier run, and this run's will join them: "
                "if both read the same packets, delete one run's files",
                partition,
            )
        name = f"{self._commit.run}-{self._commit.part + 1}-{type}-{day}.open"
        file = File(self._work / name, type, self._channel, schema, self._writers.compression)
        self._files[type, day] = file
        return file

    def _move(self, commit: Commit) -> None:
        for name, target in commit.moves.items():
            if (self._work / name).exists():
                (self._root / target).parent.mkdir(parents=True, exist_ok=True)
                (self._work / name).rename(self._root / target)


def _without_zones(table: Any) -> Any:
    """DuckDB before 2.0 cuts a time that has a zone to microseconds."""
    for place, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            plain = field.with_type(pa.timestamp("ns"))
            table = table.set_column(place, plain, table.column(place).cast(plain.type))
    return table


def _by_day(table: Any) -> Iterator[tuple[date, Any]]:
    import pyarrow.compute as pc

    times = table["ts_recv"].cast(pa.int64())
    first, last = (each.as_py() // _DAY for each in pc.min_max(times).values())
    if first == last:
        yield date(1970, 1, 1) + timedelta(first), table
        return
    days = pc.divide(times, _DAY)
    for day in pc.unique(days).to_pylist():
        yield date(1970, 1, 1) + timedelta(day), table.filter(pc.equal(days, day))
