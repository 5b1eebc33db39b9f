"""A channel's instruments from outside its capture: secdef.dat, or another capture."""

from collections.abc import Callable, Iterator, Sequence

from pitfeed.capture.discovery.channels import describe, survey, traffic_of
from pitfeed.capture.discovery.inference import security_ids
from pitfeed.capture.discovery.traffic import DEFINITIONS
from pitfeed.capture.files.forms import NotACapture
from pitfeed.capture.files.paths import CaptureFile, Paths, Warn, find_files, rereadable
from pitfeed.capture.messages import read_packets
from pitfeed.engine.decode.messages import interpret
from pitfeed.errors import InputError, ProtocolError
from pitfeed.events import Instrument
from pitfeed.reference.channel_config import ChannelConfig
from pitfeed.reference.secdef import is_secdef, read_secdef
from pitfeed.sbe import Schemas, decode_packet

_MAX_REMEMBERED_PACKETS = 1 << 20


def load_definitions(
    paths: Paths,
    channel: ChannelConfig,
    captures: Sequence[CaptureFile],
    start: int,
    schemas: Schemas,
    warn: Warn,
) -> list[Instrument]:
    """For each instrument of the channel, the definition that is nearest to holding at `start`."""
    files = find_files(rereadable(paths), warn, check=False)
    listed: set[int] = set()
    appl_ids = {0, channel.id}

    def is_of_channel(appl_id: int, security_id: int) -> bool:
        listed.add(appl_id)
        return appl_id in appl_ids

    found = _nearest(_read(files, is_of_channel, schemas, warn), start)
    if not listed:
        raise InputError(f"{describe(files)} holds no definitions")
    if not found and captures:
        # An inferred id need not be CME's. The instruments that trade show which channel it is.
        start_of = survey(captures, lambda streams: bool(traffic_of(channel, streams.traffic())))
        own = traffic_of(channel, start_of.streams.traffic())
        trading = {security_id for each in own for security_id in security_ids(each)}
        known = _read(files, lambda _, security_id: security_id in trading, schemas, _silent)
        if appl_ids := {instrument.channel for instrument in known}:
            found = _nearest(_read(files, is_of_channel, schemas, _silent), start)
    if not found:
        others = ", ".join(map(str, sorted(listed)))
        warn(f"{describe(files)} has no definitions for channel {channel.id}, only for {others}")
    return found


def _nearest(instruments: Iterator[Instrument], start: int) -> list[Instrument]:
    """A SecurityID may be reused: take its last definition up to `start`, or else its first."""

    def distance(instrument: Instrument) -> tuple[bool, int]:
        return instrument.ts_event > start, abs(instrument.ts_event - start)

    chosen: dict[int, Instrument] = {}
    for instrument in instruments:
        held = chosen.get(instrument.security_id)
        if instrument.action != "delete" and (not held or distance(instrument) <= distance(held)):
            chosen[instrument.security_id] = instrument
    return list(chosen.values())


def _read(
    files: Sequence[CaptureFile], wanted: Callable[[int, int], bool], schemas: Schemas, warn: Warn
) -> Iterator[Instrument]:
    for file in files:
        stream = file.stream()
        if is_secdef(stream.head):
            yield from read_secdef(stream, wanted, warn)
            continue
        try:
            file.open(brief=True)
        except NotACapture as fault:
            if len(files) == 1:
                raise InputError(f"definitions must be secdef.dat or a capture: {fault}") from None
            warn(f"skipped: {fault}")
            continue
        for instrument in _captured(file, schemas, warn):
            if wanted(instrument.channel, instrument.security_id):
                yield instrument


def _captured(file: CaptureFile, schemas: Schemas, warn: Warn) -> Iterator[Instrument]:
    seen: set[int] = set()  # A loop repeats itself all day.
    damaged = 0
    for packets in read_packets([file], warn, only_definitions=True):
        if len(seen) > _MAX_REMEMBERED_PACKETS:
            seen.clear()
        for packet in packets:
            if (digest := hash(packet[12:])) in seen:
                continue
            seen.add(digest)
            try:
                for message in decode_packet(schemas, packet).messages:
                    if message.template_id in DEFINITIONS:
                        entries = interpret(message)
                        yield from (each["object"] for kind, _, each in entries if kind == "object")
            except ProtocolError:
                damaged += 1
    if damaged:
        warn(f"{file.name}: packets of definitions that are malformed were skipped: {damaged:,}")


def _silent(warning: str) -> None:
    """The first reading has given the same warnings."""
