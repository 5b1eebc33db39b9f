"""The two pure-Python SBE decoders on PyPI, merely decoding.

They get each packet once, already in memory. pitfeed reads the file, both copies included, and
builds every book and event.
"""

import statistics
from functools import partial
from itertools import islice
from pathlib import Path

import sbe
import sbedecoder

from benchmarks.replay import into_null
from benchmarks.timing import medians, seconds
from benchmarks.workloads import Workload
from pitfeed.capture.files.paths import find_files
from pitfeed.capture.frames.reader import FrameReader

SAMPLE = 10_000
"""The peers are timed on this many packets: all of a long capture would take them minutes."""


def beside_peers(workload: Workload, xml: Path, runs: int) -> dict[str, float]:
    """Seconds for each packet."""
    packets = _distinct_packets(workload.capture)
    schema = sbedecoder.MDPSchema()
    schema.parse(str(xml))
    parser = sbedecoder.SBEParser(sbedecoder.MDPMessageFactory(schema))
    with xml.open() as file:
        other = sbe.Schema.parse(file)
    peers = {"sbedecoder": partial(_sbedecoder, parser), "sbe": partial(_sbe, other)}
    cases = {
        name: lambda decode=decode: seconds(partial(decode, packets)) / len(packets)
        for name, decode in peers.items()
    }
    # A capture of a few milliseconds is replayed until the caches are as warm as the peers' are.
    repeats = 9 if len(packets) < SAMPLE else 1
    cases["pitfeed"] = lambda: statistics.median(into_null(workload) for _ in range(repeats))
    return medians(cases, runs)


def _distinct_packets(capture: Path) -> list[bytes]:
    """The last of the first 100,000 frames, so as to be past the opening definitions."""
    reader = FrameReader(find_files([str(capture)], print), print)
    frames = islice((frame for batch in iter(reader.take, []) for frame in batch), 100_000)
    return list(dict.fromkeys(frame[4] for frame in frames))[-SAMPLE:]


def _sbedecoder(parser: sbedecoder.SBEParser, packets: list[bytes]) -> None:
    # It reads a field only when asked.
    for packet in packets:
        for message in parser.parse(packet, 12):
            [field.raw_value for field in message.fields]
            for group in message.groups:
                [[field.raw_value for field in entry.fields] for entry in group.repeating_groups]


def _sbe(schema: sbe.Schema, packets: list[bytes]) -> None:
    for packet in packets:
        at = 12
        while at < len(packet):
            end = at + int.from_bytes(packet[at : at + 2], "little")
            schema.decode(packet[at + 2 : end])
            at = end
