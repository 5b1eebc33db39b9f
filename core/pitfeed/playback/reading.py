"""One pass over the channels of a capture, pulled a batch at a time."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, cast

from pitfeed.batch import EventBatch
from pitfeed.errors import InputError
from pitfeed.pipeline.model import ChannelSpec, Filter
from pitfeed.playback.caveats import EMPTY_WINDOW, caveats
from pitfeed.plugin.registry import Registry
from pitfeed.runtime import Channel
from pitfeed.runtime.channel_host import ChannelHost
from pitfeed.runtime.delivery.outlet import Outlet
from pitfeed.runtime.delivery.selection import Selection
from pitfeed.sbe import Schemas

log = logging.getLogger(__name__)

MAX_WAITING_BYTES = 4 << 20
"""Of one channel's events, made while another channel's were asked for."""


class _ChannelQueue:
    """Stands where a sink's outlet would, so that filters work exactly as they do for sinks."""

    name = "playback"

    def __init__(self, channel: Channel, wanted: Filter) -> None:
        self.channel = channel
        self.start, self.end = wanted.start, wanted.end
        self.batches: deque[EventBatch] = deque()
        self.nbytes = 0
        self.has_passed_any = False
        self.select = Selection.of(wanted)
        self.host = ChannelHost(channel, [cast(Outlet, self)])

    def offer(self, batch: EventBatch) -> None:
        if batch := self.select(batch) if self.select else batch:
            self.batches.append(batch)
            self.nbytes += batch.nbytes
            self.has_passed_any = True

    def take(self) -> EventBatch:
        self.nbytes -= self.batches[0].nbytes
        return self.batches.popleft()


class CapturePass:
    """The channels keep abreast, which lets them share the work of decompression."""

    def __init__(
        self, specs: Iterable[ChannelSpec], registry: Registry, schemas: Schemas, wanted: Filter
    ) -> None:
        self._queues = {
            spec.id: _ChannelQueue(Channel(spec, registry, schemas), wanted) for spec in specs
        }
        self.channels = tuple(self._queues)
        self._running = list(self._queues.values())
        self._unread = set(self._queues)
        self._fault: InputError | None = None

    def fetch(self, channel: int) -> EventBatch | None:
        """A channel's next batch, or None at its end. A bad file is raised after all the rest."""
        queue = self._queues[channel]
        while not queue.batches and queue in self._running:
            self._step()
        if queue.batches:
            return queue.take()
        self._unread.discard(channel)
        if not self._unread:
            self._finish()
        return None

    def __iter__(self) -> Iterator[EventBatch]:
        """The batches of every channel, as they come."""
        while self._running:
            queue = self._step()
            while queue.batches:
                yield queue.take()
        self._finish()

    def _step(self) -> _ChannelQueue:
        ready = (each for each in self._running if each.nbytes < MAX_WAITING_BYTES)
        queue = min(ready, key=lambda each: each.channel.now)
        try:
            queue.host.step(0)
            queue.host.stop_if_unwanted()
        except InputError as fault:
            self._fault = self._fault or fault
            queue.host.finish()
        if queue.channel.done:
            queue.channel.close()
            self._running.remove(queue)
        return queue

    def _finish(self) -> None:
        if self._fault:
            raise self._fault
        unmet = [each.select.unmet for each in self._queues.values() if each.select]
        if unmet and (missing := set.intersection(*unmet)):
            names = ", ".join(sorted(map(str, missing)))
            log.warning("no instrument matches %s (symbols and products need definitions)", names)
        queues = self._queues.values()
        if all((each.start or each.end) and not each.has_passed_any for each in queues):
            log.warning(EMPTY_WINDOW)
        for caveat in caveats(self.report()):
            log.warning(caveat)

    def report(self) -> dict[str, Any]:
        channels = (queue.channel for queue in self._queues.values())
        return {
            str(each.id): each.counters()
            | {"seq": each.engine.seq, "books": each.engine.book_states()}
            for each in channels
        }

    def close(self) -> None:
        for queue in self._queues.values():
            queue.channel.close()
