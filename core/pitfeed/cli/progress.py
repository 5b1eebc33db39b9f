"""The progress bar of a long replay."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pitfeed.pipeline.model import Pipeline
from pitfeed.plugin_host import Registry

DELAY_S = 0.5
"""A replay that is over sooner shows no bar, and does not pay for loading one."""


@contextmanager
def progress_bar(
    pipeline: Pipeline, registry: Registry
) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Gives a function that takes the report so far."""
    if not _wanted(pipeline, registry):
        yield lambda report: None
        return
    due = time.monotonic() + DELAY_S
    bar = None
    with ExitStack() as stack:

        def show(report: dict[str, Any]) -> None:
            nonlocal bar
            if time.monotonic() < due:
                return
            bar = bar or stack.enter_context(_bar())
            channels = report["channels"].values()
            totals = [each.get("bytes_total") for each in channels]
            bar.update(
                bar.task_ids[0],
                completed=sum(each.get("bytes_read", 0) for each in channels),
                total=sum(totals) if all(totals) else None,
                packets=sum(each.get("packets", 0) for each in channels),
                refresh=True,
            )

        yield show


def _wanted(pipeline: Pipeline, registry: Registry) -> bool:
    if not sys.stderr.isatty() or pipeline.log_format != "text":
        return False
    if any(registry.resolve("transport", each.transport.kind).live for each in pipeline.channels):
        return False
    # A bar would tear lines of data that go to the same terminal as they come.
    return not sys.stdout.isatty() or not any(
        sink.kind != "summary"
        and registry.resolve("sink", sink.kind).uses_terminal(
            registry.options("sink", sink.kind, sink.options)
        )
        for sink in pipeline.sinks
    )


def _bar() -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[packets]:,} packets"),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
    bar.add_task("", total=None, packets=0)
    return bar
