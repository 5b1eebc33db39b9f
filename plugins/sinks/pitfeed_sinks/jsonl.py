"""The `jsonl` sink."""

from __future__ import annotations

import fcntl
import glob
import os
import struct
import sys
from pathlib import Path
from typing import Annotated

import msgspec

import pitfeed
from pitfeed_sinks.repeats import unseen

STANDARD_OUTPUT = "-"
_OTHER_FORMATS = {".gz", ".zst", ".xz", ".bz2", ".zip", ".csv", ".parquet"}

# Noted before each write: where it starts, its size, and the number of the event before it.
_NOTE = struct.Struct("<qqq")


class JsonlSink(pitfeed.Sink):
    """One JSON object for each event, in a file or on standard output."""

    class Options(msgspec.Struct, forbid_unknown_fields=True):
        path: Annotated[str, msgspec.Meta(description="A file, or - for standard output")] = (
            STANDARD_OUTPUT
        )
        append: Annotated[bool, msgspec.Meta(description="Keep what the file holds")] = False

    def __init__(self, options: Options, *, resume: bool = False) -> None:
        self._output: _UnseekableOutput | _File
        path = Path(options.path)
        if path.suffix.lower() in _OTHER_FORMATS:
            raise pitfeed.InputError(
                f"{path}: jsonl writes plain JSON lines. Name a .jsonl file, or pipe the "
                "output to a compressor"
            )
        try:
            if self.uses_terminal(options):
                self._output = _UnseekableOutput(None)
            elif path.exists() and not path.is_file():
                self._output = _UnseekableOutput(path)
            else:
                self._output = _File(path.resolve(), keep=resume or options.append, resume=resume)
        except OSError as error:
            raise pitfeed.InputError(f"cannot write {path}: {error.strerror}") from None

    @classmethod
    def reopen(cls, options: Options) -> JsonlSink:
        return cls(options, resume=True)

    @classmethod
    def uses_terminal(cls, options: Options) -> bool:
        return options.path in (STANDARD_OUTPUT, "/dev/stdout")

    def write(self, batch: pitfeed.EventBatch) -> None:
        self._output.write(batch)

    def close(self) -> None:
        self._output.close()


_encode_lines = msgspec.json.Encoder().encode_lines


class _UnseekableOutput:
    """Standard output, a pipe or a device: nothing can be read back."""

    def __init__(self, path: Path | None) -> None:
        self._file = path.open("wb") if path else None
        self._numbers: dict[int, int] = {}

    def write(self, batch: pitfeed.EventBatch) -> None:
        last = self._numbers.get(batch.channel, 0)
        lines = _encode_lines(unseen(batch, last))
        file = self._file or getattr(sys.stdout, "buffer", None)
        if file:
            rest = memoryview(lines)
            while rest:  # Under `python -u`, a signal cuts a write to a full pipe short.
                rest = rest[file.write(rest) :]
            file.flush()
        else:  # A notebook's standard output takes only text.
            sys.stdout.write(lines.decode())
        self._numbers[batch.channel] = max(last, batch.number)

    def close(self) -> None:
        if self._file:
            self._file.close()


class _File:
    """A file that several processes may append to, each with channels of its own.

    While it is open, a hidden note for each channel tells a successor how far the channel got.
    """

    def __init__(self, path: Path, *, keep: bool, resume: bool) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path = path
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
        self._notes: dict[int, int] = {}
        self._numbers: dict[int, int] = {}
        self._end = 0
        self._closed = False
        if b"\0" in os.pread(self._fd, 512, 0):
            os.close(self._fd)
            raise pitfeed.InputError(f"{path} is not a text file: name another path for jsonl")
        if not resume:
            for note in path.parent.glob(f".{glob.escape(path.name)}.*.progress"):
                note.unlink()
        fcntl.flock(self._fd, fcntl.LOCK_EX)
        if not keep:
            os.ftruncate(self._fd, 0)
        self._repair()
        fcntl.flock(self._fd, fcntl.LOCK_UN)

    def write(self, batch: pitfeed.EventBatch) -> None:
        channel = batch.channel
        if channel not in self._notes:
            self._take_over(channel)
        batch = unseen(batch, self._numbers[channel])
        if not len(batch):
            return
        lines = memoryview(_encode_lines(batch))
        fcntl.flock(self._fd, fcntl.LOCK_EX)
        try:
            self._repair()
            note = _NOTE.pack(self._end, len(lines), batch.number - len(batch))
            os.pwrite(self._notes[channel], note, 0)
            written = 0
            while written < len(lines):
                written += os.write(self._fd, lines[written:])
        except OSError:
            os.ftruncate(self._fd, self._end)  # So that trying again doubles nothing.
            raise
        finally:
            fcntl.flock(self._fd, fcntl.LOCK_UN)
        self._end += written
        self._numbers[channel] = batch.number

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            os.close(self._fd)
            for channel, note in self._notes.items():
                os.close(note)
                self._note_path(channel).unlink(missing_ok=True)

    def _note_path(self, channel: int) -> Path:
        return self._path.with_name(f".{self._path.name}.{channel}.progress")

    def _take_over(self, channel: int) -> None:
        fd = os.open(self._note_path(channel), os.O_RDWR | os.O_CREAT, 0o666)
        self._notes[channel], self._numbers[channel] = fd, 0
        if len(note := os.pread(fd, _NOTE.size, 0)) == _NOTE.size:
            start, size, before = _NOTE.unpack(note)
            whole = os.pread(self._fd, size, start).split(b"\n")[:-1]
            mark = b'"channel":%d,' % channel
            self._numbers[channel] = before + sum(mark in line[:48] for line in whole)

    def _repair(self) -> None:
        """Cut off a line that a writer left torn when it died."""
        end = size = os.fstat(self._fd).st_size
        if size == self._end:
            return
        self._end = size
        while end:
            start = max(0, end - 4096)
            end = start + os.pread(self._fd, end - start, start).rfind(b"\n") + 1
            if end > start:
                break
        if end < size:
            os.ftruncate(self._fd, end)
            self._end = end
