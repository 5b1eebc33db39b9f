"""The bytes of one file, decompressed, in buffers that a parser can point into."""

from __future__ import annotations

import io
import mmap
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

from pitfeed.capture.files.forms import (
    HEAD_BYTES,
    Companion,
    DamagedCapture,
    Form,
    compression_of,
    form_of,
)
from pitfeed.errors import InputError

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

BLOCK_BYTES = 1 << 18
WINDOW_BYTES = 1 << 22
MAX_LAYERS = 3
_ZSTD_STEP = 2048  # zstandard cannot limit its output, but this much input gives at most 64 MiB.


class DiskFile(io.RawIOBase):
    """Opens the file anew for each read, so that any number can be in use at once."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._position = 0
        status = os.stat(path)
        self._identity = status.st_dev, status.st_ino

    def open(self) -> io.FileIO:
        try:
            file = io.FileIO(self.path)
        except OSError as error:
            raise InputError(f"{self.path}: {error.strerror}") from None
        status = os.fstat(file.fileno())
        if (status.st_dev, status.st_ino) != self._identity:
            file.close()
            raise InputError(f"{self.path} was replaced while it was being read")
        return file

    def readinto(self, buffer: WriteableBuffer) -> int:
        with self.open() as file:
            file.seek(self._position)
            count = file.readinto(buffer) or 0
        self._position += count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        end = os.path.getsize(self.path) if whence == os.SEEK_END else 0
        position = offset + (0, self._position, end)[whence]
        if position < 0:
            raise OSError("seek before the start of the file")
        self._position = position
        return position

    def seekable(self) -> bool:
        return True

    def readable(self) -> bool:
        return True


class _Joined:
    """Blocks as a file, for `gzip`."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self._block = io.BytesIO()

    def read(self, size: int) -> bytes:
        data = self._block.read(size)
        # gzip takes a short read of its magic number for a bad one.
        while (not data or len(data) < size <= 16) and (block := next(self._blocks, b"")):
            self._block = io.BytesIO(block)
            data += self._block.read(size - len(data))
        return data


def _unzstd(blocks: Iterator[bytes]) -> Iterator[bytes]:
    import zstandard

    context = zstandard.ZstdDecompressor(max_window_size=2**31)
    frame = None
    for block in blocks:
        at, pieces, size = 0, [], 0
        while at < len(block):
            frame = frame or context.decompressobj()
            step = block[at : at + _ZSTD_STEP]
            at += len(step)
            try:
                pieces.append(frame.decompress(step))
            except zstandard.ZstdError as error:
                yield b"".join(pieces)
                raise ValueError(error) from None
            size += len(pieces[-1])
            if frame.eof:
                at -= len(frame.unused_data)
                frame = None
            if size >= BLOCK_BYTES or at == len(block):
                yield b"".join(pieces)
                pieces, size = [], 0
    if frame:
        raise EOFError


