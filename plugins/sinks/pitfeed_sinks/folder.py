"""An output folder, with the hidden work in progress that lets a sink go on after a crash."""

import fcntl
import os
import time
from pathlib import Path
from typing import BinaryIO

import pitfeed


def work_folder(root: Path, kind: str) -> Path:
    work = root / f".pitfeed-{kind}"
    try:
        work.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise pitfeed.InputError(f"cannot use {root} as a folder: {error.strerror}") from None
    return work


def new_run() -> str:
    """A name that sorts by time, and that no other run has."""
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    return f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime(seconds))}{nanoseconds:09}"


def lock(path: Path, what: str) -> BinaryIO:
    """Held until the file is closed or its process dies."""
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise pitfeed.InputError(f"another sink is writing {what}") from None
    return file


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file so that a reader finds the old content or the new, never a part."""
    temporary = path.with_name(f"{path.name}.{os.getpid()}.new")
    temporary.write_bytes(data)
    temporary.replace(path)
