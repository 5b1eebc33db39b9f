"""The `parquet` sink."""

from __future__ import annotations

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import msgspec

import pitfeed
from pitfeed_sinks import folder

if TYPE_CHECKING:
    from pitfeed_sinks.parquet_files import ChannelFiles

# Of events that wait in memory for their row group, over all channels.
MAX_BUFFERED_BYTES = 96 << 20


class ParquetSink(pitfeed.Sink):
    """One Parquet dataset for each event type, partitioned by date and channel."""

    class Options(msgspec.Struct, forbid_unknown_fields=True):
        path: str
        """The folder that holds the datasets."""
        max_file_bytes: Annotated[int, msgspec.Meta(ge=1)] = 128 << 20
        """A channel's files are finished when one of them passes this size."""
        max_file_age_s: Annotated[float, msgspec.Meta(gt=0)] = 600
        """They are also finished this long after their first event was written."""
        compression: Literal["snappy", "zstd", "none"] = "snappy"
        """zstd makes smaller files and is slower."""

    def __init__(self, options: Options, *, resume: bool = False) -> None:
        pitfeed.require("pyarrow.parquet", "arrow")
        from pitfeed_sinks.parquet_files import Writers

        self._options = options
        self._work = folder.work_folder(Path(options.path), "parquet")
        marker = self._work / "run"
        self._run = marker.read_text() if resume and marker.exists() else folder.new_run()
        folder.write_whole(marker, self._run.encode())
        self._writers = Writers(options.compression)
        self._channels: dict[int, ChannelFiles] = {}

    @classmethod
    def reopen(cls, options: Options) -> ParquetSink:
        return cls(options, resume=True)

    def write(self, batch: pitfeed.EventBatch) -> None:
        self._writers.check()
        if not len(batch):
            return
        files = self._channels.get(batch.channel)
        if files is None:
            from pitfeed_sinks.parquet_files import ChannelFiles

            files = ChannelFiles(self._work, self._run, batch.channel, self._writers)
            self._channels[batch.channel] = files
        with self._writers.guard():
            files.add(batch)
            if files.largest >= self._options.max_file_bytes:
                files.finish()
            elif sum(each.buffered for each in self._channels.values()) > MAX_BUFFERED_BYTES:
                max(self._channels.values(), key=lambda each: each.buffered).spill()

    def flush(self) -> bool:
        self._writers.check()
        since = [each.since for each in self._channels.values() if each.since is not None]
        # All channels finish together, as only then can their batches be acknowledged.
        if since and time.monotonic() - min(since) < self._options.max_file_age_s:
            return False
        self._finish()
        return True

    def close(self) -> None:
        try:
            if self._channels:
                self._writers.check()
                self._finish()
        finally:
            self._writers.close()
            while self._channels:
                self._channels.popitem()[1].release()

    def _finish(self) -> None:
        with self._writers.guard():
            for files in self._channels.values():
                files.finish()
