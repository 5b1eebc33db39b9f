"""Runs demo.yaml against the simulator, which loses packets on the way. It ends by itself."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pitfeed
from pitfeed.simulator import Faults, Outage, Scenario, Server, Simulation

PIPELINE = Path(__file__).with_suffix(".yaml")
SCENARIO = Scenario(seed=1, packets=1500, packets_per_second=300, loop_period_ns=800_000_000)
OUTAGES = {310: Outage(600, 640), 340: Outage(1200, 1210)}
INTRODUCTION = """\
A simulated exchange sends two channels over loopback UDP, to one Ray actor each.
Feed A loses one packet in 20, which feed B covers. Then both fail for a moment:
channel 310 recovers from the snapshot loops, and channel 340 by TCP replay.

Starting Ray...
"""


def main() -> int:
    simulations = [
        Simulation(
            SCENARIO,
            channel=channel,
            faults=Faults(loss_a=0.05, outages=(outage,)),
            start_ns=time.time_ns(),
        )
        for channel, outage in OUTAGES.items()
    ]
    listening: set[int] = set()
    books: dict[int, pitfeed.Book] = {}
    stop = threading.Event()

    def watch(event: pitfeed.AnyEvent) -> None:
        if isinstance(event, pitfeed.Health) and event.kind == "listening":
            listening.add(event.channel)
        elif isinstance(event, pitfeed.Book) and event.book == "outright":
            books[event.security_id] = event

    def books_are_true() -> bool:
        return all(
            (book := books.get(security_id))
            and (book.state, book.bids, book.asks) == ("live", true.bids, true.asks)
            for simulation in simulations
            for security_id, true in simulation.books().items()
            if true.bids or true.asks
        )

    def exchange(server: Server) -> bool:
        """Whether it ran to its end."""
        try:
            while len(listening) < len(simulations) and not stop.wait(0.05):
                pass
            server.run(stop)
            deadline = time.monotonic() + 10
            while not (books_are_true() or stop.wait(0.05) or time.monotonic() > deadline):
                pass
            return not stop.is_set()
        finally:
            stop.set()

    print(INTRODUCTION, flush=True)
    with Server(*simulations) as server, ThreadPoolExecutor() as pool:
        ended = pool.submit(exchange, server)
        try:
            pitfeed.run(PIPELINE, watch, stop=stop)
        finally:
            stop.set()
    if not ended.result():
        return 0
    if not books_are_true():
        print("Some books differ from the simulator's.", file=sys.stderr)
        return 1
    print("\nEvery book is live and equals the simulator's.")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except pitfeed.PitfeedError as error:
        sys.exit(f"demo: {error}")
