"""The driver's side of each actor: what to ask it next, and what its answers and its death mean.

A member's life is a generator that yields its calls, one at a time, and is sent their results, so
it reads as a script while the supervisor waits on all members at once.
"""

from __future__ import annotations

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Generator
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

import ray
from msgspec.structs import replace

from pitfeed.runtime.delivery.messages import Receipt
from pitfeed.runtime.delivery.sink_host import SinkHistory, SinkHost
from pitfeed.runtime.observe import logs
from pitfeed.runtime.observe.status import ChannelStatus, OutletStatus, SinkStatus
from pitfeed.runtime.on_ray.actors import STATUS_INTERVAL_S, ChannelActor, RelayActor, SinkActor
from pitfeed.runtime.on_ray.placement import actor_options
from pitfeed.runtime.worker import Worker

if TYPE_CHECKING:
    from pitfeed.pipeline.model import ChannelSpec
    from pitfeed.plugin.registry import Registry
    from pitfeed.runtime.control import Control
    from pitfeed.runtime.plan import RunPlan, SinkPlan

log = logging.getLogger("pitfeed")

Wait = tuple["Future[Any] | None", float]
"""A call and how long it may take, or with no call a pause."""
Script = Generator[Wait, Any, Any]

FOREVER = float("inf")
SILENCE_S = 20
"""A channel's actor that does not answer for this long is taken for dead."""


class SupervisedRun:
    """A run's supervised channels and sinks, and what they share."""

    def __init__(self, plan: RunPlan, registry: Registry, control: Control) -> None:
        self.plan, self.registry, self.control = plan, registry, control
        self.status = control.run_status
        self.channels = {spec.id: SupervisedChannel(self, spec) for spec in plan.pipeline.channels}
        self.sinks = {
            sink.name: (SupervisedDriverSink if sink.home == "driver" else SupervisedSink)(
                self, sink
            )
            for sink in plan.sinks
            if sink.home != "channel"
        }
        self.members: list[Supervised] = [*self.channels.values(), *self.sinks.values()]


class Supervised(ABC):
    actor_class: type
    always_restarted = False
    """It is restarted however often it dies."""

    def __init__(
        self, run: SupervisedRun, label: str, where: dict[str, Any], options: dict[str, Any]
    ):
        self.run, self.label, self._where, self._options = run, label, where, options
        self.log = logging.LoggerAdapter(log, where)
        self.actor: Any = None
        self.node: str | None = None
        self.finished = False
        """The run need not wait for it any longer."""

    def spawn(self) -> Script:
        self.node = None
        # Ray would otherwise keep a record of each call, of which there are many a second.
        remote = ray.remote(enable_task_events=False)(self.actor_class)
        self.actor = remote.options(**self._options).remote()
        yield from self.call("hello")

    def call(self, method: str, *arguments: Any, limit_s: float | None = None) -> Script:
        future = getattr(self.actor, method).remote(*arguments).future()
        answer = yield future, limit_s or self.run.plan.pipeline.runtime.start_timeout_s
        self.node = answer.process.node
        self.run.status.processes[self.label] = answer.process
        logs.relay(answer.records, self._where)
        if answer.failure is not None:
            raise answer.failure
        return answer.value

    def kill(self) -> None:
        actor, self.actor = self.actor, None
        if actor is not None:
            ray.kill(actor)

    def start(self) -> Script:
        """Let data flow."""
        yield from ()

    @abstractmethod
    def restart(self, backoff_s: float) -> Script:
        """Make a new actor that carries on from the dead one."""

    def _back_off(self, seconds: float) -> Script:
        until = time.monotonic() + seconds
        yield None, 0.05
        while time.monotonic() < until and not self.run.control.stopping():
            yield None, 0.05

    @property
    def restart_unneeded(self) -> bool:
        """It is down, and the run no longer needs it back."""
        return False

    @abstractmethod
    def watch(self) -> Script:
        """Poll a running actor."""

    @abstractmethod
    def died(self) -> bool:
        """Note the death, and return whether a restart is needed."""

    @abstractmethod
    def give_up(self, failure: Exception) -> None: ...


