"""Many live channels on embedded Ray, over loopback, with injected loss and one slow sink.

    python -m benchmarks.soak [--seconds 600]

It exits with status 1 if a live book was wrong, memory grew, or a drop was not accounted for.
Linux only.
"""

import argparse
import multiprocessing
import os
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

import pitfeed
from benchmarks.oracle import Oracle
from pitfeed import runtime
from pitfeed.pipeline.load import load
from pitfeed.plugin.registry import Registry
from pitfeed.reference.config_xml import write_config
from pitfeed.runtime.observe import logs
from pitfeed.simulator import Faults, Scenario, Server, Simulation

Report = dict[str, Any]

STRATEGIES = ("natural_refresh", "snapshot_queueing", "instrument_sequencing")
FAULTS = Faults(loss=0.02, loss_both=0.002, burst=0.001, duplication=0.01, reordering=0.01)
STALL_S, STALL_EVERY_S = 5, 15
GROWTH, GROWTH_BYTES = 0.03, 2 * 2**20
"""A process may grow by this share and this much more, from the third quarter to the last."""
DRAIN_S = 60
MB = 2**20


class Load(msgspec.Struct):
    channels: int = 16
    seconds: int = 600
    rate: int = 50
    """Incremental packets a second on each channel. The simulator sets the limit."""

    @property
    def ids(self) -> range:
        return range(310, 310 + self.channels)

    def scenario(self, channel: int) -> Scenario:
        return Scenario(
            seed=channel,
            channel=channel,
            packets=self.seconds * self.rate,
            packets_per_second=self.rate,
            faults=FAULTS,
            settle_loops=5,
        )


class Checker(pitfeed.Sink):
    """Holds every live book that it gets against the simulator's."""

    class Options(msgspec.Struct):
        load: Load
        slow: bool = False

    def __init__(self, options: Options) -> None:
        self._oracles = {id: Oracle(options.load.scenario(id)) for id in options.load.ids}
        self._counts: Counter[str] = Counter()
        self._slow, self._stall_at = options.slow, 0.0

    def write(self, batch: pitfeed.EventBatch) -> None:
        if self._slow and time.monotonic() >= self._stall_at:
            time.sleep(STALL_S)
            self._stall_at = time.monotonic() + STALL_EVERY_S - STALL_S
        oracle = self._oracles[batch.channel]
        for event in batch:
            oracle.take(event)
            if isinstance(event, pitfeed.Health) and event.kind == "dropped":
                self._counts["announced"] += event.count or 0
        self._counts["seen"] += len(batch)

    def close(self) -> None:
        for oracle in self._oracles.values():
            self._counts["unfinished"] += len(oracle.unfinished())
            if oracle.first_wrong is not None:
                print("the first wrong book:", oracle.first_wrong)

    def counters(self) -> dict[str, int]:
        return {
            **{name: self._counts[name] for name in ("seen", "announced", "unfinished")},
            "checked": sum(oracle.checked for oracle in self._oracles.values()),
            "wrong": sum(oracle.wrong for oracle in self._oracles.values()),
        }


class Usage(NamedTuple):
    at: float
    resident: int
    proportional: int
    """Resident memory with each shared page divided among its users, so that it can be summed."""
    cpu_s: float


class Monitor:
    """Starts the exchange, samples every process while it sends, and stops the run after it."""

    def __init__(self, exchange: Connection, exchange_pid: int | None) -> None:
        self.stop = threading.Event()
        self.samples: dict[str, list[Usage]] = {}
        self.last_packets: dict[str, int] = {}
        self._exchange, self._exchange_pid = exchange, exchange_pid
        self._due = self._deadline = 0.0

    def __call__(self, report: Report) -> None:
        now, channels = time.monotonic(), report["channels"]
        if self.stop.is_set():
            return
        if self.last_packets:
            heard = all(channels[id]["seq"] >= last for id, last in self.last_packets.items())
            if heard or now > self._deadline:
                self.stop.set()
        elif not self._due:
            if all(each["state"] == "running" for each in channels.values()):
                self._exchange.send(None)
                self._due = now
        elif self._exchange.poll():
            self.last_packets, self._deadline = self._exchange.recv(), now + DRAIN_S
        elif now >= self._due:
            self._due = now + 2
            self._sample(report, now)

    def _sample(self, report: Report, now: float) -> None:
        import psutil  # Ray carries it.

        names = {actor["pid"]: name for name, actor in report["actors"].items()}
        names[os.getpid()] = "driver"
        parts: dict[str, list[tuple[int, int, float]]] = {}
        for process in psutil.Process(), *psutil.Process().children(recursive=True):
            try:
                memory, cpu = process.memory_full_info(), process.cpu_times()
            except psutil.Error:
                continue
            if process.pid != self._exchange_pid:
                usage = memory.rss, memory.pss, cpu.user + cpu.system
                parts.setdefault(names.get(process.pid, "Ray's services"), []).append(usage)
        for name, each in parts.items():
            self.samples.setdefault(name, []).append(Usage(now, *map(sum, zip(*each, strict=True))))


def _exchange(work: Load, port: int, config: Path, pipe: Connection) -> None:
    last: Counter[str] = Counter()
    simulations = [Simulation(work.scenario(id)) for id in work.ids]
    for id, simulation in zip(work.ids, simulations, strict=True):
        simulation.on_packet.append(lambda _, id=str(id): last.update([id]))
    with Server(*simulations, port=port) as server:
        write_config(config, server.configs)
        pipe.send(None)
        pipe.recv()
        server.run()
    pipe.send(last)


