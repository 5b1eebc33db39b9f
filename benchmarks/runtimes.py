"""Ray against `local`, and two channels against one, on one capture.

    python benchmarks/runtimes.py CAPTURE

Each run is a `pitfeed run` of its own. Its time is the report's `elapsed_s`: from the first
packet until every sink has closed. The figures need two idle cores.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from pitfeed.capture import discover
from pitfeed.reference.config_xml import write_config

INLINE_NULL = {"kind": "null", "placement": "inline"}
PARQUET = {"kind": "parquet", "path": "out", "events": ["book", "order", "trade"]}
CASES = {
    "local_null": ("local", 1, INLINE_NULL),
    "ray_null": ("ray", 1, INLINE_NULL),
    "ray_two_channels": ("ray", 2, INLINE_NULL),
    "local_parquet": ("local", 1, PARQUET),
    "ray_parquet": ("ray", 1, PARQUET),
}


def measure(capture: str | Path, runs: int = 5) -> dict[str, Any]:
    """Medians of interleaved runs of the capture's first channel.

    The three ratios are of throughput. `seconds` and `startup_s` are by case.
    """
    capture = Path(capture).resolve()
    reports: dict[str, list[dict[str, Any]]] = {name: [] for name in CASES}
    with tempfile.TemporaryDirectory() as folder:
        # The second channel is the first under another number, so both do the same work.
        first = next(iter(discover([str(capture)], None).channels.values()))
        configs = [first, replace(first, id=first.id + 1)]
        # Parquet last: the system goes on freeing its files while the next run is timed.
        for name in sorted(list(CASES) * runs, key=lambda name: "parquet" in name):
            runtime, count, sink = CASES[name]
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                write_config(Path(scratch, "config.xml"), configs[:count])
                pipeline = {
                    "version": 1,
                    "runtime": {"kind": runtime},
                    "cme_config": "config.xml",
                    "defaults": {"transport": {"kind": "capture", "paths": [str(capture)]}},
                    "channels": [{"id": config.id} for config in configs[:count]],
                    "sinks": [sink],
                }
                reports[name].append(_run(pipeline, Path(scratch)))
    work = {
        (channel["packets"], channel["events"])
        for report in (report for each in reports.values() for report in each)
        for channel in report["channels"].values()
    }
    if len(work) != 1:
        raise RuntimeError(f"the runs differ in their (packets, events): {sorted(work)}")

    def medians(key: str) -> dict[str, float]:
        return {name: statistics.median(r[key] for r in each) for name, each in reports.items()}

    seconds = medians("elapsed_s")
    return {
        "ray_null": seconds["local_null"] / seconds["ray_null"],
        "ray_parquet": seconds["local_parquet"] / seconds["ray_parquet"],
        "two_channels": 2 * seconds["ray_null"] / seconds["ray_two_channels"],
        "packets": work.pop()[0],
        "seconds": seconds,
        "startup_s": medians("startup_s"),
    }


def _run(pipeline: dict[str, Any], folder: Path) -> dict[str, Any]:
    (folder / "pipeline.yaml").write_text(json.dumps(pipeline))
    command = [sys.executable, "-m", "pitfeed", "run", "pipeline.yaml", "--report", "-"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("capture")
    parser.add_argument("--runs", type=int, default=5)
    print(json.dumps(measure(**vars(parser.parse_args())), indent=2))
