"""Prints the performance table: `python -m benchmarks [--runs N] [PART...]`."""

import argparse
from collections.abc import Iterator

from benchmarks import live, peers, replay, runtimes
from benchmarks.timing import medians
from benchmarks.workloads import CHANNEL_340, SHARED, simulated

PACKETS = 2_000_000
OPENING = 200_000
SHORT = 3  # Runs of under a second vary most, so there are this many times as many.

Row = tuple[str, str, str, str]
"""What was measured, the ratio, its target, and the figures behind it."""


def at_most(name: str, ratio: float, target: float, figures: str) -> Row:
    return name, f"{ratio:.2f}", f"≤ {target}" + (" **missed**" * (ratio > target)), figures


def at_least(name: str, ratio: float, target: float, figures: str) -> Row:
    shown = f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.2f}"
    return name, shown, f"≥ {target}" + (" **missed**" * (ratio < target)), figures


def floor_rows(runs: int) -> Iterator[Row]:
    workload = simulated(packets=PACKETS)
    for case, name, target in [
        ("null", "Replay into `null`", 3),
        ("parquet", "Replay to Parquet", 25),
        ("arrow", "Replay to Arrow tables", 25),
        ("objects", "Every event as an object", 30),
    ]:
        found = replay.beside_floor(workload, case, SHORT * runs if case == "null" else runs)
        figures = f"{found['pitfeed'] * 1e9:,.0f} ns a packet against {found['floor'] * 1e9:.0f} ns"
        if case == "null":
            figures += f"; {found['events']:.1f} events a packet"
        yield at_most(
            f"{name}: time against the floor", found["pitfeed"] / found["floor"], target, figures
        )


def peer_rows(runs: int) -> Iterator[Row]:
    for name, workload, version in [
        ("simulated", simulated(packets=PACKETS), 13),
        ("real channel 340", CHANNEL_340, 6),
    ]:
        found = peers.beside_peers(workload, SHARED / f"cme/schemas/mdp3-v{version}.xml", runs)
        ratio = min(found["sbedecoder"], found["sbe"]) / found["pitfeed"]
        figures = ", ".join(f"{who} {each * 1e6:.3g} µs" for who, each in found.items())
        yield at_least(f"Speed against the faster peer, {name}", ratio, 100, figures)


def size_rows(runs: int) -> Iterator[Row]:
    packets = OPENING + 500_000
    workloads = {
        "usual": simulated(packets=packets),
        "10,000 instruments": simulated(packets=packets, instruments=10_000),
        "A million orders": simulated(packets=packets, resting_orders=1_000_000),
    }
    cases = {k: lambda w=w: replay.after_opening(w, OPENING) for k, w in workloads.items()}
    found = medians(cases, SHORT * runs)
    usual = found.pop("usual")
    for name, each in found.items():
        figures = f"{each * 1e9:.0f} ns against {usual * 1e9:.0f} ns"
        yield at_most(f"{name}: cost of a packet", each / usual, 2, figures)
    found = replay.by_length(simulated(packets=PACKETS // 10), simulated(packets=PACKETS), runs)
    for what, unit, target in [("time", "s", 11), ("peak memory", "MiB", 1.2)]:
        long, short = found[f"long_{unit.lower()}"], found[f"short_{unit.lower()}"]
        figures = f"{long:.3g} {unit} against {short:.3g} {unit}"
        yield at_most(f"A capture ten times as long: {what}", long / short, target, figures)


def live_rows(runs: int) -> Iterator[Row]:
    found = live.measure(rounds=runs)
    latency, rate = found["latency"], found["rate_held"]
    for each, target in [("p50", 2), ("p99", 3)]:
        ours, bare = latency[f"pitfeed_{each}_ns"] / 1000, latency[f"bare_{each}_ns"] / 1000
        figures = f"{ours:.1f} µs against {bare:.1f} µs"
        yield at_most(f"Live latency against bare `recv`: {each}", ours / bare, target, figures)
    name = "Live rate with nothing lost, against bare `recv`"
    figures = f"{rate['pitfeed_per_s']:,.0f} against {rate['bare_per_s']:,.0f} packets a second"
    if rate["pitfeed_held_all"]:
        yield name, "all offered", "≥ 1, or all offered", figures
    else:
        yield at_least(name, rate["ratio"], 1, figures)


def ray_rows(runs: int) -> Iterator[Row]:
    found = runtimes.measure(simulated(packets=PACKETS).capture, runs)
    for ratio, name, target, case, beside in [
        ("ray_null", "Ray against `local`: inline `null`", 0.9, "ray_null", "local_null"),
        (
            "ray_parquet",
            "Ray against `local`: `parquet` actor",
            0.7,
            "ray_parquet",
            "local_parquet",
        ),
        ("two_channels", "Two channels against one, on Ray", 1.7, "ray_two_channels", "ray_null"),
    ]:
        figures = f"{found['seconds'][case]:.2f} s against {found['seconds'][beside]:.2f} s"
        yield at_least(name, found[ratio], target, figures)
    yield "Start-up of embedded Ray", "", "", f"{found['startup_s']['ray_null']:.1f} s"


def start_up_rows(runs: int) -> Iterator[Row]:
    found = replay.start_up(SHORT * runs)
    python = found["python"]
    figures = f"{found['decode'] * 1e3:.0f} ms against {python * 1e3:.0f} ms; "
    figures += "**imports** Ray or PyArrow" if found["heavy"] else "no Ray or PyArrow"
    name = "`pitfeed decode` of one packet against a bare Python start"
    yield at_most(name, found["decode"] / python, 10, figures)
    yield "Start-up of `pitfeed replay`", "", "", f"{found['replay'] * 1e3:.0f} ms"


PARTS = {
    "floor": floor_rows,
    "peers": peer_rows,
    "size": size_rows,
    "live": live_rows,
    "ray": ray_rows,
    "start-up": start_up_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"no part is called {unknown.pop()}")
    if not SHARED.is_dir():
        parser.error("it needs ../shared, which holds the floor and CME's files")
    print("| Measure | Ratio | Target | Figures |\n|---|---:|---|---|")
    for part in options.parts or PARTS:
        for row in PARTS[part](options.runs):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