class SupervisedChannel(Supervised):
    actor_class = ChannelActor

    def __init__(self, run: SupervisedRun, spec: ChannelSpec) -> None:
        where = {"channel": spec.id}
        super().__init__(run, f"channel {spec.id}", where, actor_options(spec.actor))
        self.spec, self.entry = spec, run.status.channels[spec.id]
        self.always_restarted = spec.id in run.plan.live
        self.sinks = run.plan.sinks_of(spec.id)
        self.epoch = 0
        self._histories = {sink.name: SinkHistory({}, {}) for sink in self.sinks}
        self._linked: dict[str, Any] = {}

    def open(self) -> Script:
        yield from self.call("open", self.spec, self.run.plan.pipeline.schema)

    def attach(self, sink: SinkPlan, first: bool) -> Script:
        plan = sink.portable()
        if sink.home == "channel":
            own = (self.spec.id,)
            plan = replace(plan, channels=own, unrepeatable=sink.unrepeatable.intersection(own))
        outlet = self.entry.status.outlets.get(sink.name, OutletStatus())
        position = 0 if self.always_restarted else outlet.position
        history = None if first else self._histories[sink.name]
        yield from self.call("attach", plan, self.epoch, position, history)

    def start(self) -> Script:
        self._linked = {}
        yield from self.call("start", self._new_links())

    def _new_links(self) -> dict[str, Any]:
        members = [self.run.sinks[sink.name] for sink in self.sinks if sink.home != "channel"]
        new = {
            member.plan.name: member.actor
            for member in members
            if member.open and self._linked.get(member.plan.name, self) is not member.actor
        }
        self._linked.update(new)
        return new

    def restart(self, backoff_s: float) -> Script:
        yield from self._back_off(backoff_s)
        yield from self.spawn()
        yield from self.open()
        self.sinks = [s for s in self.sinks if not self.run.status.sinks[s.name].drained]
        for sink in self.sinks:
            yield from self.attach(sink, first=False)
        yield from self.start()

    def watch(self) -> Script:
        while True:
            stop = self.run.control.stopping()
            statuses = yield from self.call("poll", self._new_links(), stop, limit_s=SILENCE_S)
            for status in statuses:
                self._learn(status)

    def _learn(self, status: ChannelStatus) -> None:
        run_status = self.run.status
        self.entry.status, self.entry.heard = status, time.monotonic()
        self.finished = status.state in ("done", "failed")
        if status.failure is not None:
            run_status.fail(type(status.failure)(f"{self.label}: {status.failure}"))
        for name, inline in status.inline.items():
            self._histories[name].learn(inline)
            run_status.fail(inline.failure)

    def died(self) -> bool:
        status, run_status = self.entry.status, self.run.status
        settled = all(
            outlet.settled or run_status.sinks[name].status.state == "closed"
            for name, outlet in status.outlets.items()
        )
        if self.finished and settled:
            return False
        self.finished = False
        self.epoch += 1
        self.entry.restarts += 1
        for name, outlet in status.outlets.items():
            run_status.sinks[name].dropped_earlier[self.spec.id] += outlet.dropped
            run_status.sinks[name].earlier["restated"] += outlet.restated
        for name, inline in status.inline.items():
            run_status.sinks[name].earlier.update(inline.counters)
        if self.always_restarted:
            self.entry.earlier.update(status.counters)
        self.entry.status = ChannelStatus(
            "restarting",
            {} if self.always_restarted else status.counters,
            dict.fromkeys(status.books, 0) | {"stale": sum(status.books.values())},
            status.seq,
            outlets={name: OutletStatus(each.position) for name, each in status.outlets.items()},
            inline={name: SinkStatus("restarting") for name in status.inline},
        )
        return True

    def give_up(self, failure: Exception) -> None:
        self.run.status.fail(failure)
        self.entry.status.state, self.finished = "failed", True

    @property
    def restart_unneeded(self) -> bool:
        return self.entry.status.state == "restarting" and self.run.control.stopping()


