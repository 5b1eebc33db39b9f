"""The `zeromq` sink."""

from __future__ import annotations

import time
import uuid
from collections import Counter
from itertools import groupby, islice
from operator import attrgetter
from typing import Annotated

import msgspec

import pitfeed
from pitfeed_sinks.bus import wire
from pitfeed_sinks.bus.state import State
from pitfeed_sinks.repeats import unseen

MAX_EVENTS_IN_UPDATE = 256
MAX_TOPIC_BYTES = 1024
MAX_REQUESTS = 1024
LINGER_MS = 2000
# Making snapshots takes at most about this share of the time, however many are asked for.
SNAPSHOT_SHARE = 0.2


class ZeromqSink(pitfeed.Sink):
    """Publishes events by topic, and current books to a subscriber that has missed some."""

    class Options(msgspec.Struct, forbid_unknown_fields=True):
        address: str = wire.DEFAULT_ADDRESS
        """Where to listen. Whoever can reach it can read the feed."""
        queue_messages: Annotated[int, msgspec.Meta(ge=1, lt=2**31)] = 100_000
        """How many messages wait for each subscriber. One that falls further behind loses some."""

    exclusive = True

    def __init__(self, options: Options, *, resume: bool = False) -> None:
        zmq = self._zmq = pitfeed.require("zmq", "zeromq")
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.XPUB)
        self._socket.sndhwm = options.queue_messages
        self._socket.maxmsgsize = MAX_TOPIC_BYTES
        try:
            self._socket.bind(options.address)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise pitfeed.InputError(
                f"cannot listen on {options.address}: {zmq.strerror(error.errno)} "
                f"(an address looks like {wire.DEFAULT_ADDRESS})"
            ) from None
        self.address: str = self._socket.last_endpoint.decode()
        self._encode = msgspec.msgpack.Encoder().encode
        self._session = uuid.uuid4().hex[:12]
        self._state = State()
        self._serial = self._snapshots = 0
        self._numbers: Counter[str] = Counter()
        self._written: dict[int, int] = {}
        self._requests: dict[bytes, bytes] = {}
        self._next_snapshot = 0.0
        self._resumed = resume
        self._restated: set[tuple[int, int]] = set()

    @classmethod
    def reopen(cls, options: Options) -> ZeromqSink:
        return cls(options, resume=True)

    def write(self, batch: pitfeed.EventBatch) -> None:
        channel = batch.channel
        batch = unseen(batch, self._written.get(channel, 0))
        self._written[channel] = max(self._written.get(channel, 0), batch.number)
        for type, run in groupby(batch, attrgetter("type")):
            topic = wire.topic(type, channel)
            while events := list(islice(run, MAX_EVENTS_IN_UPDATE)):
                if self._resumed:
                    events = [self._stale_unless_restated(event) for event in events]
                for event in events:
                    self._state.apply(event)
                self._serial += 1
                self._numbers[topic] += 1
                number = self._numbers[topic]
                update = wire.Update(wire.VERSION, self._session, self._serial, number, events)
                self._send(topic.encode(), self._encode(update))
        self._answer()

    def flush(self) -> None:
        self._answer()
        self._beat(ended=False)

    def close(self) -> None:
        if not self._context.closed:
            self._next_snapshot = 0.0
            self._answer()
            self._beat(ended=True)
            self._context.destroy(linger=LINGER_MS)

    def counters(self) -> dict[str, int]:
        return {"updates": self._serial, "snapshots": self._snapshots}

    def _stale_unless_restated(self, event: pitfeed.AnyEvent) -> pitfeed.AnyEvent:
        """After a restart, earlier orders are unknown here until their book is restated."""
        if isinstance(event, pitfeed.Order):
            key = event.channel, event.security_id
            if event.action == "clear":
                self._restated.add(key)
            elif key not in self._restated:
                return msgspec.structs.replace(event, state="stale")
        return event

    def _send(self, topic: bytes, body: bytes) -> None:
        self._socket.send(topic, self._zmq.SNDMORE)
        self._socket.send(body)

    def _beat(self, *, ended: bool) -> None:
        beat = wire.Heartbeat(wire.VERSION, self._session, self._serial, self._numbers, ended)
        self._send(wire.HEARTBEAT, self._encode(beat))

    def _answer(self) -> None:
        """A request is a subscription to `snapshot.CLIENT.ATTEMPT.TYPE,TYPE`."""
        for _ in range(MAX_REQUESTS - len(self._requests)):
            if not self._socket.get(self._zmq.EVENTS) & self._zmq.POLLIN:
                break
            request = self._socket.recv()
            if request.startswith(b"\1" + wire.SNAPSHOT) and request.count(b".") == 3:
                _, client, _, types = request.split(b".")
                if types:
                    self._requests[wire.SNAPSHOT + client + b"."] = types
        if not self._requests or (start := time.monotonic()) < self._next_snapshot:
            return
        bodies: dict[tuple[str, ...], bytes] = {}
        for topic, names in self._requests.items():
            types = tuple(type for type in wire.STATEFUL if type.encode() in names.split(b","))
            if types not in bodies:
                events = list(self._state.restate(types))
                bodies[types] = self._encode(
                    wire.Snapshot(wire.VERSION, self._session, self._serial, self._numbers, events)
                )
            self._send(topic, bodies[types])
        self._snapshots += len(self._requests)
        self._requests.clear()
        self._next_snapshot = start + (time.monotonic() - start) / SNAPSHOT_SHARE
