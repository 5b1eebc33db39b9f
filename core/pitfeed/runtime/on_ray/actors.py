"""The three kinds of Ray actor. Each is sent names and options, and loads its plugins itself."""

from __future__ import annotations

import io
import logging
import os
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pickle import PickleBuffer
from typing import Any, NamedTuple

import ray
from ray.exceptions import RayError

from pitfeed.errors import InputError, PitfeedError
from pitfeed.pipeline.model import ChannelSpec
from pitfeed.plugin.registry import Registry
from pitfeed.runtime.channel import Channel
from pitfeed.runtime.channel_host import LONGEST_WAIT_NS, ChannelHost
from pitfeed.runtime.delivery.messages import EPOCH_BITS, Delivery, LinkLost, Receipt, Reply
from pitfeed.runtime.delivery.outlet import InlineOutlet, Outlet, QueuedOutlet
from pitfeed.runtime.delivery.sink_host import SinkHistory, SinkHost
from pitfeed.runtime.observe.logs import Collector, describe, traceback_of
from pitfeed.runtime.observe.status import ChannelStatus, Process, memory_bytes
from pitfeed.runtime.plan import SinkPlan, load_schemas
from pitfeed.runtime.worker import Worker

log = logging.getLogger("pitfeed")

STATUS_INTERVAL_S = 0.25
_LARGE = 2**16


class Answer(NamedTuple):
    """What each call from the driver returns."""

    value: Any
    failure: BaseException | None
    process: Process
    records: list[dict[str, Any]]


class Crash(PitfeedError):
    """A failure that a restart may cure."""


def portable(error: BaseException | None) -> BaseException | None:
    """The error as a plain class, since the driver may lack the plugin's own."""
    if error is None:
        return None
    if not isinstance(error, PitfeedError):
        return Crash(describe(error))
    return (InputError if isinstance(error, InputError) else PitfeedError)(str(error))


class _Printed(io.TextIOBase):
    """Stands in for standard output and error, which nobody would see."""

    def __init__(self) -> None:
        self._partial = ""

    def write(self, text: str) -> int:
        *lines, self._partial = (self._partial + text).split("\n")
        self._partial = self._partial[:10_000]
        for line in lines:
            log.info("printed: %s", line, extra={"template": line})
        return len(text)


class _Actor:
    def __init__(self) -> None:
        self._collector = Collector()
        log.addHandler(self._collector)
        log.setLevel(logging.INFO)
        log.propagate = False
        sys.stdout = sys.stderr = _Printed()
        self._node = node_name(socket.gethostname(), ray.get_runtime_context().get_node_id())

    def _answer(self, action: Callable[[], Any]) -> Answer:
        value = failure = None
        try:
            value = action()
        except Exception as error:
            if traceback_of(error):
                log.error("%s", describe(error), exc_info=error)
            failure = portable(error)
        process = Process(self._node, os.getpid(), memory_bytes(), round(time.process_time(), 3))
        return Answer(value, failure, process, self._collector.take())

    def hello(self) -> Answer:
        return self._answer(lambda: None)


def node_name(hostname: str, node_id: str) -> str:
    return f"{hostname}/{node_id[:8]}"


def _pin(cores: Sequence[int]) -> None:
    """Pins the calling thread, which leaves Ray's own threads free to use other cores."""
    if not cores:
        return
    if sys.platform != "linux":
        raise InputError("`cores` works only on Linux")
    try:
        os.sched_setaffinity(0, cores)
        missing = set(cores) - os.sched_getaffinity(0)
    except (OSError, OverflowError):
        missing = set(cores)
    if missing:
        raise InputError(f"cannot pin to core {min(missing)}: it is absent or not allowed")


class _ActorLink:
    def __init__(self, actor: Any) -> None:
        self._actor = actor

    def __call__(self, delivery: Delivery) -> Reply:
        # Ray copies such a buffer once, to shared memory, and the sink reads it in place.
        batches = [(n, PickleBuffer(d) if len(d) > _LARGE else d) for n, d in delivery.batches]
        return partial(self._reply, self._actor.deliver.remote(delivery._replace(batches=batches)))

    @staticmethod
    def _reply(reference: Any, wait_s: float) -> Receipt | None:
        try:
            ready, _ = ray.wait([reference], timeout=wait_s)
            receipt: Receipt | None = ray.get(reference) if ready else None
        except RayError as error:
            raise LinkLost from error
        return receipt


