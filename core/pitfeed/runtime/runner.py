"""The way in to both runtimes."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from pitfeed.pipeline.model import Pipeline, SinkSpec
from pitfeed.plugin.registry import Registry
from pitfeed.plugin.sink import Sink
from pitfeed.runtime.control import Control, Progress
from pitfeed.runtime.local import run_local
from pitfeed.runtime.observe import logs
from pitfeed.runtime.observe.status import RunStatus
from pitfeed.runtime.plan import make_plan

log = logging.getLogger("pitfeed")


def run(
    pipeline: Pipeline,
    *,
    sinks: Sequence[Sink | tuple[Sink, SinkSpec]] = (),
    stop: threading.Event | None = None,
    progress: Progress | None = None,
    registry: Registry | None = None,
) -> dict[str, Any]:
    """Run a pipeline until its channels end or it is stopped, and return the report.

    `sinks` are ready-made ones, each with an optional spec for its filter and queue. They stay in
    this process and are closed at the end, and what they raise is raised here. Setting `stop`, or
    on the main thread SIGINT or SIGTERM, ends the run with everything flushed. `progress` gets the
    report a few times a second and once at the end, even of a run that fails.
    """
    registry = registry or Registry.load()
    plan = make_plan(pipeline, sinks, registry)
    run_status = RunStatus(
        (each.id for each in pipeline.channels), (each.name for each in plan.sinks)
    )
    control = Control(run_status, pipeline.runtime.stop_timeout_s, stop, progress)
    with ExitStack() as stack:
        stack.enter_context(control.signals())
        if pipeline.metrics is not None:
            from pitfeed.runtime.observe.metrics import serve

            stack.enter_context(serve(pipeline.metrics, run_status))
        try:
            if control.stopping():
                for sink in plan.sinks:
                    if sink.instance is not None:
                        sink.instance.close()
            elif pipeline.runtime.kind == "local":
                run_local(plan, registry, control)
            else:
                from pitfeed.runtime.on_ray.cluster import run_on_ray

                run_on_ray(plan, registry, control)
        finally:
            _warn_of_unmet_names(run_status)
            run_status.ended = run_status.ended or time.monotonic()
            logs.tick(final=True)
            control.publish()
    if run_status.failure is not None:
        raise run_status.failure
    return run_status.report()


def _warn_of_unmet_names(run_status: RunStatus) -> None:
    for sink in run_status.sinks:
        unmet = [outlet.unmet for outlet in run_status.outlets(sink).values()]
        if unmet and (names := frozenset.intersection(*unmet)):
            log.warning(
                "no instrument matched %s (symbols and products are known only from definitions)",
                ", ".join(sorted(map(str, names))),
                extra={"sink": sink},
            )
