"""Live latency and rate over loopback, each beside a bare Python `recv` loop.

    python -m benchmarks.live

Both receivers busy-poll one socket with the same buffer. The sender is another process, so the
figures need two idle cores. Linux only.
"""

import argparse
import json
import math
import multiprocessing
import socket
import statistics
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from multiprocessing.connection import Connection
from typing import NamedTuple

import pitfeed
from pitfeed.simulator import Simulation

HOST = "127.0.0.1"
BUFFER_BYTES = 4 * 2**20
PACKETS, ROUNDS = 200_000, 5
WARM_UP = 0.1  # The share of latencies that is left out.
DRAIN_S = 0.5
_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("ll")


class Sender:
    """Sends the payloads once `start` is called, then sets `finished`."""

    def __init__(self, pipe: Connection, port: int) -> None:
        self.port = port
        self.finished = threading.Event()
        self.rate = 0.0
        self._pipe = pipe

    def start(self) -> None:
        self._pipe.send(None)
        threading.Thread(target=self._await_end, daemon=True).start()

    def _await_end(self) -> None:
        try:
            self.rate = self._pipe.recv()
            time.sleep(DRAIN_S)
        finally:
            self.finished.set()


class Received(NamedTuple):
    packets: int
    latencies_ns: list[int]


Receiver = Callable[[Sender, bool], Received]


def measure(packets: int = PACKETS, rounds: int = ROUNDS) -> dict[str, dict[str, float]]:
    payloads = make_payloads(packets)
    return {
        "latency": latency(payloads[: packets // 10], rounds),
        "rate_held": rate_held(payloads, rounds),
    }


def make_payloads(count: int) -> list[bytes]:
    simulation = Simulation(packets=count, plain=True, loops=False)
    feed_a = (each.payload for each in simulation if each.feed == pitfeed.Feed.INCREMENTAL_A)
    return list(islice(feed_a, count))


def latency(payloads: Sequence[bytes], rounds: int, rate: int = 10_000) -> dict[str, float]:
    """Kernel timestamp to the receiver's own code, in ns: medians of interleaved rounds."""
    figures: dict[str, list[float]] = {}
    for _ in range(rounds):
        for name, receiver in RECEIVERS.items():
            with _sending(payloads, rate) as sender:
                packets, samples = receiver(sender, True)
            percentiles = statistics.quantiles(samples[int(len(samples) * WARM_UP) :], n=100)
            figures.setdefault(f"{name}_p50_ns", []).append(percentiles[49])
            figures.setdefault(f"{name}_p99_ns", []).append(percentiles[98])
            figures.setdefault(f"{name}_lost", []).append(len(payloads) - packets)
    result = {k: sum(v) if k.endswith("lost") else statistics.median(v) for k, v in figures.items()}
    for each in "p50", "p99":
        result[f"{each}_ratio"] = result[f"pitfeed_{each}_ns"] / result[f"bare_{each}_ns"]
    return result


def rate_held(payloads: Sequence[bytes], rounds: int) -> dict[str, float]:
    """Packets a second with none lost. `_held_all` says that the sender was the limit.

    The socket's buffer holds about 10,000 packets, so there must be many times as many.
    """
    found: dict[str, list[tuple[float, bool]]] = {name: [] for name in RECEIVERS}
    for _ in range(rounds):
        for name, receiver in RECEIVERS.items():
            found[name].append(_highest_rate(payloads, receiver))
    result: dict[str, float] = {}
    for name, rates in found.items():
        result[f"{name}_per_s"], result[f"{name}_held_all"] = sorted(rates)[len(rates) // 2]
    result["ratio"] = result["pitfeed_per_s"] / (result["bare_per_s"] or math.nan)
    return result


def _highest_rate(payloads: Sequence[bytes], receiver: Receiver) -> tuple[float, bool]:
    rate = None
    for _ in range(12):
        with _sending(payloads, rate) as sender:
            packets = receiver(sender, False).packets
        if packets == len(payloads):
            return sender.rate, rate is None
        rate = 0.8 * sender.rate
    return 0, False


def _bare(sender: Sender, timed: bool) -> Received:
    packets, latencies = 0, []
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, timed)
        sock.bind((HOST, sender.port))
        sock.setblocking(False)
        sender.start()
        while True:
            try:
                if timed:
                    _, controls, _, _ = sock.recvmsg(2048, 64)
                    now = time.time_ns()
                    seconds, nanoseconds = _TIMESPEC.unpack(controls[0][2])
                    latencies.append(now - seconds * 10**9 - nanoseconds)
                else:
                    sock.recv(2048)
                packets += 1
            except BlockingIOError:
                if sender.finished.is_set():
                    return Received(packets, latencies)


class _Stopwatch(pitfeed.Sink):
    def __init__(self, sender: Sender, timed: bool) -> None:
        self._sender, self._timed = sender, timed
        self._started = False
        self.latencies: list[int] = []

    def write(self, batch: pitfeed.EventBatch) -> None:
        now = time.time_ns()
        if not self._started:  # The first batch says that the socket is open.
            self._started = True
            self._sender.start()
        elif self._timed:
            # One for each packet, so that those which waited in a batch count in full.
            self.latencies += [now - ts for ts in {event.ts_recv for event in batch}]


def _pitfeed(sender: Sender, timed: bool) -> Received:
    transport = {
        "kind": "udp",
        "feeds": {"incremental_a": f"{HOST}:{sender.port}"},
        "busy_poll": True,
        "receive_buffer_bytes": BUFFER_BYTES,
    }
    pipeline = {"version": 1, "channels": [{"id": 310, "transport": transport}]}
    sink = _Stopwatch(sender, timed)
    report = pitfeed.run(pipeline, sink, stop=sender.finished)
    return Received(report["channels"]["310"]["packets"], sink.latencies)


RECEIVERS: dict[str, Receiver] = {"bare": _bare, "pitfeed": _pitfeed}


@contextmanager
def _sending(payloads: Sequence[bytes], rate: float | None) -> Iterator[Sender]:
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind((HOST, 0))
        port = probe.getsockname()[1]
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_send, args=(theirs, port, payloads, rate), daemon=True)
    process.start()
    theirs.close()
    try:
        yield Sender(ours, port)
    finally:
        process.kill()
        process.join()


def _send(pipe: Connection, port: int, payloads: Sequence[bytes], rate: float | None) -> None:
    """As fast as it can, if there is no rate."""
    if not pipe.poll(60):
        return
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect((HOST, port))
        clock = time.perf_counter
        began = clock()
        for number, payload in enumerate(payloads):
            while rate and clock() < began + number / rate:
                pass
            sock.send(payload)
        pipe.send(len(payloads) / (clock() - began))


def main() -> None:
    parser = argparse.ArgumentParser(description="Live latency and rate over loopback.")
    parser.add_argument("--packets", type=int, default=PACKETS, help="a tenth are timed")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    if arguments.packets < 1000 or arguments.rounds < 1:
        parser.error("it takes at least 1,000 packets and one round")
    print(json.dumps(measure(arguments.packets, arguments.rounds), indent=2))


if __name__ == "__main__":
    main()
