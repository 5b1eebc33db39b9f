"""A program that embeds Ray twice, and checks what that does to it and to its network."""

import os
import signal
import sys
import zlib
from pathlib import Path

from pitfeed.runtime import run
from tests.runtime.support import ALL, Keep, channel, expected, pipeline, release

LOOPBACK = {"0100007F", "0000000000000000FFFF00000100007F", "00000000000000000000000001000000"}


def surroundings():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return {*os.environ.items(), ("cwd", os.getcwd()), ("hooks", (*handlers, sys.excepthook))}


def listening():
    lines = [line for name in ("tcp", "tcp6") for line in table(name)[1:]]
    return {line[1].partition(":")[0] for line in lines if line[3] == "0A"}


def unroutable():
    """How often any process in this namespace tried an address other than loopback."""
    names, counts = table("snmp")[:2]
    return int(counts[names.index("OutNoRoutes")]) + int(dict(table("snmp6"))["Ip6OutNoRoutes"])


def table(name):
    return [line.split() for line in Path("/proc/net", name).read_text().splitlines()]


def run_once():
    gate, keep, seen = release(Path("gate").resolve(), 0), Keep(), {}

    def look(report):
        if not seen and report["channels"]["310"]["state"] == "running":
            nice = os.getpriority(os.PRIO_PROCESS, report["actors"]["channel 310"]["pid"])
            seen.update(addresses=listening(), folder=os.environ["RAY_TMPDIR"], nice=nice)
            seen.update(home=os.environ["HOME"], mode=os.stat(seen["folder"]).st_mode & 0o777)
            release(gate, ALL)

    before = surroundings()
    report = run(pipeline([channel(gate=gate)], kind="ray"), sinks=[keep], progress=look)
    assert surroundings() == before, {name for name, _ in surroundings() ^ before}
    assert keep.events == expected()
    assert seen["addresses"] and seen["addresses"] <= LOOPBACK, seen
    assert unroutable() == 0
    assert seen["home"] == os.environ["HOME"]
    assert report["channels"]["310"]["home"] == zlib.crc32(os.environ["HOME"].encode())
    assert seen["nice"] == os.getpriority(os.PRIO_PROCESS, 0)
    assert seen["mode"] == 0o700 and not os.path.exists(seen["folder"])


if __name__ == "__main__":
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"  # The caller's own, which must survive.
    run_once()
    run_once()  # With Ray already imported.
