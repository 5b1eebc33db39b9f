"""Starts the actors in order, restarts those that die, and waits for the end."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from ray.exceptions import RayActorError, RayError

from pitfeed.errors import InputError, PitfeedError
from pitfeed.runtime.control import LAST_CHANCE_S
from pitfeed.runtime.observe.logs import describe
from pitfeed.runtime.on_ray.supervised import (
    Script,
    Supervised,
    SupervisedDriverSink,
    SupervisedRun,
)

if TYPE_CHECKING:
    from pitfeed.plugin.registry import Registry
    from pitfeed.runtime.control import Control
    from pitfeed.runtime.plan import RunPlan

FIRST_BACKOFF_S, LONGEST_BACKOFF_S = 0.25, 30
HEALTHY_S = 60
"""After running this long, an actor's earlier deaths no longer count against it."""


class _Running:
    """A script, and what it is waiting for."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self.future: Future[Any] | None = None
        self.deadline = self._limit_s = 0.0
        self.done = False

    def advance(self) -> None:
        future = self.future
        if self.done:
            return
        try:
            if future is not None and future.done():
                error = future.exception()
                step = self._script.throw(error) if error else self._script.send(future.result())
            elif time.monotonic() < self.deadline:
                return
            elif future is not None:
                step = self._script.throw(TimeoutError(f"no answer in {self._limit_s:g} s"))
            else:
                step = next(self._script)
        except StopIteration:
            self.done = True
        else:
            self.future, self._limit_s = step
            self.deadline = time.monotonic() + self._limit_s


class _Stopped(Exception):
    """The run was stopped before any data flowed."""


def supervise(plan: RunPlan, registry: Registry, control: Control) -> None:
    run = SupervisedRun(plan, registry, control)
    try:
        with suppress(_Stopped):
            _start(run)
            _watch(run)
    finally:
        control.run_status.ended = time.monotonic()
        closing = [each.close() for each in run.members if isinstance(each, SupervisedDriverSink)]
        for member in run.members:
            member.kill()
        wait(closing, LAST_CHANCE_S)


def _drive(run: SupervisedRun, running: list[_Running], enough: Callable[[], bool]) -> None:
    while True:
        for each in running:
            each.advance()
        running = [each for each in running if not each.done]
        run.control.tick()
        if not running or enough():
            return
        pause = max(0, min(0.05, min(each.deadline for each in running) - time.monotonic()))
        if futures := [each.future for each in running if each.future is not None]:
            wait(futures, pause, FIRST_COMPLETED)
        else:
            time.sleep(pause)


def _start(run: SupervisedRun) -> None:
    """Channels open before sinks, so that a bad input truncates no output."""

    def phase(steps: Iterable[tuple[Supervised, Script]]) -> None:
        faults: list[PitfeedError] = []
        _drive(run, [_Running(_noting(*step, faults)) for step in steps], run.control.stopping)
        if faults:
            kind = InputError if all(isinstance(f, InputError) for f in faults) else PitfeedError
            raise kind("\n".join(sorted(map(str, faults))))
        if run.control.stopping():
            raise _Stopped

    channels = run.channels.values()
    phase((member, member.spawn()) for member in run.members)
    phase((member, member.open()) for member in channels)
    phase((member, member.begin(first=True)) for member in run.sinks.values())
    for sink in run.plan.sinks:
        # On each node, one instance of an inline sink starts the output and the others join it.
        members = [run.channels[channel] for channel in sink.channels]
        leaders = {member.node: member for member in members}.values()
        for leader in leaders if sink.home == "channel" else ():
            phase([(leader, leader.attach(sink, first=True))])
        rest = [member for member in members if sink.home != "channel" or member not in leaders]
        phase((member, member.attach(sink, first=False)) for member in rest)
    run.status.started = time.monotonic()


def _noting(member: Supervised, script: Script, faults: list[PitfeedError]) -> Script:
    try:
        yield from script
    except (PitfeedError, RayError, TimeoutError) as error:
        if isinstance(error, TimeoutError) and member.node is None:
            faults.append(PitfeedError(f"{member.label}: {_unplaced(error)}"))
            return
        kind = InputError if isinstance(error, InputError) else PitfeedError
        place = f" on node {member.node}" if member.node else ""
        cause = _cause(error).removeprefix(f"{member.label}: ")
        faults.append(kind(f"{member.label}{place}: {cause}"))


def _unplaced(error: Exception) -> str:
    return f"no node has taken it ({error}): check that its resources and labels are free"


def _cause(error: Exception) -> str:
    if isinstance(error, RayActorError):
        return "its process or its node died"
    return str(error) if isinstance(error, TimeoutError) else describe(error)


def _watch(run: SupervisedRun) -> None:
    running = {member: _Running(_keep_alive(member)) for member in run.members}

    def enough() -> bool:
        for member, script in running.items():
            if member.restart_unneeded and not script.done:
                member.log.warning("the run stopped while it was down")
                member.kill()
                member.finished = script.done = True
        waiting = [member for member in run.members if not member.finished]
        if waiting and run.control.overdue(LAST_CHANCE_S):
            run.status.fail(PitfeedError(f"{waiting[0].label} did not stop: see `stop_timeout_s`"))
            return True
        return not waiting

    _drive(run, list(running.values()), enough)


def _keep_alive(member: Supervised) -> Script:
    runtime = member.run.plan.pipeline.runtime
    script, deaths = member.start(), 0
    while True:
        since = float("inf")
        try:
            yield from script
            since = time.monotonic()
            if deaths:
                member.log.info("restarted on node %s", member.node)
            yield from member.watch()
            return
        except (PitfeedError, RayError, TimeoutError) as error:
            unplaced = isinstance(error, TimeoutError) and member.node is None
            cause = _unplaced(error) if unplaced else _cause(error)
        member.kill()
        if not member.died():
            return
        deaths = 1 if time.monotonic() - since > HEALTHY_S else deaths + 1
        if deaths > runtime.max_restarts and not member.always_restarted:
            failure = PitfeedError(f"{member.label} failed after {deaths - 1} restarts: {cause}")
            member.give_up(failure)
            return
        backoff = min(FIRST_BACKOFF_S * 2 ** min(deaths - 1, 10), LONGEST_BACKOFF_S)
        member.log.error("%s; restarting in %g s", cause, backoff)
        script = member.restart(backoff)
