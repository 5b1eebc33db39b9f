"""What follows from a pipeline and its plugins' classes: who feeds whom, and where each runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from pitfeed.errors import InputError
from pitfeed.pipeline.model import Pipeline, SinkSpec
from pitfeed.plugin.sink import Sink
from pitfeed.runtime.delivery.messages import policy
from pitfeed.sbe import Schemas

if TYPE_CHECKING:
    from pitfeed.plugin.registry import Registry

Home = Literal["channel", "thread", "actor", "driver"]


class SinkPlan(Struct, frozen=True):
    name: str
    spec: SinkSpec
    home: Home
    channels: tuple[int, ...]
    unrepeatable: frozenset[int]
    """The channels that would not give it the same events again after a restart."""
    instance: Sink | None = None
    """A ready-made sink, which never leaves this process."""

    def portable(self) -> SinkPlan:
        return replace(self, instance=None)


class RunPlan(Struct, frozen=True):
    pipeline: Pipeline
    live: frozenset[int]
    sinks: tuple[SinkPlan, ...]

    def sinks_of(self, channel: int) -> list[SinkPlan]:
        return [sink for sink in self.sinks if channel in sink.channels]


def load_schemas(path: str | None) -> Schemas:
    return Schemas.builtin() if path is None else Schemas.load(path)


def make_plan(
    pipeline: Pipeline, ready_made: Sequence[Sink | tuple[Sink, SinkSpec]], registry: Registry
) -> RunPlan:
    ids = [channel.id for channel in pipeline.channels]
    if not ids:
        raise InputError("the pipeline has no channels")
    if len(set(ids)) < len(ids):
        raise InputError(f"channel {Counter(ids).most_common(1)[0][0]} is in the pipeline twice")
    transports: dict[int, Any] = {
        channel.id: registry.resolve("transport", channel.transport.kind)
        for channel in pipeline.channels
    }
    live = frozenset(channel for channel, transport in transports.items() if transport.live)

    pairs: list[tuple[Sink | None, SinkSpec]] = [(None, spec) for spec in pipeline.sinks]
    for each in ready_made:
        pairs.append(each if isinstance(each, tuple) else (each, SinkSpec(type(each).__name__)))
    sinks = []
    for name, (instance, spec) in zip(_names([s for _, s in pairs]), pairs, strict=True):
        wanted = spec.filter.channels
        channels = tuple(channel for channel in ids if wanted is None or channel in wanted)
        policies = {channel: policy(spec, channel in live) for channel in channels}
        home: Home
        if pipeline.runtime.kind == "local":
            # Where the channel would wait for the sink anyway, a thread only adds work.
            waits = set(policies.values()) <= {"block"}
            direct = waits or instance is not None or spec.placement == "inline"
            home = "channel" if direct else "thread"
        else:
            home = "driver" if instance is not None else _home(name, spec, channels, registry)
        unrepeatable = frozenset(
            channel
            for channel in channels
            if channel in live or (home != "channel" and policies[channel] == "drop")
        )
        sinks.append(SinkPlan(name, spec, home, channels, unrepeatable, instance))
    return RunPlan(pipeline, live, tuple(sinks))


def _home(name: str, spec: SinkSpec, channels: Sequence[int], registry: Registry) -> Home:
    cls: Any = registry.resolve("sink", spec.kind)
    if cls.uses_terminal(registry.options("sink", spec.kind, spec.options)):
        return "driver"
    if spec.placement == "actor":
        return "actor"
    if cls.exclusive and len(channels) > 1:
        raise InputError(
            f"sink {name} cannot be inline in {len(channels)} channel actors, because they cannot "
            "share its output: use `placement: actor`, or give it one channel with `channels`"
        )
    return "channel"


def _names(specs: Sequence[SinkSpec]) -> list[str]:
    taken = Counter(spec.name for spec in specs if spec.name)
    for name, count in taken.items():
        if count > 1:
            raise InputError(f"{count} sinks are named {name}")
    names = []
    for spec in specs:
        name, count = spec.name or spec.kind, 1
        while not spec.name and name in taken:
            count += 1
            name = f"{spec.kind}-{count}"
        taken[name] = 1
        names.append(name)
    return names
