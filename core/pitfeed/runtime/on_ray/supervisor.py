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
from pitfeed.runtime.on_ray.members import Crew, DriverSinkMember, Member, Script

if TYPE_CHECKING:
    from pitfeed.plugin.registry import Registry
    from pitfeed.runtime.control import Control
    from pitfeed.runtime.plan import Plan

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


def supervise(plan: Plan, registry: Registry, control: Control) -> None:
    crew = Crew(plan, registry, control)
    try:
        with suppress(_Stopped):
            _start(crew)
            _watch(crew)
    finally:
        control.board.ended = time.monotonic()
        closing = [each.close() for each in crew.members if isinstance(each, DriverSinkMember)]
        for member in crew.members:
            member.kill()
        wait(closing, LAST_CHANCE_S)


def _drive(crew: Crew, running: list[_Running], enough: Callable[[], bool]) -> None:
    while True:
        for each in running:
            each.advance()
        running = [each for each in running if not each.done]
        crew.control.tick()
        if not running or enough():
            return
        pause = max(0, min(0.05, min(each.deadline for each in running) - time.monotonic()))
        if futures := [each.future for each in running if each.future is not None]:
            wait(futures, pause, FIRST_COMPLETED)
        else:
            time.sleep(pause)


def _start(crew: Crew) -> None:
    """Channels open before sinks, so that a bad input truncates no output."""

    def phase(steps: Iterable[tuple[Member, Script]]) -> None:
        faults: list[PitfeedError] = []
        _drive(crew, [_Running(_noting(*step, faults)) for step in steps], crew.control.stopping)
        if faults:
            kind = InputError if all(isinstance(f, InputError) for f in faults) else PitfeedError
            raise kind("\n".join(sorted(map(str, faults))))
        if crew.control.stopping():
            raise _Stopped

    channels = crew.channels.values()
    phase((member, member.spawn()) for member in crew.members)
    phase((member, member.open()) for member in channels)
    phase((member, member.begin(first=True)) for member in crew.sinks.values())
    for sink in crew.plan.sinks:
        # On each node, one instance of an inline sink starts the output and the others join it.
        members = [crew.channels[channel] for channel in sink.channels]
        leaders = {member.node: member for member in members}.values()
        for leader in leaders if sink.home == "channel" else ():
            phase([(leader, leader.attach(sink, first=True))])
        rest = [member for member in members if sink.home != "channel" or member not in leaders]
        phase((member, member.attach(sink, first=False)) for member in rest)
    crew.board.started = time.monotonic()


def _noting(member: Member, script: Script, faults: list[PitfeedError]) -> Script:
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


def _watch(crew: Crew) -> None:
    running = {member: _Running(_keep_alive(member)) for member in crew.members}

    def enough() -> bool:
        for member, script in running.items():
            if member.futile and not script.done:
                member.log.warning("the run stopped while it was down")
                member.kill()
                member.finished = script.done = True
        waiting = [member for member in crew.members if not member.finished]
        if waiting and crew.control.overdue(LAST_CHANCE_S):
            crew.board.fail(PitfeedError(f"{waiting[0].label} did not stop: see `stop_timeout_s`"))
            return True
        return not waiting

    _drive(crew, list(running.values()), enough)


def _keep_alive(member: Member) -> Script:
    runtime = member.crew.plan.pipeline.runtime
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
        if deaths > runtime.max_restarts and not member.patient:
            failure = PitfeedError(f"{member.label} failed after {deaths - 1} restarts: {cause}")
            member.give_up(failure)
            return
        backoff = min(FIRST_BACKOFF_S * 2 ** min(deaths - 1, 10), LONGEST_BACKOFF_S)
        member.log.error("%s; restarting in %g s", cause, backoff)
        script = member.restart(backoff)