class ChannelActor(_Actor):
    """The channel has a thread to itself, so that it never waits for a call or for the driver."""

    def __init__(self) -> None:
        super().__init__()
        self._worker = Worker("channel")
        self._outlets: dict[str, Outlet] = {}
        self._inline: dict[str, SinkHost] = {}
        self._stop = False
        self._new_links: deque[tuple[str, Any]] = deque()
        self._statuses: deque[ChannelStatus] = deque()
        self._published = threading.Event()

    def open(self, spec: ChannelSpec, schema: str | None) -> Answer:
        def work() -> None:
            _pin(spec.actor.cores)
            self._registry = Registry.load()
            self._channel = Channel(spec, self._registry, load_schemas(schema))

        return self._answer(self._worker.submit(work).result)

    def attach(
        self, sink: SinkPlan, epoch: int, position: int, history: SinkHistory | None
    ) -> Answer:
        """Add a sink. With `history`, an inline one continues an output instead of starting it."""

        def work() -> None:
            channel = self._channel
            if sink.home == "channel":
                host = self._inline[sink.name] = SinkHost(sink, self._registry, history)
                self._outlets[sink.name] = InlineOutlet(sink, channel.id, host, epoch, position)
            else:
                live = channel.transport.live
                self._outlets[sink.name] = QueuedOutlet(sink, channel.id, live, epoch, position)

        return self._answer(self._worker.submit(work).result)

    def start(self, links: Mapping[str, Any]) -> Answer:
        self._new_links.extend(links.items())
        self._loop = self._worker.submit(self._run)
        return self._answer(lambda: None)

    def poll(self, links: Mapping[str, Any], stop: bool) -> Answer:
        """Take sinks' new handles, None for one given up, and return the latest statuses."""
        self._new_links.extend(links.items())
        self._stop = stop

        def collect() -> list[ChannelStatus]:
            self._published.wait(STATUS_INTERVAL_S * 2)
            self._published.clear()
            if self._loop.done():
                self._loop.result()
            return [self._statuses.popleft() for _ in range(len(self._statuses))]

        return self._answer(collect)

    def _run(self) -> None:
        host = ChannelHost(self._channel, list(self._outlets.values()))
        step, channel, clock = host.step, self._channel, time.monotonic
        failure: PitfeedError | None = None
        try:
            while not (self._stop or channel.done):
                self._tick(host)
                deadline = clock() + STATUS_INTERVAL_S
                while not (self._stop or channel.done) and clock() < deadline:
                    step(LONGEST_WAIT_NS)
                host.stop_if_unwanted()
        except PitfeedError as error:
            failure = error  # Such as a refused login, which a restart would only repeat.
        except BaseException:
            self._interrupt_inline()  # Now, since the restart may be half a minute away.
            channel.close()
            raise
        host.finish(failed=failure is not None)
        if failure is not None:
            self._interrupt_inline()
        for sink in self._inline.values():
            sink.close()
        # Until the driver ends the actor, a sink may yet die and need its batches again.
        while True:
            self._tick(host, failure)
            deadline = clock() + STATUS_INTERVAL_S
            while clock() < deadline:
                for outlet in host.queued:
                    outlet.service(0.005)
                time.sleep(0 if host.queued else STATUS_INTERVAL_S)

    def _interrupt_inline(self) -> None:
        channel = self._channel.id
        for sink in self._inline.values():
            sink.interrupt(channel, (sink.written[channel] >> EPOCH_BITS) + 1)
            sink.tick()

    def _tick(self, host: ChannelHost, failure: PitfeedError | None = None) -> None:
        while self._new_links:
            name, actor = self._new_links.popleft()
            outlet = self._outlets[name]
            assert isinstance(outlet, QueuedOutlet)
            if actor is None:
                outlet.disable()
            else:
                outlet.connect(_ActorLink(actor))
        for sink in self._inline.values():
            sink.tick()
        if len(self._statuses) > 100:
            return  # The driver is not listening. What is new keeps until it is.
        status = host.status()
        if failure is not None:
            status.state, status.failure = "failed", portable(failure)
        for name, sink in self._inline.items():
            status.inline[name] = each = sink.status()
            each.failure = portable(each.failure)
        self._statuses.append(status)
        self._published.set()


class SinkActor(_Actor):
    def open(self, plan: SinkPlan, history: SinkHistory | None) -> Answer:
        def work() -> None:
            _pin(plan.spec.actor.cores)
            self._host = SinkHost(plan, Registry.load(), history)

        return self._answer(work)

    def deliver(self, delivery: Delivery) -> Receipt:
        return self._host.deliver(delivery)

    def poll(self, epochs: Mapping[int, int], finals: Mapping[int, int] | None) -> Answer:
        def work() -> object:
            status = self._host.poll(epochs, finals)
            status.failure = portable(status.failure)
            return status

        return self._answer(work)


class RelayActor(_Actor):
    """Stands in for a sink that lives in the driver, which cannot be called.

    The channels' queues bound what it holds, since they count a batch until it is written.
    """

    def __init__(self) -> None:
        super().__init__()
        self._deliveries: deque[Delivery] = deque()
        self._receipts: dict[int, Receipt] = {}

    def deliver(self, delivery: Delivery) -> Receipt:
        if delivery.batches or delivery.rewound:
            batches = [(number, bytes(data)) for number, data in delivery.batches]
            self._deliveries.append(delivery._replace(batches=batches))
        return self._receipts.get(delivery.channel, Receipt())

    def take(self, receipts: dict[int, Receipt], most: int) -> list[Delivery]:
        self._receipts = receipts
        return [self._deliveries.popleft() for _ in range(min(most, len(self._deliveries)))]
