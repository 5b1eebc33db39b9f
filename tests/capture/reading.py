from ipaddress import IPv4Address
from pathlib import Path

import msgspec

import pitfeed
from pitfeed.capture.files.forms import Kind
from pitfeed.capture.files.paths import find_files
from pitfeed.capture.frames.reader import FrameReader


def save(data, name="capture"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data)
    return name


def market(paths, **options):
    """Books, orders and trades, without the time of arrival, which not every form records."""
    events = pitfeed.replay(paths, events=["book", "order", "trade"], **options)
    return [msgspec.structs.replace(event, ts_recv=0) for event in events]


def replayed(paths, **options):
    """The playback after its end, and its events."""
    playback = pitfeed.replay(paths, **options)
    return playback, list(playback)


def warnings(events):
    return [event.detail for event in events if event.type == "health" and event.kind == "capture"]


def counters(playback, channel=310):
    return playback.report()["channels"][str(channel)]


def datagrams_of(path):
    reader, found = FrameReader(find_files([path], print), print), []
    while not reader.done:
        for kind, _, ts, to, payload, _ in reader.take():
            if kind == Kind.UDP:
                found.append((ts, (str(IPv4Address(to[0])), to[1]), payload))
    return found
