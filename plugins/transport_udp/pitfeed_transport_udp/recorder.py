"""Writes what a channel receives to rotating pcap files, without ever waiting for the disk."""

import io
import time
from collections import deque
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from tempfile import TemporaryFile

import msgspec

from pitfeed import (
    ChannelConfig,
    ClockStepped,
    Connection,
    Feed,
    InputError,
    Packets,
    PcapWriter,
    ReplayEnded,
    write_config,
)
from pitfeed_transport_udp.options import Endpoint, RecordOptions
from pitfeed_transport_udp.reader import placed_notices

MAX_UNWRITTEN_BYTES = 256 * 2**20
RETRY_NS = 10 * 10**9
"""After a failed write, a new file is tried this much later."""
LONGEST_OVERLAP_NS = 2 * 3600 * 10**9
"""A file is kept open for at most this long while a clock that was set back catches up."""
REPLAY_ADDRESS = "192.0.2.2", 1
"""Where the capture reader expects what TCP replay fetched. Nothing is ever sent there."""
_MAX_PAYLOAD = 65507


class _File:
    """The receiving thread fills `writer`; the disk thread calls `append` and `close`."""

    def __init__(self, path: Path, ends_ns: int) -> None:
        self.path = path
        self.ends_ns = ends_ns
        self.failed = False
        self._buffer = io.BytesIO()
        self._file: io.BufferedWriter | None = None
        self.writer = PcapWriter(self._buffer)

    def take(self) -> bytes:
        chunk = self._buffer.getvalue()
        self._buffer.seek(0)
        self._buffer.truncate()
        return chunk

    def append(self, chunk: bytes) -> None:
        if self._file is None:
            self._file = self.path.open("xb")
        self._file.write(chunk)
        self._file.flush()

    def close(self) -> None:
        # Every chunk was flushed, or its failure reported, when it was appended.
        with suppress(OSError):
            if self._file:
                self._file.close()


def _is_taken(folder: Path, config: bytes | None) -> bool:
    """By recordings that need another config.xml or, with None, by any."""
    there = folder / "config.xml"
    if config is None:
        return there.exists()
    return there.exists() and there.read_bytes() != config and any(folder.glob("*.pcap*"))


def _as_datagram(notice: object) -> bytes:
    """Packet number 0, which no packet has, and then JSON."""
    return bytes(4) + msgspec.json.encode(notice)


