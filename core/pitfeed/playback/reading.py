"""One pass over one channel of a capture, pulled a batch at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, cast

from pitfeed.batch import EventBatch
from pitfeed.pipeline.model import ChannelSpec, Filter
from pitfeed.plugin_host import Registry
from pitfeed.runtime import Channel
from pitfeed.runtime.channel_host import ChannelHost
from pitfeed.runtime.outlet import Outlet
from pitfeed.runtime.selection import Selection
from pitfeed.sbe import Schemas


class _Tray:
    """Stands where a sink's outlet would, so that filters work exactly as they do for sinks."""

    name = "playback"

    def __init__(self, wanted: Filter) -> None:
        self.start, self.end = wanted.start, wanted.end
        self.batches: deque[EventBatch] = deque()
        self.select = Selection.of(wanted)

    def offer(self, batch: EventBatch) -> None:
        self.batches.append(self.select(batch) if self.select else batch)


class Reading:
    def __init__(
        self,
        spec: ChannelSpec,
        registry: Registry,
        schemas: Schemas,
        wanted: Filter,
        unmet: Callable[[set[str | int]], None],
    ) -> None:
        """At the end, `unmet` gets the filter's names that no instrument answered to."""
        self._channel = Channel(spec, registry, schemas)
        self._tray = _Tray(wanted)
        self._host = ChannelHost(self._channel, [cast(Outlet, self._tray)])
        self._unmet = unmet

    def fetch(self) -> EventBatch | None:
        """The next batch, or None at the end."""
        channel, batches = self._channel, self._tray.batches
        while not batches and not channel.done:
            self._host.step(0)
            self._host.stop_if_unwanted()
        if batches:
            return batches.popleft()
        self.close()
        self._unmet(self._tray.select.unmet if self._tray.select else set())
        return None

    def report(self) -> dict[str, Any]:
        engine = self._channel.engine
        return {**self._channel.counters(), "seq": engine.seq, "books": engine.book_states()}

    def close(self) -> None:
        self._channel.close()
