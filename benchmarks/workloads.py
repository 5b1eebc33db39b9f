"""The simulated captures, made once and kept under build/, and the yardstick."""

import json
import subprocess
import sys
import zlib
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pitfeed.simulator

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FOLDER = ROOT / "build" / "bench"


class Workload(NamedTuple):
    capture: Path
    config: Path
    channel: int

    def pipeline(self, *sinks: dict[str, Any]) -> dict[str, Any]:
        transport = {"kind": "capture", "paths": [str(self.capture)]}
        return {
            "version": 1,
            "runtime": {"kind": "local"},
            "cme_config": str(self.config),
            "channels": [{"id": self.channel, "transport": transport}],
            "sinks": list(sinks),
        }


CHANNEL_340 = Workload(
    SHARED / "cme/captures/ch340-2016-ab.pcap", SHARED / "cme/configs/futures-2016.xml", 340
)


def simulated(**scenario: int) -> Workload:
    """Feeds A and B with no faults, and only the update actions that the floor knows."""
    folder = FOLDER / "-".join(f"{name}{value}" for name, value in scenario.items())
    workload = Workload(folder / "capture.pcap", folder / "config.xml", 310)
    stamp = folder / "simulator-digest"
    if not stamp.exists() or stamp.read_text() != _simulator_digest():
        print(f"simulating {scenario}", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        stamp.unlink(missing_ok=True)
        simulation = pitfeed.simulator.Simulation(plain=True, loops=False, **scenario)
        pitfeed.simulator.write_capture(workload.capture, simulation, config=workload.config)
        stamp.write_text(_simulator_digest())
    return workload


@cache
def _simulator_digest() -> str:
    """Of a short run's bytes, so that captures are made again only if they would differ."""
    sample = pitfeed.simulator.Simulation(plain=True, loops=False, packets=3000)
    return f"{zlib.crc32(b''.join(datagram.payload for datagram in sample)):08x}"


@cache
def _floor_program() -> Path:
    FOLDER.mkdir(parents=True, exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", FOLDER / "floor", SHARED / "bench/floor.c"], check=True)
    return FOLDER / "floor"


def floor(workload: Workload) -> dict[str, Any]:
    """The yardstick's own report: `packets`, and `seconds` without its start and exit."""
    return json.loads(subprocess.check_output([_floor_program(), workload.capture]))