def _pipeline(work: Load, config: Path) -> dict[str, Any]:
    checker = {"kind": "benchmarks.soak:Checker", "load": msgspec.to_builtins(work)}
    checker["batch"] = {"age_ms": 250}  # Fewer calls, to leave two cores room for the simulators.
    channels = []
    for place, id in enumerate(work.ids):
        replay = {"tcp_replay": {"kind": "tcp_replay"}} if place % 2 else {}
        channels.append({"id": id, "recovery": {"kind": STRATEGIES[place % 3], **replay}})
    return {
        "version": 1,
        "runtime": {"kind": "ray", "start_timeout_s": 600, "stop_timeout_s": 120},
        "cme_config": str(config),
        "defaults": {"transport": {"kind": "udp"}},
        "channels": channels,
        "sinks": [
            {**checker, "name": "whole"},
            # A second or so of a channel's events, so that each stall overflows it.
            {**checker, "name": "slow", "slow": True, "queue": {"size_mb": work.rate / 1000}},
        ],
    }


def soak(work: Load, port: int) -> tuple[Report, Monitor]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "config.xml")
        exchange = context.Process(target=_exchange, args=(work, port, config, theirs), daemon=True)
        exchange.start()
        theirs.close()
        try:
            ours.recv()
            monitor = Monitor(ours, exchange.pid)
            pipeline = load(_pipeline(work, config), Registry.load()).pipeline
            return runtime.run(pipeline, stop=monitor.stop, progress=monitor), monitor
        finally:
            exchange.kill()
            exchange.join()


def _growth(samples: list[Usage]) -> tuple[float, float]:
    """Median resident memory in the third quarter of the run and in the last."""
    resident = [sample.resident for sample in samples[len(samples) // 2 :]]
    middle = len(resident) // 2
    return statistics.median(resident[:middle]), statistics.median(resident[middle:])


def judge(
    report: Report, samples: dict[str, list[Usage]], last_packets: dict[str, int]
) -> list[str]:
    """Every way in which the run fell short."""
    faults: list[str] = []

    def expect(met: object, fault: str) -> None:
        if not met:
            faults.append(fault)

    channels, sinks = report["channels"], report["sinks"]
    for id, each in channels.items():
        sent, known = last_packets.get(id), each["packets"] + each["lost"] - each["replayed"]
        expect(known == sent, f"channel {id} received or lost {known} packets of {sent}")
        expect(not each["kernel_drops"], f"channel {id} had {each['kernel_drops']} kernel drops")
        expect(not each["restarts"], f"channel {id} restarted")
    expect(any(each["lost"] for each in channels.values()), "no packet was lost: run for longer")
    produced = sum(each["events"] for each in channels.values())
    for name, each in sinks.items():
        expect(each["checked"], f"sink {name} got no live book")
        expect(not each["wrong"], f"sink {name} got {each['wrong']} wrong live books")
        expect(not each["unfinished"], f"sink {name} ended with {each['unfinished']} bad books")
        known, dropped = each["seen"] - each["restated"] + each["dropped"], each["dropped"]
        expect(known == produced, f"sink {name} got or dropped {known} events of {produced}")
        told = each["announced"]
        expect(told == dropped, f"sink {name} was told of {told} dropped events of {dropped}")
    expect(sinks["slow"]["dropped"], "the slow sink dropped nothing")
    expect(not sinks["whole"]["dropped"], "the other sink dropped events")
    for name, usage in samples.items():
        before, after = _growth(usage)
        flat = after <= before * (1 + GROWTH) + GROWTH_BYTES
        expect(flat, f"{name} grew from {before / MB:.1f} MB to {after / MB:.1f} MB")
    return faults


def show(report: Report, samples: dict[str, list[Usage]]) -> None:
    counters = ("packets", "lost", "recoveries", "events")
    print(f"{'':16}{'RSS MB':>8}{'growth':>8}{'PSS MB':>8}{'CPU %':>7}", end="")
    print("".join(f"{name:>11}" for name in counters))
    for name, usage in sorted(samples.items(), key=lambda pair: pair[0].lower()):
        (before, after), first, last = _growth(usage), usage[0], usage[-1]
        cpu = 100 * (last.cpu_s - first.cpu_s) / (last.at - first.at)
        channel = report["channels"].get(name.removeprefix("channel "))
        print(
            f"{name:16}{after / MB:8.1f}{(after - before) / MB:+8.1f}"
            f"{last.proportional / MB:8.1f}{cpu:7.1f}"
            + "".join(f"{channel.get(key, 0):11,}" for key in counters if channel)
        )
    for name, each in report["sinks"].items():
        keys = ("seen", "checked", "wrong", "dropped", "announced", "restated")
        print(f"sink {name}:", ", ".join(f"{each[key]:,} {key}" for key in keys))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for field in msgspec.structs.fields(Load):
        parser.add_argument(f"--{field.name}", type=int, default=field.default)
    parser.add_argument("--port", type=int, default=23_000, help="the first of ten a channel")
    options = vars(parser.parse_args())
    port, work = options.pop("port"), Load(**options)
    if work.seconds < 2 * STALL_EVERY_S or min(work.channels, work.rate) < 1:
        parser.error(f"it needs a channel, a rate and at least {2 * STALL_EVERY_S} seconds")
    logs.configure()
    logs.log.setLevel("WARNING")
    report, monitor = soak(work, port)
    if not monitor.last_packets:
        print("FAILED: stopped before the end")
        return 1
    show(report, monitor.samples)
    faults = judge(report, monitor.samples, monitor.last_packets)
    print("\n".join(f"FAILED: {fault}" for fault in faults) or "passed")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
