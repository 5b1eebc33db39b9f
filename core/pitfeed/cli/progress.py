"""The progress bar of a long replay."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from pitfeed.pipeline.model import Pipeline
from pitfeed.plugin.registry import Registry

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
    bar = _Bar(sys.stderr)
    with ExitStack() as stack:
        stack.callback(bar.hide)
        stack.enter_context(redirect_stderr(_PastTheBar(sys.stderr, bar)))
        if sys.stdout.isatty():
            stack.enter_context(redirect_stdout(_PastTheBar(sys.stdout, bar)))
        yield bar.show


def _wanted(pipeline: Pipeline, registry: Registry) -> bool:
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb" or pipeline.log_format != "text":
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


class _Bar:
    def __init__(self, terminal: TextIO) -> None:
        self.lock = threading.RLock()
        self.mid_line = False
        """Other output has begun a line, which the bar would erase."""
        self._terminal = terminal
        self._due = time.monotonic() + DELAY_S
        self._progress: Any = None

    def show(self, report: dict[str, Any]) -> None:
        with self.lock:
            if self.mid_line or time.monotonic() < self._due:
                return
            progress = self._progress = self._progress or _make(self._terminal)
            channels = report["channels"].values()
            totals = [each.get("bytes_total") for each in channels]
            progress.update(
                progress.task_ids[0],
                completed=sum(each.get("bytes_read", 0) for each in channels),
                total=sum(totals) if all(totals) else None,
                packets=sum(each.get("packets", 0) for each in channels),
            )
            progress.start()
            progress.refresh()

    def hide(self) -> None:
        with self.lock:
            if self._progress is not None and self._progress.live.is_started:
                self._progress.stop()


class _PastTheBar:
    """A terminal that takes the bar away before anything else is written to it."""

    def __init__(self, stream: TextIO, bar: _Bar) -> None:
        self._stream, self._bar = stream, bar

    def write(self, text: str) -> int:
        with self._bar.lock:
            if text:
                self._bar.hide()
                self._bar.mid_line = not text.endswith("\n")
            return self._stream.write(text)

    def flush(self) -> None:
        self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _make(terminal: TextIO) -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[packets]:,} packets"),
        progress.TimeRemainingColumn(),
        console=Console(file=terminal),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=None, packets=0)
    return bar
