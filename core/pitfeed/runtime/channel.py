"""One channel's transports and engine, joined."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pitfeed.batch import EventBatch
from pitfeed.engine.engine import Engine
from pitfeed.errors import InputError
from pitfeed.feeds import Feed, Join, Replay, ReplayEnded, Request
from pitfeed.packets import Packets
from pitfeed.runtime.scan import Backlog
from pitfeed.times import NEVER

if TYPE_CHECKING:
    from pitfeed.pipeline.model import ChannelSpec, StageSpec
    from pitfeed.plugin.registry import Registry
    from pitfeed.plugin.transport import Transport
    from pitfeed.sbe import Schemas

# The replay socket is not part of the main transport's wait, so that wait is cut short for it.
_REPLAY_WAIT_NS = 1_000_000


class Channel:
    """Opens the stages that a `ChannelSpec` names. Each `step` turns what has arrived to events."""

    def __init__(self, spec: ChannelSpec, registry: Registry, schemas: Schemas) -> None:
        def build(stage: str, chosen: StageSpec, *arguments: object) -> Any:
            cls: Any = registry.resolve(stage, chosen.kind)
            return cls(registry.options(stage, chosen.kind, chosen.options), *arguments)

        self.id = spec.id
        self.done = False
        self.busy = False
        """The last step took packets."""
        self._packets = Packets()
        self._backlog: Backlog | None = None
        self._replay: Transport | None = None
        self._replays_open = 0
        self.transport: Transport = build("transport", spec.transport, spec.config, schemas)
        try:
            feeds = set(self.transport.feeds)
            if spec.tcp_replay:
                replay: Transport = build("transport", spec.tcp_replay, spec.config, schemas)
                self._replay = replay
                if Feed.REPLAY not in replay.feeds:
                    raise InputError(f"tcp_replay: {spec.tcp_replay.kind} cannot replay packets")
                feeds |= replay.feeds
                self.transport.request(Join(Feed.REPLAY))
            self.engine = Engine(
                spec.id,
                feeds,
                build("recovery", spec.recovery),
                live=self.transport.live,
                arbiter=build("arbiter", spec.arbiter),
                decoder=build("decoder", spec.decoder, schemas),
                book_builder=build("book_builder", spec.book_builder),
            )
            self._route(self.engine.take_requests())
        except BaseException:
            self.close()
            raise

    @property
    def now(self) -> int:
        """Every packet before this time has been taken."""
        held = self._backlog.next_ts if self._backlog else None
        return self.transport.now() if held is None else held

    def step(self, timeout_ns: int = 0, until: int | None = None) -> EventBatch:
        """Wait at most `timeout_ns` for packets, and return their events.

        With `until`, packets from that time on are kept for a later step.
        """
        engine, transport, packets = self.engine, self.transport, self._packets
        if self._backlog is None:
            packets.clear()
            if self._replay is not None:
                # First, so that the main transport can record these packets with its own.
                self._replay.poll(packets, 0)
                if self._replays_open:
                    self._replays_open -= sum(isinstance(n, ReplayEnded) for n in packets.notices())
                    timeout_ns = 0 if packets else min(timeout_ns, _REPLAY_WAIT_NS)
            if timeout_ns:
                timeout_ns = max(0, min(timeout_ns, engine.deadline - transport.now()))
            transport.poll(packets, timeout_ns)
            if until is not None:
                self._backlog = Backlog(packets)
        now = transport.now()
        if self._backlog is not None:
            until = NEVER if until is None else until
            packets, now = self._backlog.take(until), min(now, until - 1)
            if self._backlog.next_ts is None:
                self._backlog = None
            elif not engine.seq:
                now = 0  # The engine's timers run from its first packet, not from `until`.
        batch = engine.process(packets, now)
        self.busy = len(packets) > 0
        if requests := engine.take_requests():
            self._route(requests)
        if transport.done and self._backlog is None and not self.done:
            return EventBatch.concat([batch, self.finish()])
        return batch

    def finish(self) -> EventBatch:
        """End the input here, and return the events of packets that were still waiting."""
        self.done = True
        return self.engine.finish()

    def _route(self, requests: list[Request]) -> None:
        for request in requests:
            if self._replay is not None and isinstance(request, Replay):
                self._replays_open += 1
                self._replay.request(request)
            else:
                self.transport.request(request)

    def counters(self) -> dict[str, int]:
        """The engine's and the transports'. A name already taken gets a prefix."""
        counters = dict(self.engine.counters())
        for prefix, transport in (("transport_", self.transport), ("tcp_replay_", self._replay)):
            for name, count in (transport.counters() if transport else {}).items():
                counters[prefix + name if name in counters else name] = count
        return counters

    def close(self) -> None:
        try:
            self.transport.close()
        finally:
            if self._replay is not None:
                self._replay.close()
