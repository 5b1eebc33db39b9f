"""From the paths that a user gives to capture files: folders, globs, zip members and pipes."""

from __future__ import annotations

import atexit
import os
import stat
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from pitfeed.capture.forms import HEAD_BYTES, DamagedCapture, NotACapture
from pitfeed.capture.source import BLOCK_BYTES, DiskFile, PlainSource, Source, Stream
from pitfeed.errors import InputError

if TYPE_CHECKING:
    from pathlib import Path
    from zipfile import ZipFile, ZipInfo

Paths = Iterable[str | os.PathLike[str]]
Warn = Callable[[str], object]

STANDARD_INPUT = "-"

# A pipe can be read once. These say which have been, and where their copies are.
_copies: dict[tuple[int, int], str] = {}
_copy_names: dict[str, str] = {}
_drained: set[tuple[int, int]] = set()


class CaptureFile:
    def __init__(self, path: str) -> None:
        self.path = path
        self.name = _copy_names.get(path, path)
        self.size: int | None = os.path.getsize(path)

    def stream(self, brief: bool = False) -> Stream:
        return Stream(self.name, DiskFile(self.path).read, HEAD_BYTES if brief else BLOCK_BYTES)

    def open(self, brief: bool = False, mapped: bool = True) -> Source:
        """`brief` when only the start is needed."""
        stream = self.stream(brief=True)
        if brief:
            return Source(stream)
        if stream.compressions:
            return Source(self.stream())
        return PlainSource(stream, DiskFile(self.path), mapped)


class ZipMember(CaptureFile):
    def __init__(self, parent: CaptureFile, archive: ZipFile, member: ZipInfo) -> None:
        self.path = parent.path
        self.name = f"{parent.name}:{member.filename}"
        self.size = member.file_size
        self._archive = archive
        self._member = member

    def stream(self, brief: bool = False) -> Stream:
        from lzma import LZMAError
        from zipfile import BadZipFile

        try:
            file = self._archive.open(self._member)
        except (BadZipFile, RuntimeError, OSError, ValueError) as error:
            reason = "it is encrypted" if self._member.flag_bits & 1 else error
            raise InputError(f"{self.name} cannot be unpacked: {reason}") from None

        def read(size: int) -> bytes:
            try:
                return file.read(size)
            except (BadZipFile, LZMAError) as error:
                raise ValueError(error) from None

        return Stream(self.name, read, HEAD_BYTES if brief else BLOCK_BYTES)

    def open(self, brief: bool = False, mapped: bool = True) -> Source:
        return Source(self.stream(brief))


class CutZip(CaptureFile):
    """A zip archive that has lost its directory, which is at the end: its first member."""

    def stream(self, brief: bool = False) -> Stream:
        return Stream(self.name, DiskFile(self.path).read, first_zip_member=True)

    def open(self, brief: bool = False, mapped: bool = True) -> Source:
        return Source(self.stream())


class Pipe(CaptureFile):
    """Read as it arrives."""

    def __init__(self, path: str, identity: tuple[int, int]) -> None:
        self.path = path
        self.name = _name(path)
        self.size = None
        if identity in _drained:
            raise InputError(f"{self.name} can be read only once: save it to a file first")
        _drained.add(identity)
        standard = path == STANDARD_INPUT
        self.file = open(sys.stdin.fileno() if standard else path, "rb", 0, closefd=not standard)  # noqa: SIM115
        self._stream = Stream(self.name, partial(os.read, self.file.fileno()))

    def stream(self, brief: bool = False) -> Stream:
        return self._stream

    def open(self, brief: bool = False, mapped: bool = True) -> Source:
        return Source(self._stream)


