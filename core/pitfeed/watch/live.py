"""Runs a live pipeline beside the viewer."""

from __future__ import annotations

import threading
from time import time_ns
from typing import Any

from msgspec.structs import replace

from pitfeed import runtime
from pitfeed.batch import EventBatch
from pitfeed.pipeline.model import ChannelSpec, Pipeline, StageSpec
from pitfeed.plugin.registry import Registry
from pitfeed.plugin.sink import Sink
from pitfeed.watch.market import WatchedMarket


class _MarketSink(Sink):
    def __init__(self, market: WatchedMarket) -> None:
        self._market = market

    def write(self, batch: EventBatch) -> None:
        self._market.add(batch)


class Live:
    def __init__(self, pipeline: Pipeline, registry: Registry) -> None:
        """Returns once the channels are open, and raises if they cannot be."""
        self.market = WatchedMarket()
        self.failure: BaseException | None = None
        self._report: dict[int, dict[str, Any]] = {}
        self._stop, self._started = threading.Event(), threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=(_only_channels(pipeline), registry), name="watch", daemon=True
        )
        self._thread.start()
        try:
            self._started.wait()
        except BaseException:
            self.close()
            raise
        if self.failure:
            raise self.failure

    def _run(self, pipeline: Pipeline, registry: Registry) -> None:
        try:
            runtime.run(
                pipeline,
                sinks=[_MarketSink(self.market)],
                stop=self._stop,
                progress=self._progress,
                registry=registry,
            )
        except BaseException as error:
            self.failure = error
        finally:
            self._started.set()

    def _progress(self, report: dict[str, Any]) -> None:
        self._report = {int(id): counters for id, counters in report["channels"].items()}
        if any(each["state"] == "running" for each in self._report.values()):
            self._started.set()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()

    @property
    def time(self) -> int:
        return time_ns()

    @property
    def ended(self) -> bool:
        return not self._thread.is_alive()

    def report(self) -> dict[int, dict[str, Any]]:
        return self._report


def _only_channels(pipeline: Pipeline) -> Pipeline:
    """Without its outputs, which a run of the same file may be writing."""

    def unrecorded(channel: ChannelSpec) -> ChannelSpec:
        kind, options = channel.transport.kind, channel.transport.options
        if kind == "udp":
            options = {name: value for name, value in options.items() if name != "record"}
        return replace(channel, transport=StageSpec(kind, options))

    chosen = pipeline.runtime
    return replace(
        pipeline,
        channels=tuple(map(unrecorded, pipeline.channels)),
        sinks=(),
        metrics=None,
        runtime=chosen if chosen.address else replace(chosen, kind="local"),
    )