class Recorder:
    def __init__(
        self, options: RecordOptions, channel: ChannelConfig, endpoints: list[Endpoint]
    ) -> None:
        self._options = options
        self._channel = channel
        self._folder = self._usual_folder = options.path / str(channel.id)
        self._addresses = {e.feed: (e.address, e.port) for e in endpoints if not e.standby}
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=self._folder).close()
        except OSError as error:
            raise InputError(f"cannot record to {self._folder}: {error.strerror}") from None
        # The engine acts on which feeds there are, so a replay must be told of just these.
        self._connections = [Connection(f, port, ip) for f, (ip, port) in self._addresses.items()]
        self._described = False
        # Files are replayed in order of time, so none may begin before the latest time recorded.
        self._overlap_until = 0

        self._disk = ThreadPoolExecutor(1, f"record {channel.id}")
        self._file: _File | None = None
        self._failures: deque[str] = deque(maxlen=1)
        # Each count has one thread that changes it. These belong to the receiving thread,
        self._buffered = self._queued_bytes = self._overflowed = 0
        self._overflowing = False
        # and these to the disk thread.
        self._recorded = self._failed = self._done_bytes = 0
        self._written: deque[Path] = deque()

    def include_replay(self) -> None:
        """Before the first write."""
        host, port = self._addresses[Feed.REPLAY] = REPLAY_ADDRESS
        self._connections.append(Connection(Feed.REPLAY, port, hosts=(host,)))

    def write(self, packets: Packets) -> None:
        datagrams, written = iter(packets), 0
        for place, notice, ts in placed_notices(packets):
            self._write(islice(datagrams, place - written))
            written = place
            if isinstance(notice, ReplayEnded):
                self._write([(Feed.REPLAY, _as_datagram(notice), ts)])
            elif isinstance(notice, ClockStepped):
                if self._file and notice.by_ns < 0:
                    self._file.ends_ns += notice.by_ns
                    self._overlap_until = max(self._overlap_until, ts - notice.by_ns)
                self._write([(min(self._addresses), _as_datagram(notice), ts)])
        self._write(datagrams)

    def _write(self, datagrams: Iterable[tuple[Feed, bytes, int]]) -> None:
        behind = self._queued_bytes - self._done_bytes > MAX_UNWRITTEN_BYTES
        if behind and not self._overflowing:
            self._failures.append(f"{self._folder} is too slow: the recording will have a gap")
        self._overflowing = behind
        for feed, payload, ts_recv in datagrams:
            if behind or len(payload) > _MAX_PAYLOAD:  # Only TCP can bring one so long.
                self._overflowed += 1
                continue
            file = self._file
            if not file or (
                (ts_recv >= file.ends_ns or file.writer.size >= self._options.rotate_bytes)
                and (file.failed or not 0 < self._overlap_until - ts_recv <= LONGEST_OVERLAP_NS)
            ):
                file = self._rotate(ts_recv)
            file.writer.write(ts_recv, self._addresses[feed], payload)
            self._buffered += 1

    def flush(self) -> str | None:
        """Pass on what is buffered. Return what has gone wrong since the last call."""
        self._describe()
        self._hand_over()
        return self._failures.pop() if self._failures else None

    def counters(self) -> dict[str, int]:
        return {"recorded": self._recorded, "unrecorded": self._failed + self._overflowed}

    def close(self) -> None:
        self._end_file()
        self._disk.shutdown()

    def _describe(self, alone: bool = False) -> None:
        """Write config.xml, in the first folder where no earlier recording is in the way."""
        if self._described and not alone:
            return
        self._described, usual, channel = True, self._usual_folder, self._channel
        before = self._folder
        described = ChannelConfig(channel.id, channel.label, connections=tuple(self._connections))
        draft, numbers = usual / "config.xml.new", count(2)
        try:
            write_config(draft, [described])
            while _is_taken(self._folder, None if alone else draft.read_bytes()):
                self._folder = usual.with_name(f"{usual.name}-{next(numbers)}")
            self._folder.mkdir(exist_ok=True)
            draft.replace(self._folder / "config.xml")
        except (OSError, InputError) as error:
            self._failures.append(f"the recording has no config.xml: {error}")
        else:
            if self._folder != before:
                held = "later times" if alone else "other feeds"
                self._failures.append(f"{before} holds {held}: recording to {self._folder}")

    def _rotate(self, ts_recv: int) -> _File:
        self._describe(alone=ts_recv < self._overlap_until)
        self._overlap_until = 0
        self._end_file()
        seconds, nanoseconds = divmod(ts_recv, 10**9)
        stamp = time.strftime("%Y%m%dT%H%M%S", time.gmtime(seconds))
        path = self._folder / f"{self._channel.id}-{stamp}.{nanoseconds:09}Z.pcap"
        self._file = _File(path, ts_recv + int(self._options.rotate_s * 1e9))
        return self._file

    def _end_file(self) -> None:
        if self._file:
            self._hand_over()
            self._disk.submit(self._file.close)
            self._file = None

    def _hand_over(self) -> None:
        if self._file and self._buffered:
            chunk = self._file.take()
            self._queued_bytes += len(chunk)
            self._disk.submit(self._store, self._file, chunk, self._buffered)
            self._buffered = 0

    def _store(self, file: _File, chunk: bytes, datagrams: int) -> None:
        if not file.failed:
            try:
                self._make_room(file.path)
                file.append(chunk)
                self._recorded += datagrams
            except OSError as error:
                # It may end in part of a record, so nothing more can follow.
                file.failed = True
                file.ends_ns = min(file.ends_ns, time.time_ns() + RETRY_NS)
                self._failures.append(f"cannot write {file.path}: {error.strerror}")
        self._failed += datagrams * file.failed
        self._done_bytes += len(chunk)

    def _make_room(self, path: Path) -> None:
        keep = self._options.keep_files
        if keep and not (self._written and self._written[-1] == path):
            # A file that could not be made must not push out one that was.
            if self._written and not self._written[-1].exists():
                self._written.pop()
            self._written.append(path)
            while len(self._written) > keep:
                self._written.popleft().unlink(missing_ok=True)