def find_files(paths: Paths, warn: Warn, *, check: bool = True) -> list[CaptureFile]:
    """Every capture once. Other files are an error if named, and skipped if merely found.

    Without `check`, files of any kind are returned.
    """
    names = _strings(paths)
    if not names:
        raise InputError("no capture was given")
    if len(names) == 1 and (identity := _pipe(names[0])) and identity not in _copies:
        pipe = Pipe(names[0], identity)
        if pipe.stream().compressions or not pipe.stream().head.startswith(b"PK"):
            return [pipe]
        _copies[identity] = _copy(pipe.name, pipe.stream().blocks)  # A zip is read from its end.
    files: list[CaptureFile] = []
    seen = set()
    for name in rereadable(names):
        found = []
        for path in _expand(name):
            if (real := os.path.realpath(path)) not in seen:
                found += _unpacked(path)
            seen.add(real)
        faults = []
        for file in found:
            try:
                if check:
                    file.open(brief=True)
                files.append(file)
            except (NotACapture, DamagedCapture) as fault:
                # A recorder that was stopped leaves an empty file behind its last.
                if isinstance(fault, DamagedCapture) and "cut short" not in str(fault):
                    raise
                faults.append((file, fault))
        if faults and len(faults) == len(found) and not (len(names) > 1 and found[0].size == 0):
            if len(faults) == 1:
                raise faults[0][1]
            raise InputError(f"{name} holds no capture: {faults[0][1]}, and so on")
        for _, skipped in faults:
            warn(f"skipped: {skipped}")
    if not files:
        raise InputError(f"{', '.join(names)}: every file is empty")
    return files


def rereadable(paths: Paths) -> list[str]:
    """The same paths, with standard input and other pipes replaced by temporary copies."""
    names = []
    for name in _strings(paths):
        if identity := _pipe(name):
            if identity not in _copies:
                if identity in _drained:
                    raise InputError(
                        f"{_name(name)} can be read only once: save it to a file first"
                    )
                standard = name == STANDARD_INPUT
                with open(
                    sys.stdin.fileno() if standard else name, "rb", closefd=not standard
                ) as pipe:
                    _copies[identity] = _copy(
                        _name(name), iter(partial(pipe.read, BLOCK_BYTES), b"")
                    )
            name = _copies[identity]
        names.append(name)
    return names


def expand(paths: Paths) -> list[Path]:
    """The files that exist now under these names, folders and globs. None is read."""
    from pathlib import Path

    found: list[Path] = []
    for name in _strings(paths):
        with suppress(InputError):
            found += map(Path, _expand(name))
    return found


def is_pipe(path: str) -> bool:
    return _pipe(path) is not None


def _strings(paths: Paths) -> list[str]:
    return [os.fspath(path) for path in paths]


def _name(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


def _pipe(path: str) -> tuple[int, int] | None:
    """The identity of what can be read only once."""
    try:
        status = os.fstat(sys.stdin.fileno()) if path == STANDARD_INPUT else os.stat(path)
    except (OSError, ValueError, AttributeError):
        if path == STANDARD_INPUT:
            raise InputError("standard input is closed") from None
        return None
    if path != STANDARD_INPUT and not stat.S_ISFIFO(status.st_mode):
        return None
    return status.st_dev, status.st_ino


def _copy(name: str, blocks: Iterator[bytes]) -> str:
    import tempfile

    try:
        descriptor, path = tempfile.mkstemp(prefix="pitfeed-")
        atexit.register(_remove, path, os.getpid())
        with open(descriptor, "wb") as copy:
            copy.writelines(blocks)
    except OSError as error:
        raise InputError(
            f"cannot copy {name} to {tempfile.gettempdir()}: {error.strerror}"
        ) from None
    _copy_names[path] = name
    return path


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(OSError):
            os.remove(path)


def _expand(name: str) -> list[str]:
    if os.path.isfile(name):
        return [name]
    import glob

    matches = (
        [name] if os.path.exists(name) else glob.glob(os.path.expanduser(name), recursive=True)
    )
    if not matches:
        raise InputError(f"{name}: no {'file matches' if glob.has_magic(name) else 'such file'}")
    paths = []
    for match in matches:
        inside = os.path.join(glob.escape(match), "**")
        paths += glob.glob(inside, recursive=True) if os.path.isdir(match) else [match]
    files = sorted(filter(os.path.isfile, paths))
    if not files:
        raise InputError(f"{name} holds no files")
    return files


def _unpacked(path: str) -> list[CaptureFile]:
    file, disk = CaptureFile(path), DiskFile(path)
    if disk.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
        return [file]
    from zipfile import BadZipFile, ZipFile

    try:
        archive = ZipFile(disk)
    except (BadZipFile, OSError, ValueError, NotImplementedError):
        return [CutZip(path)]
    members = [
        ZipMember(file, archive, member)
        for member in archive.infolist()
        if not member.filename.endswith("/") and "/." not in f"/{member.filename}"
    ]
    if not members:
        raise InputError(f"{file.name} is an empty zip archive")
    return list(members)
