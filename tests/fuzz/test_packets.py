"""Spoiled packets through the whole engine: no crash, no hang and no uncounted datagram."""

import struct
from functools import cache
from random import Random

import msgspec
import pytest

import pitfeed
from pitfeed import Feed
from pitfeed.errors import ProtocolError
from pitfeed.feeds import SessionStarted
from pitfeed.inspection.tally import Tally
from pitfeed.sbe import PACKET_HEADER, Schemas, decode_packet, encode_message, encode_packet
from pitfeed.sbe.layout import limits
from pitfeed.simulator import Faults, Simulation
from pitfeed_recovery import pitfeed_recovery_strategies
from tests.fuzz.heap import exact
from tests.fuzzing import seeds, spoil

STRATEGIES = list(pitfeed_recovery_strategies().values())
TEMPLATES = list(Schemas.builtin())
OUTCOMES = "packets duplicates late malformed snapshot_packets definition_packets unwanted"
UDP_FEEDS = [feed for feed in Feed if feed < Feed.REPLAY]
START = 1_736_173_800 * 10**9


def run(datagrams, strategy, feeds=UDP_FEEDS):
    """Returns the counters, having made every event as a sink would."""
    engine = pitfeed.Engine(310, feeds, strategy(strategy.Options()))
    packets, tally = pitfeed.Packets(), Tally(START, 10**6)
    if Feed.CONFLATED in feeds:
        packets.notify(SessionStarted(), START)
    for at in range(0, len(datagrams), 16):
        for feed, payload, ts in datagrams[at : at + 16]:
            packets.append(feed, exact(payload), ts)
        tally.add(packets)
        batch = engine.process(packets)
        packets.clear()  # Whatever still points into a packet now points into freed memory.
        msgspec.json.encode(list(batch))
        assert len(pitfeed.EventBatch.decode(batch.encode())) == len(batch)
        engine.take_requests()
    list(engine.refresh() or ())
    list(engine.finish())
    tally.finish()
    counters = engine.counters()
    assert sum(counters[name] for name in OUTCOMES.split()) == len(datagrams)
    return counters


def any_value(rng, field):
    """Mostly small, so that entries meet in the same few books, and sometimes extreme."""
    if field.parts:
        return {part.name: any_value(rng, part) for part in field.parts if part.size}
    if field.choices and not field.choices.is_set and rng.random() < 0.9:
        return rng.choice(list(field.choices.names))
    if field.primitive == "char":
        return rng.choice(("GBX", "GBI", "ES", rng.randbytes(99).decode("latin-1")))[: field.length]
    low, high = limits(field.primitive)
    if rng.random() < 0.1:
        return rng.choice((low, high, high - 1, rng.randint(low, high)))
    return rng.randint(0, high) if field.choices else rng.randint(0, 3)


def any_message(rng, template, entries=(0, 1, 2, 3, 12)):
    def block(fields):
        return {field.name: any_value(rng, field) for field in fields if field.size}

    groups = {
        group.name: [block(group.fields) for _ in range(rng.choice(entries))]
        for group in template.groups
    }
    version = rng.choice((min(template.block_lengths), template.version))
    return encode_message(template, block(template.fields) | groups, version)


def resized(message):
    """With a MsgSize that agrees, so that the fault is met deeper in."""
    return struct.pack("<H", len(message)) + message[2:]


def numbered(messages, feed):
    return [
        (feed, encode_packet(seq, START + seq, [message]), START + 10**7 * seq)
        for seq, message in enumerate(messages, 1)
    ]


@pytest.mark.parametrize("feed", [Feed.INCREMENTAL_A, Feed.SNAPSHOT_A, Feed.CONFLATED])
def test_every_template_cut_at_every_byte_is_counted(feed):
    rng = Random(1)
    whole = [any_message(rng, template, entries=(1,)) for template in TEMPLATES]
    cut = [resized(message[:size]) for message in whole for size in range(2, len(message))]
    datagrams = numbered(cut, feed)
    datagrams += [(feed, datagrams[0][1][:size], datagrams[-1][2]) for size in range(14)]
    counters = run(datagrams, STRATEGIES[0], [feed] if feed == Feed.CONFLATED else UDP_FEEDS)
    assert counters["malformed"] > 0.8 * len(datagrams)


@pytest.mark.parametrize("seed", seeds(6))
def test_any_values_in_every_template_are_counted(seed):
    rng = Random(seed)
    feeds = [Feed.CONFLATED] if seed % 4 == 3 else UDP_FEEDS
    seqs, datagrams = dict.fromkeys(range(5), 0), []
    for number, template in enumerate(rng.sample(TEMPLATES * 6, 6 * len(TEMPLATES))):
        feed = rng.choice(feeds[:2] * 3 + feeds)
        seqs[feed // 2] = (seqs[feed // 2] if feed < 2 else seqs[feed // 2] % 3) + 1
        message = any_message(rng, template)
        if rng.random() < 0.1:
            message = resized(spoil(rng, message))
        ts = START + number * 10**6
        datagrams.append((feed, encode_packet(seqs[feed // 2], ts, [message]), ts))
    counters = run(datagrams, STRATEGIES[seed % 3], feeds)
    assert counters["packets"] and counters["malformed"]


@cache
def traffic(seed):
    profile = ("futures", "futures", "brokertec", "ebs")[seed % 4]
    faults = Faults.random(seed, 120)
    return list(Simulation(seed=seed, profile=profile, packets=120, faults=faults, settle_loops=1))


@pytest.mark.parametrize("seed", seeds(12))
def test_a_spoiled_feed_with_its_loops_is_counted(seed):
    rng = Random(seed)
    chance = rng.choice((0.03, 0.2, 0.8))
    datagrams = []
    for feed, payload, ts in traffic(seed % 40):
        if rng.random() < chance:
            kept = rng.choice((0, PACKET_HEADER.size, 22, 22))
            payload = payload[:kept] + spoil(rng, payload[kept:])
            feed = rng.choice(list(Feed)) if rng.random() < 0.02 else feed
            try:
                decode_packet(Schemas.builtin(), payload)
            except ProtocolError:
                datagrams.append((feed, payload, ts))  # A bad packet may well come twice.
        datagrams.append((feed, payload, ts))
    assert run(datagrams, STRATEGIES[seed % 3])["packets"]
