"""The `capture` transport."""

from __future__ import annotations

import glob
import logging
import os
import select
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec

from pitfeed.capture.demux import BATCH, Demux, listing, routes, without_mdp
from pitfeed.capture.discovery.channels import (
    beyond_survey,
    describe,
    discover,
    nothing_matches,
    survey,
)
from pitfeed.capture.files.forms import snap_fault, too_many_snapped
from pitfeed.capture.files.paths import SKIPPED, STANDARD_INPUT, Pipe, find_files
from pitfeed.capture.files.sharing import Sharing
from pitfeed.errors import InputError
from pitfeed.feeds import Feed, Report
from pitfeed.plugin.transport import Transport

if TYPE_CHECKING:
    from pitfeed.capture.discovery.traffic import Endpoint
    from pitfeed.events import Instrument
    from pitfeed.packets import Packets
    from pitfeed.reference.channel_config import ChannelConfig
    from pitfeed.sbe import Schemas

log = logging.getLogger("pitfeed")

_MAX_LOGGED = 50


class CaptureTransport(Transport):
    """Replays pcap, pcapng and DataMine files, compressed or not, merged by time."""

    class Options(msgspec.Struct):
        paths: Annotated[list[str], msgspec.Meta(min_length=1)]
        """Files, folders or globs; - is standard input."""
        definitions: list[Path] = []
        """secdef.dat(.gz) or other captures, for symbols, depths and display factors."""

    live = False

    def __init__(self, options: Options, channel: ChannelConfig, schemas: Schemas) -> None:
        self._warnings: list[str] = []
        self._logged = 0
        paths = options.paths
        if not channel.connections:
            found = discover(paths, None, [channel.id])
            channel, paths = found.channels[channel.id], found.paths
            for note in found.notes:
                log.info(note)
        self._channel = channel
        self.feeds = frozenset(each.feed for each in channel.connections) - {Feed.REPLAY}
        if any(feed == Feed.REPLAY for _, _, feed in routes(channel)):
            self.feeds |= {Feed.REPLAY}
        self._sharing = Sharing.join(tuple(paths), self, channel.id)
        self._files = find_files(paths, self._warn)
        for file in self._files:
            file.sharing = self._sharing
        self._pipe = self._files[0].file if isinstance(self._files[0], Pipe) else None
        self._bytes_total = sum(file.size or 0 for file in self._files)
        self._demux = Demux(self._files, [channel], schemas, self._warn)
        self._definitions: Iterator[Instrument] | None = None
        self._start = 0
        if options.definitions:
            from pitfeed.capture.definitions import load_definitions

            self._start = self._demux.reader.peek_time()
            captures = [] if self._pipe else self._files
            self._definitions = iter(
                load_definitions(
                    options.definitions, channel, captures, self._start, schemas, self._warn
                )
            )
        self._large = False
        self._early: set[Endpoint] = set()
        self._polls = 0

    @classmethod
    def check(cls, options: Options, channel: ChannelConfig) -> list[str]:
        return [
            f"{path}: no such file"
            for path in [*options.paths, *map(str, options.definitions)]
            if path != STANDARD_INPUT and not glob.has_magic(path) and not os.path.exists(path)
        ]

    def poll(self, packets: Packets, timeout_ns: int) -> None:
        if self.done:
            return
        if self._definitions:
            batch = list(islice(self._definitions, BATCH))
            for instrument in batch:
                packets.notify(instrument, self._start)
            if batch:
                return
            self._definitions = None
        reader = self._demux.reader
        waits_on = [self._pipe] if self._pipe and reader.starved and reader.offset else []
        if waits_on and not select.select(waits_on, [], [], timeout_ns / 1e9)[0]:
            return
        if self._demux.streams.snapped_routed:
            self._check_snap_length(at_least=BATCH)
        self._demux.read([packets])
        self._polls += 1
        if not self._large and (self._polls % 64 == 0 or reader.done):
            self._large = beyond_survey(reader)
            if not self._large:
                self._early = set(self._other_streams())
        if reader.done:
            self._finish()
        for warning in self._warnings:
            packets.notify(Report("capture", warning), reader.ts)
        self._warnings.clear()

    def now(self) -> int:
        return self._demux.reader.ts or self._start

    def progress(self) -> tuple[int, int | None]:
        """Bytes read and bytes in all, as they are stored. A pipe has no total."""
        if self._pipe:
            return self._demux.reader.position, None
        read = self._bytes_total if self._demux.reader.done else self._demux.reader.position
        return read, max(read, self._bytes_total)

    def counters(self) -> dict[str, int]:
        read, total = self.progress()
        return self._demux.counters() | {"bytes_read": read, "bytes_total": total or 0}

    def close(self) -> None:
        self.done = True
        self._demux.reader.close()
        self._sharing.channels.pop(self, None)
        if self._pipe:
            self._pipe.close()

    def _warn(self, warning: str) -> None:
        self._warnings.append(warning)
        if warning in self._sharing.told:
            return
        if warning.startswith(SKIPPED):
            self._sharing.told.add(warning)
        self._logged += 1
        if self._logged < _MAX_LOGGED:
            log.warning(warning)
        elif self._logged == _MAX_LOGGED:
            log.warning("further warnings about the capture appear only as health events")

    def _routed(self) -> int:
        streams = self._demux.streams
        return sum(streams.routed_frames(0).values()) + streams.snapped_routed

    def _check_snap_length(self, at_least: int) -> None:
        cut, total = self._demux.streams.snapped_routed, self._routed()
        if total >= at_least and too_many_snapped(cut, total):
            raise InputError(f"{describe(self._files)}: {snap_fault(cut, total)}")

    def _other_streams(self) -> dict[Endpoint, object]:
        return {
            each.endpoint: each for each in self._demux.streams.traffic() if each.role != "idle"
        }

    def _finish(self) -> None:
        streams, name = self._demux.streams, describe(self._files)
        self._check_snap_length(at_least=0)
        if not self._routed():
            if traffic := streams.traffic():
                raise nothing_matches(name, f"channel {self._channel.id}", traffic, {})
            raise InputError(f"{name}: {without_mdp(streams)}")
        if streams.snapped_routed:
            self._warn(f"{name}: {snap_fault(streams.snapped_routed, self._routed())}")
        if streams.fragments:
            self._warn(
                f"{name}: IP fragments are not reassembled: {streams.fragments:,} were skipped"
            )
        if self._large and not self._pipe:
            self._warn_of_late_streams()
        self.done = True

    def _warn_of_late_streams(self) -> None:
        """Discovery reads only the start of a large capture. This pass has seen all of it."""
        late = {key: each for key, each in self._other_streams().items() if key not in self._early}
        for seen in survey(self._files).streams.traffic() if late else ():
            if seen.role != "idle":
                late.pop(seen.endpoint, None)
        if late:
            self._warn(
                "some traffic starts too late in the capture to be found in advance. To replay it, "
                "name its channel and a configuration file, such as the one that `pitfeed inspect "
                f"--write-config` makes:{listing(list(late.values()))}"
            )
