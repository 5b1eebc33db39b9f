"""Each strategy's time to recover from the same outages, in simulated time.

python -m benchmarks.recovery
"""

import statistics
from collections.abc import Iterable

import pitfeed
from pitfeed.simulator import Datagram, Faults, Outage, Simulation
from pitfeed_recovery import pitfeed_recovery_strategies

SEEDS = range(5)
INSTRUMENTS = 60
LOOP_NS = 2 * 10**9
OUTAGE = Outage(5001, 5020)
MILESTONES = [
    "Half the books live",
    "Half the books shown",
    "All books live",
    "All order books live",
]


def milestones(
    simulation: Simulation, datagrams: Iterable[Datagram], strategy: pitfeed.RecoveryStrategy
) -> list[int]:
    """Nanoseconds from when the gap is declared. A book is shown if live or provisional."""
    engine = pitfeed.Engine(simulation.config.id, simulation.feeds, strategy)
    packets = pitfeed.Packets()
    for datagram in datagrams:
        packets.append(*datagram)
    gap = None
    live, shown, orders = {}, {}, {}
    for event in engine.process(packets):
        if event.type == "health" and event.kind == "gap":
            gap = event.ts_recv
        elif gap and event.type in ("book", "order") and event.state != "stale":
            reached = [orders] if event.type == "order" else [shown, live]
            for times in reached if event.state == "live" else reached[:-1]:
                times.setdefault(event.security_id, event.ts_recv - gap)
    if engine.book_states()["live"] != engine.counters()["instruments"]:
        raise RuntimeError("not every book recovered")
    halves = [statistics.median_low(times.values()) for times in (live, shown)]
    return [*halves, max(live.values()), max(orders.values())]


def main() -> None:
    strategies = pitfeed_recovery_strategies()
    results = {name: [] for name in strategies}
    for seed in SEEDS:
        simulation = Simulation(
            seed=seed,
            instruments=INSTRUMENTS,
            packets=OUTAGE.last + 1,
            loop_period_ns=LOOP_NS,
            faults=Faults(outages=(OUTAGE,)),
            definition_changes=0,
            plain=True,
        )
        datagrams = list(simulation)
        for name, strategy in strategies.items():
            results[name].append(milestones(simulation, datagrams, strategy()))
    print(f"| Strategy | {' | '.join(MILESTONES)} |\n|---{'|---:' * len(MILESTONES)}|")
    for name, rows in results.items():
        times = (f"{statistics.median(column) / 1e6:,.0f} ms" for column in zip(*rows, strict=True))
        print(f"| `{name}` | {' | '.join(times)} |")


if __name__ == "__main__":
    main()