def _unzip_first(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """The first member of an archive that was cut short."""
    file = _Joined(blocks)
    header = file.read(30).ljust(30, b"\0")
    method, size, name_length, extra_length = struct.unpack("<8xH8xI4xHH", header)
    file.read(name_length + extra_length)
    if method not in (0, 8):
        raise ValueError("the zip archive has lost its directory")
    inflater, left = zlib.decompressobj(-15), size or 2**63
    while left and not inflater.eof and (data := file.read(8192)):
        if method:
            yield inflater.decompress(data)
        else:
            yield data[:left]
            left -= min(left, len(data))
    raise EOFError


def _gunzip(blocks: Iterator[bytes]) -> Iterator[bytes]:
    import gzip

    members: Any = _Joined(blocks)
    file = gzip.GzipFile(fileobj=members)
    while block := file.read1(BLOCK_BYTES):
        yield block


def _unpack_members(compression: str, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """`lzma.open` and `bz2.open` would end in silence at padding or at a damaged member."""
    from bz2 import BZ2Decompressor
    from lzma import LZMADecompressor, LZMAError

    member: BZ2Decompressor | LZMADecompressor | None = None
    for data in blocks:
        while data := data if member else data.lstrip(b"\0"):
            member = member or (LZMADecompressor() if compression == "xz" else BZ2Decompressor())
            try:
                yield member.decompress(data, BLOCK_BYTES)
                while not (member.eof or member.needs_input):
                    yield member.decompress(b"", BLOCK_BYTES)
            except LZMAError as error:
                raise ValueError(error) from None
            data, member = (member.unused_data, None) if member.eof else (b"", member)
    if member:
        raise EOFError


_DECOMPRESSORS: dict[str, Callable[[Iterator[bytes]], Iterator[bytes]]] = {
    "gzip": _gunzip,
    "zstd": _unzstd,
    "xz": partial(_unpack_members, "xz"),
    "bzip2": partial(_unpack_members, "bzip2"),
    "zip": _unzip_first,
}


class DecompressedFile:
    """What `read` gives, with every layer of compression taken off."""

    def __init__(
        self,
        name: str,
        read: Callable[[int], bytes],
        block_bytes: int = BLOCK_BYTES,
        *,
        first_zip_member: bool = False,
    ) -> None:
        self.name = name
        self.position = 0
        """Bytes taken from `read`."""
        self.cut_short = False
        self.compressions: list[str] = []
        self.blocks = self._guarded(self._stored(read, block_bytes))
        while True:
            self.head = self._peek()
            compression = compression_of(self.head)
            if compression is None or (compression == "zip" and not first_zip_member):
                break
            if len(self.compressions) == MAX_LAYERS:
                raise InputError(f"{name} has more than {MAX_LAYERS} layers of compression")
            self.compressions.append(compression)
            self.blocks = self._guarded(_DECOMPRESSORS[compression](self.blocks))

    def _stored(self, read: Callable[[int], bytes], block_bytes: int) -> Iterator[bytes]:
        while block := read(block_bytes):
            self.position += len(block)
            yield block

    def _guarded(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            yield from filter(None, blocks)
        except EOFError:
            self.cut_short = True
        except (OSError, ValueError, zlib.error) as error:
            raise DamagedCapture(f"{self.name} is damaged: {error}") from None

    def _peek(self) -> bytes:
        head = b""
        for block in self.blocks:
            head += block
            # A live pipe may have little to give, and a capture shows itself at once.
            if len(head) >= HEAD_BYTES or head.startswith((b"\xd4\xc3\xb2\xa1", b"M<\xb2\xa1")):
                break
        self.blocks = chain([head] if head else [], self.blocks)
        return head[:HEAD_BYTES]


class Source:
    """A capture's bytes, and what its parser found wrong with them."""

    def __init__(self, stream: DecompressedFile) -> None:
        self.name = stream.name
        if stream.cut_short and len(stream.head) < 24:
            raise Companion(self.name, "cut short before its first packet")
        self.form = form_of(self.name, stream.head)
        self.zeros = 0
        self._stream = stream
        self._buffer = b""
        self._unknown_links: set[int] = set()
        self._left_over = 0

    @property
    def position(self) -> int:
        return self._stream.position

    def more(self, tail: int, wanted: int) -> ReadableBuffer | None:
        """At least `wanted` bytes, from the last `tail` of the buffer before. None at the end."""
        pieces, size = [self._buffer[-tail:]] if tail else [], tail
        for block in self._stream.blocks:
            pieces.append(block)
            size += len(block)
            if size >= wanted:
                self._buffer = b"".join(pieces)
                return self._buffer
        self._left_over = size - tail
        return None

    def unknown_link(self, link_type: int) -> None:
        if self.form == Form.PCAP:
            raise DamagedCapture(self._about_link(link_type))
        self._unknown_links.add(link_type)

    def _about_link(self, link_type: int) -> str:
        return (
            f"{self.name} has frames of link type {link_type}, and only Ethernet, Linux cooked, "
            "raw IP and loopback frames can be read"
        )

    def warnings(self, tail: int) -> Iterator[str]:
        """Asked at the end, when the parser has `tail` bytes that it could not use."""
        yield from map(self._about_link, sorted(self._unknown_links))
        if self.zeros:
            yield f"{self.name} has {self.zeros:,} bytes of zeros in place of frames"
        elif tail + self._left_over or self._stream.cut_short:
            yield f"{self.name} is cut short: every whole frame before the cut was read"


class PlainSource(Source):
    """An uncompressed file, seen through a moving window. Mapping it saves a copy."""

    def __init__(self, stream: DecompressedFile, file: DiskFile, mapped: bool) -> None:
        super().__init__(stream)
        self._file = file
        self._mapped = mapped
        self._end = 0

    @property
    def position(self) -> int:
        return self._end

    def more(self, tail: int, wanted: int) -> ReadableBuffer | None:
        start = self._end - tail
        with self._file.open() as file:
            left = os.fstat(file.fileno()).st_size - start
            if left < tail:
                raise DamagedCapture(f"{self.name} shrank while it was being read")
            if left < wanted:
                self._left_over, self._end = left - tail, start + left
                return None
            try:
                window = self._window(file.fileno(), start, wanted, left)
            except OSError as error:
                raise DamagedCapture(f"{self.name}: {error.strerror}") from None
        self._end = start + len(window)
        return window or None

    def _window(self, descriptor: int, start: int, wanted: int, left: int) -> bytes | memoryview:
        if self._mapped and left > BLOCK_BYTES:
            skipped = start % mmap.ALLOCATIONGRANULARITY
            length = skipped + min(left, max(wanted, WINDOW_BYTES))
            flags = mmap.MAP_PRIVATE | getattr(mmap, "MAP_POPULATE", 0)
            with suppress(OSError):  # Not every file system can map.
                mapping = mmap.mmap(
                    descriptor, length, flags, mmap.PROT_READ, offset=start - skipped
                )
                return memoryview(mapping)[skipped:]
        return os.pread(descriptor, max(wanted, BLOCK_BYTES), start)
