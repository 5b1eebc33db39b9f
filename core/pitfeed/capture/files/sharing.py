"""Each channel reads every file. Those that do so side by side decompress it only once."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import count
from weakref import WeakKeyDictionary, WeakValueDictionary

from pitfeed.capture.files.source import DecompressedFile

MAX_KEPT_BYTES = 64 << 20
"""Of blocks that wait for slower readers. One that is further behind decompresses for itself."""

_by_paths: WeakValueDictionary[Hashable, Sharing] = WeakValueDictionary()


@dataclass
class _Block:
    data: bytes
    """Empty at the end of the file."""
    position: int
    cut_short: bool
    takers: int


class _Passes(list[tuple[int, DecompressedFile]]):
    """The decompressions of one file that are under way, each with its next block's number."""


class Sharing:
    def __init__(self) -> None:
        self.channels: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        """Of each open reader."""
        self.told: set[str] = set()
        """Remarks on the files that one reader has logged for all."""
        self._lock = threading.Lock()
        self._passes: WeakValueDictionary[Hashable, _Passes] = WeakValueDictionary()
        self._kept: OrderedDict[tuple[Hashable, int], _Block] = OrderedDict()
        self._kept_bytes = 0

    @staticmethod
    def join(paths: Hashable, reader: object, channel: int) -> Sharing:
        sharing = _by_paths.setdefault(paths, Sharing())
        sharing.channels[reader] = channel
        return sharing

    def blocks(
        self, own: DecompressedFile, file: Hashable, start: Callable[[], DecompressedFile]
    ) -> Iterator[bytes]:
        """The blocks that `start()` would give. `own` is kept up to date as if they were its."""
        passes = self._passes.setdefault(file, _Passes())
        for number in count():
            with self._lock:
                block = self._kept.get((file, number))
                if block is None:
                    block = self._kept[file, number] = self._make(passes, number, start)
                    self._kept_bytes += len(block.data)
                block.takers -= 1
                if block.takers <= 0:
                    self._kept_bytes -= len(self._kept.pop((file, number)).data)
                while self._kept_bytes > MAX_KEPT_BYTES:
                    self._kept_bytes -= len(self._kept.popitem(last=False)[1].data)
            own.position, own.cut_short = block.position, block.cut_short
            if not block.data:
                return
            yield block.data

    def _make(self, passes: _Passes, number: int, start: Callable[[], DecompressedFile]) -> _Block:
        behind = [each for each in passes if each[0] <= number]
        nearest = max(behind, key=lambda each: each[0]) if behind else (0, start())
        if behind:
            passes.remove(nearest)  # After an error or an interrupt it would seem to have ended.
        at, stream = nearest
        for _ in range(at, number + 1):
            data = next(stream.blocks, b"")
        passes.append((number + 1, stream))
        return _Block(data, stream.position, stream.cut_short, len(set(self.channels.values())))
