"""Whole streams, simulated and real."""

from collections import defaultdict
from random import Random

import pytest

import pitfeed
from pitfeed.engine.decode.generic import GenericDecoder
from pitfeed.sbe import Schemas, decode_packet
from pitfeed.simulator import Faults, Simulation
from tests.engine.channel import UDP_FEEDS, A, B, Channel, run
from tests.engine.model import Model
from tests.sbe.real_traffic import payloads

PROFILES = ["futures", "brokertec", "ebs"]


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("seed", range(3))
def test_books_agree_with_the_model(profile, seed):
    simulation = Simulation(
        seed=seed, profile=profile, packets=1000, loops=False, definition_changes=0,
        faults=Faults(resets=(600,)),
    )  # fmt: skip
    channel, model, checked = Channel(), Model(), 0
    for feed, payload, channel.now in simulation:
        if feed != A:
            continue
        channel.receive(payload, A)
        model.apply_packet(payload)
        if model.event_open:
            continue
        for (security_id, side), levels in model.levels.items():
            book = channel.books[security_id, "outright" if side in "01" else "implied"]
            assert (book.state, list(book.bids if side in "0E" else book.asks)) == ("live", levels)
            checked += 1
        for security_id, orders in model.orders.items():
            held = channel.orders[security_id].values()
            assert {o.order_id: (o.side, o.price, o.size, o.priority) for o in held} == orders
    assert checked > 5000


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("seed", range(4))
def test_output_is_the_same_wherever_batches_are_cut_and_whichever_decoder_runs(profile, seed):
    faults = Faults.random(seed, 300)
    datagrams = list(Simulation(seed=seed, profile=profile, packets=300, faults=faults))
    expected = run(datagrams, UDP_FEEDS, batch=1)
    assert len(expected[0]) > 300
    for batch in (2, 7, 100_000):
        assert run(datagrams, UDP_FEEDS, batch=batch) == expected
    assert run(datagrams, UDP_FEEDS, decoder=GenericDecoder()) == expected


def test_looking_ahead_on_a_large_channel_changes_nothing_even_for_fuzzed_packets():
    rng = Random(1)
    datagrams = list(Simulation(instruments=600, packets=6000, loops=False))
    for place in rng.sample(range(len(datagrams) // 2, len(datagrams)), 500):
        feed, payload, ts_recv = datagrams[place]
        at = rng.randrange(12, len(payload))
        rest = rng.choice([b"", rng.randbytes(1) + payload[at + 1 :]])
        datagrams[place] = feed, payload[:at] + rest, ts_recv
    events, counters = run(datagrams, batch=1)
    assert counters["instruments"] >= 600 and counters["malformed"] > 100
    assert run(datagrams, batch=1000) == (events, counters)


@pytest.fixture(scope="module")
def channel_340(cme):
    """The real packets, each on A and then on B, received as they were sent."""
    unique = dict.fromkeys(payloads(cme / "captures" / "ch340-2016-ab.pcap"))
    return [(payload, int.from_bytes(payload[4:12], "little")) for payload in unique]


def test_channel_340_gives_the_known_answers(cme):
    capture, config = cme / "captures" / "ch340-2016-ab.pcap", cme / "configs" / "futures-2016.xml"
    with pitfeed.replay(capture, config=config) as playback:
        events = list(playback)
    trades = [event for event in events if event.type == "trade"]
    assert (len(trades), sum(trade.size for trade in trades)) == (355, 1085)
    assert {event.state for event in events if event.type == "book"} == {"provisional"}
    assert {event.kind for event in events if event.type == "health"} == {"late_join", "standby"}


def test_removing_different_packets_from_a_and_b_changes_nothing(channel_340):
    rng = Random(1)
    events, counters = run((feed, *each) for each in channel_340 for feed in (A, B))
    expected = {"packets": 5000, "duplicates": 5000, "messages": 10_273, "instruments": 127}
    expected |= dict.fromkeys(["gaps", "malformed", "rpt_seq_breaks", "contradictions"], 0)
    assert counters.items() >= expected.items()
    thinned = ((feed, *each) for each in channel_340 for feed in rng.choice([[A], [B], [A, B]]))
    assert run(thinned)[0] == events


def test_real_order_snapshots_add_up_to_the_exchanges_price_levels(cme):
    capture = cme / "captures" / "ch326-327-2023-recovery.pcap"
    with pitfeed.replay(capture, config=cme / "configs" / "futures-2023.xml") as playback:
        events = list(playback)
    books = {e.security_id: e for e in events if e.type == "book" and e.book == "outright"}
    orders = defaultdict(list)
    for event in events:
        if event.type == "order" and event.state == "live":
            held = orders[event.security_id]
            held.clear() if event.action == "clear" else held.append(event)
    whole = {
        message.fields["SecurityID"]
        for payload in payloads(capture)
        for message in decode_packet(Schemas.builtin(), payload).messages
        if message.template_id == 53
    }
    assert whole <= orders.keys()
    for security_id in whole:
        book = books[security_id]
        for side, levels in (("bid", book.bids), ("ask", book.asks)):
            by_price = defaultdict(list)
            for event in orders[security_id]:
                if event.side == side:
                    by_price[event.price].append(event.size)
            summed = tuple((price, sum(sizes), len(sizes)) for price, sizes in by_price.items())
            assert summed[: len(levels)] == levels
            assert len(summed) == len(levels) or len(levels) in (3, 5, 10)
    assert len(whole) == 39