class SupervisedSink(Supervised):
    actor_class: type = SinkActor
    _pause_s = STATUS_INTERVAL_S

    def __init__(self, run: SupervisedRun, plan: SinkPlan) -> None:
        options = actor_options(None if plan.home == "driver" else plan.spec.actor)
        super().__init__(run, f"sink {plan.name}", {"sink": plan.name}, options)
        self.plan, self.entry = plan, run.status.sinks[plan.name]
        self.open = self._cut_short = False
        self._history = SinkHistory({}, {})

    def begin(self, first: bool) -> Script:
        yield from self.call("open", self.plan, None if first else self._history)
        self.open = True

    def restart(self, backoff_s: float) -> Script:
        yield from self._back_off(backoff_s)
        yield from self.spawn()
        yield from self.begin(first=False)

    def _orders(self) -> tuple[dict[int, int], dict[int, int] | None]:
        """Each channel's epoch and, once all have ended, its last number."""
        channels = [self.run.channels[channel] for channel in self.plan.channels]
        outlets = self.run.status.outlets(self.plan.name)
        epochs, finals = {}, {}
        for member in channels:
            outlet = outlets.get(member.spec.id, OutletStatus())
            epochs[member.spec.id] = member.epoch
            # A channel that failed for good is announced after all that it had queued.
            if member.entry.status.state == "failed" and member.actor is not None:
                if outlet.queued_events:
                    continue
                epochs[member.spec.id] += 1
            if member.finished:
                # What is acknowledged needs no waiting for, and its channel may be gone for good.
                finals[member.spec.id] = 0 if outlet.settled else outlet.final or 0
        if self.run.control.overdue():
            self.run.control.abandon(self.plan.name)
            self._cut_short = True
            return epochs, {}
        return epochs, finals if len(finals) == len(channels) else None

    def _poll(self) -> Script:
        return (yield from self.call("poll", *self._orders(), limit_s=FOREVER))

    def watch(self) -> Script:
        while True:
            status = self.entry.status = yield from self._poll()
            self._history.learn(status)
            self.run.status.fail(status.failure)
            # A disabled or failed sink goes on discarding, so that no channel waits for it.
            if status.complete:
                self.finished, self.entry.drained = True, not self._cut_short
                return
            until = time.monotonic() + self._pause_s
            yield None, 0.01
            while time.monotonic() < until and not self._ending():
                yield None, 0.02

    def _ending(self) -> bool:
        return all(self.run.channels[channel].finished for channel in self.plan.channels)

    def died(self) -> bool:
        self.open = False
        self.entry.restarts += 1
        self.entry.earlier.update(self.entry.status.counters)
        self.entry.status = SinkStatus("restarting")
        return True

    def give_up(self, failure: Exception) -> None:
        self.finished = True
        if self.plan.spec.on_error.then == "disable":
            self.log.error("disabled: %s", failure)
            self.entry.status.state = "disabled"
        else:
            self.run.status.fail(failure)
            self.entry.status.state = "failed"
        self.open = True  # With no actor, which tells the channels to discard.


class SupervisedDriverSink(SupervisedSink):
    """A sink in a thread of this process. Only its relay can die."""

    actor_class = RelayActor
    _pause_s = 0

    def __init__(self, run: SupervisedRun, plan: SinkPlan) -> None:
        super().__init__(run, plan)
        self._worker = Worker(self.label)
        self._host: SinkHost | None = None
        if plan.instance is not None:  # It is open already, so it is closed whatever happens.
            self._host = SinkHost(plan, run.registry)

    def begin(self, first: bool) -> Script:
        if self._host is None:
            self._host = yield self._worker.submit(SinkHost, self.plan, self.run.registry), FOREVER
        self.open = True

    def _poll(self) -> Script:
        return (yield self._worker.submit(self._pump, self.actor, *self._orders()), FOREVER)

    def _pump(
        self, relay: Any, epochs: dict[int, int], finals: dict[int, int] | None
    ) -> SinkStatus:
        host = self._host
        assert host is not None
        deadline = time.monotonic() + STATUS_INTERVAL_S
        while time.monotonic() < deadline:
            receipts = {c: Receipt(host.written[c], host.acknowledged[c]) for c in host.written}
            deliveries = ray.get(relay.take.remote(receipts, 16))
            for delivery in deliveries:
                host.deliver(delivery)
            if not deliveries:
                break
        return host.poll(epochs, finals)

    def died(self) -> bool:
        self.open = False
        return True

    def close(self) -> Future[None]:
        closed = self._worker.submit(self._host.close if self._host else lambda: None)
        self._worker.close()
        return closed
