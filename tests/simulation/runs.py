"""Runs the production engine over one seeded simulation."""

from random import Random

import pitfeed
from pitfeed.sbe import Schemas, decode_packet
from pitfeed.simulator import Faults, Simulation
from pitfeed_recovery import pitfeed_recovery_strategies
from tests.simulation.endings import check_recovered, check_trades, check_values
from tests.simulation.oracle import Oracle

STRATEGIES = pitfeed_recovery_strategies()
PROFILES = ("futures", "brokertec", "ebs")
PACKETS = 200


def simulation_for(seed, profile):
    rng = Random(seed)
    return Simulation(
        seed=seed,
        profile=profile,
        packets=PACKETS,
        instruments=rng.choice((2, 4, 6)),
        faults=Faults.random(seed, PACKETS),
        join_at=rng.choice((1, 1, rng.randint(2, PACKETS))),
        truth=True,
    )


def provable(simulation):
    """The datagrams, less each snapshot cut in mid-event whose packet 369 comes too late or never.

    Nothing on the wire tells such a snapshot from a sound one: see docs/recovery.md.
    """
    datagrams = list(simulation)
    truth = simulation.truth
    sent = {(packet.epoch, packet.seq): packet for packet in truth.packets}
    arrival = {}
    for feed, payload, ts_recv in datagrams:
        if feed <= pitfeed.Feed.INCREMENTAL_B:
            arrival.setdefault(payload, ts_recv)
    marks = set()
    for cut in truth.cut_snapshots:
        this, following = (
            arrival.get(sent[cut.epoch, seq].payload) for seq in (cut.last_seq, cut.last_seq + 1)
        )
        if following and (this is None or this > following + 4_000_000):
            marks.add((cut.feed, cut.last_seq))
    return [
        datagram
        for datagram in datagrams
        if not any(
            datagram.feed == feed and seq in tags_369(datagram.payload) for feed, seq in marks
        )
    ]


def tags_369(payload):
    messages = decode_packet(Schemas.builtin(), payload).messages
    return [message.fields.get("LastMsgSeqNumProcessed") for message in messages]


def run(simulation, datagrams, strategy):
    """Returns the oracle, having raised AssertionError at the first thing wrong."""
    oracle = Oracle(simulation, simulation.truth)
    engine = pitfeed.Engine(simulation.config.id, simulation.feeds, strategy)
    packets, joined, seq = pitfeed.Packets(), set(), 0
    for datagram in datagrams:
        packets.clear()
        packets.append(*datagram)
        oracle.follow(engine.process(packets))
        for request in engine.take_requests():
            (joined.add if isinstance(request, pitfeed.Join) else joined.remove)(request.feed)
        if engine.seq != seq and strategy.books.sequenced:
            seq = engine.seq
            oracle.check_standing(seq)
    oracle.follow(engine.finish())
    counters = engine.counters()
    accounted = "packets duplicates late malformed snapshot_packets definition_packets unwanted"
    assert sum(counters[name] for name in accounted.split()) == len(datagrams)
    check_recovered(oracle, engine, joined)
    check_trades(oracle, simulation.truth)
    check_values(oracle)
    return oracle


def run_seed(seed, strategies=STRATEGIES):
    """Runs each strategy on the seed's traffic. Returns how many live books were checked."""
    profile = PROFILES[seed % len(PROFILES)]
    simulation = simulation_for(seed, profile)
    datagrams = provable(simulation)
    checked = 0
    for name, strategy in strategies.items():
        try:
            checked += run(simulation, datagrams, strategy()).checked
        except Exception as error:
            error.add_note(
                f"{profile} under {name}. To replay it: "
                f"python -m tests.simulation --first {seed} --seeds 1"
            )
            raise
    return checked
