"""Replay beside the floor, and how its cost grows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from itertools import islice
from pathlib import Path

import pitfeed
from benchmarks.timing import medians, seconds
from benchmarks.workloads import Workload, floor
from pitfeed.pipeline.load import load
from pitfeed.plugin.registry import Registry
from pitfeed.runtime.channel import Channel
from pitfeed.sbe import Schemas
from pitfeed.simulator import Simulation

NULL = {"kind": "null"}
TABLES = ["book", "order", "trade"]
PITFEED = Path(sys.executable).with_name("pitfeed")


def into_null(workload: Workload) -> float:
    """Seconds for each packet, from the first until the sink has closed."""
    report = pitfeed.run(workload.pipeline(NULL))
    return report["elapsed_s"] / report["channels"][str(workload.channel)]["packets"]


def beside_floor(workload: Workload, case: str, runs: int) -> dict[str, float]:
    """Seconds for each packet, as `floor` and `pitfeed`, and its `events`."""
    packets = floor(workload)["packets"]
    (counters,) = pitfeed.run(workload.pipeline(NULL))["channels"].values()
    if (counters["packets"], counters["contradictions"]) != (packets, 0):
        raise RuntimeError(f"the floor took {packets} packets, and pitfeed reports {counters}")

    def playback() -> pitfeed.Playback:
        return pitfeed.replay(workload.capture, config=workload.config)

    def parquet() -> float:
        with tempfile.TemporaryDirectory() as folder:
            sink = {"kind": "parquet", "path": folder, "events": TABLES}
            return pitfeed.run(workload.pipeline(sink))["elapsed_s"] / packets

    cases = {
        "null": lambda: into_null(workload),
        "parquet": parquet,
        "arrow": lambda: seconds(lambda: playback().tables(*TABLES)) / packets,
        "objects": lambda: seconds(lambda: deque(playback(), maxlen=0)) / packets,
    }
    pair = {"floor": lambda: floor(workload)["seconds"] / packets, "pitfeed": cases[case]}
    return medians(pair, runs) | {"events": counters["events"] / packets}


def after_opening(workload: Workload, opening: int) -> float:
    """Seconds for each packet after the first `opening`, which define and fill the books."""
    registry = Registry.load()
    (spec,) = load(workload.pipeline(NULL), registry).pipeline.channels
    channel = Channel(spec, registry, Schemas.builtin())
    while channel.engine.seq < opening:
        channel.step()
    first, began = channel.engine.seq, time.perf_counter()
    while not channel.done:
        channel.step()
    took = time.perf_counter() - began
    channel.close()
    return took / (channel.engine.seq - first)


def by_length(short: Workload, long: Workload, runs: int) -> dict[str, float]:
    """Each run is a process of its own, for its peak memory."""
    peaks = {}

    def run(workload: Workload) -> float:
        arguments = ["--config", workload.config, "--sink", "null", "--report", "-"]
        command = [PITFEED, "replay", workload.capture, *arguments]
        # A child starts with its parent's peak, so a small process stands in between.
        parent = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        output = subprocess.check_output([sys.executable, "-c", parent, *command], text=True)
        report, _, peak = output.strip().rpartition("\n")
        peaks[workload] = max(peaks.get(workload, 0), int(peak) / 1024)
        return json.loads(report)["elapsed_s"]

    times = medians({"short_s": lambda: run(short), "long_s": lambda: run(long)}, runs)
    return times | {"short_mib": peaks[short], "long_mib": peaks[long]}


def start_up(runs: int) -> dict[str, float]:
    """Whole processes on a capture of one packet, and how many heavy modules `decode` loads."""
    with tempfile.TemporaryDirectory() as folder:
        capture = Path(folder, "one.pcap")
        _, payload, ts_recv = next(islice(Simulation(plain=True, loops=False), 400, None))
        with pitfeed.PcapWriter(capture) as writer:
            writer.write(ts_recv, ("239.0.0.1", 14310), payload)
        commands = {
            "python": [sys.executable, "-c", "pass"],
            "decode": [PITFEED, "decode", capture],
            "replay": [PITFEED, "replay", capture, "--sink", "null"],
        }
        # An installed package has its bytecode, and so does a checkout after one run.
        environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

        def run(command: list[object], **more: str) -> str:
            options = {"capture_output": True, "text": True, "check": True}
            return subprocess.run(command, env=environment | more, **options).stderr

        imports = run(commands["decode"], PYTHONPROFILEIMPORTTIME="1").split()
        cases = {name: lambda c=c: seconds(lambda: run(c)) for name, c in commands.items()}
        return medians(cases, runs) | {"heavy": len({"ray", "pyarrow"}.intersection(imports))}
