"""Plugins that the tests name by import path."""

from pathlib import Path

import msgspec

import pitfeed

LIVE = f"{__name__}:Live"
PROBE = f"{__name__}:Probe"


class Live(pitfeed.Transport):
    class Options(msgspec.Struct):
        user: str = ""
        password: pitfeed.Secret | None = None
        port: int = 0

    def __init__(self, options, channel, schemas):
        raise AssertionError("loading a pipeline must open nothing")

    def poll(self, packets, timeout_ns):
        pass


class Probe(pitfeed.Sink):
    class Options(msgspec.Struct):
        path: str = "probe.txt"
        lookup: Path | None = None
        name: str = ""
        fail: bool = False

    def __init__(self, options):
        self.fail = options.fail

    def write(self, batch):
        if self.fail:
            raise RuntimeError("the disk is on fire")
