"""Packs exchange events into the numbered packets of the incremental feeds."""

from collections.abc import Callable

from pitfeed.simulator.network import Network
from pitfeed.simulator.newer_schema import NewerSchema
from pitfeed.simulator.scenario import Scenario
from pitfeed.simulator.truth import ExchangeEvent, SentPacket, Truth
from pitfeed.simulator.wire import MAX_MESSAGE, PACKET_HEADER

_MATCHING_NS = 400  # From TransactTime to SendingTime.
_SPACING_NS = 100


class Incrementals:
    def __init__(self, scenario: Scenario, network: Network, truth: Truth | None) -> None:
        self.epoch = 0
        self.seq = scenario.first_number - 1
        """The last packet sent."""
        self.ts_send = scenario.start_ns
        self.on_event: list[Callable[[ExchangeEvent], object]] = []
        self.on_packet: list[Callable[[bytes], object]] = []
        self._network = network
        self._truth = truth
        self._schema = NewerSchema(scenario, network, "incrementals")
        # The packet being filled.
        self._body = b""
        self._ready_ns = 0
        self._kinds: set[str] = set()

    def add(self, event: ExchangeEvent) -> None:
        """The event's last packet stays open for another event until `flush`."""
        numbers: list[int] = []
        for original in event.messages:
            message, unknown = self._schema.rewrite(original)
            if len(self._body) + len(message) > MAX_MESSAGE or (event.scattered and numbers):
                self.flush()
            self._body += message
            self._ready_ns = event.ts_event + _MATCHING_NS
            self._kinds.add(event.kind)
            if unknown:
                self._kinds.add("unknown")
            numbers.append(self.seq + 1)
        event.epoch, event.first_seq, event.seq = self.epoch, numbers[0], numbers[-1]
        for listener in self.on_event:
            listener(event)
        if self._truth:
            self._truth.events.append(event)
            for trade, entry, last_fill in event.trades:
                trade.epoch, trade.seq = self.epoch, numbers[entry]
                trade.last_seq = numbers[last_fill]
                self._truth.trades.append(trade)

    def heartbeat(self, message: bytes, ts_send: int) -> None:
        self._body, self._ready_ns = message, ts_send
        self.flush()

    def flush(self) -> None:
        if not self._body:
            return
        self.seq += 1
        self.ts_send = max(self._ready_ns, self.ts_send + _SPACING_NS)
        payload = PACKET_HEADER.pack(self.seq, self.ts_send) + self._body
        delivered = self._network.send_incremental(payload, self.ts_send)
        for listener in self.on_packet:
            listener(payload)
        if self._truth:
            holds = (kind in self._kinds for kind in ("reset", "definition", "unknown"))
            self._truth.packets.append(
                SentPacket(self.epoch, self.seq, self.ts_send, payload, not delivered, *holds)
            )
        self._body = b""
        self._kinds.clear()

    def renumber(self) -> None:
        """The next packet is number 1."""
        self.flush()
        self.epoch, self.seq = self.epoch + 1, 0
