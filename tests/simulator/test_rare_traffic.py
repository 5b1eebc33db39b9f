"""What is lawful but rare, and what an exchange gets wrong, is on the wire as its name says."""

from collections import Counter, defaultdict
from datetime import UTC, datetime
from itertools import pairwise

import pytest

from pitfeed import Feed, InputError
from pitfeed.sbe import decode_packet
from pitfeed.simulator import Faults, Server, Simulation, write_capture
from tests.simulator.fold import SCHEMAS, Fold, is_definition, messages

PACKETS = 300
LOOP_FEEDS = Feed.SNAPSHOT_A, Feed.ORDER_SNAPSHOT_A, Feed.DEFINITION_A


def run(*faults, **fields):
    faults = Faults.parse(faults, packets=PACKETS)
    fields = {"packets": PACKETS, "definition_changes": 0} | fields
    simulation = Simulation(faults=faults, truth=True, **fields)
    return simulation, list(simulation)


def sent(datagrams, feed=Feed.INCREMENTAL_A):
    return [
        message for each in datagrams if each.feed == feed for message in messages(each.payload)
    ]


def loops(simulation, datagrams, feed):
    """The packets that arrived of each loop that was sent to its end."""
    packets = [decode_packet(SCHEMAS, each.payload) for each in datagrams if each.feed == feed]
    return [
        [packet for packet in packets if loop.start_ns < packet.sending_time <= loop.end_ns]
        for loop in simulation.truth.loops
        if loop.feed == feed
    ]


def members(loop):
    return list(dict.fromkeys(m.fields["SecurityID"] for packet in loop for m in packet.messages))


def totals(loop):
    return {message.fields["TotNumReports"] for packet in loop for message in packet.messages}


def templates(datagrams, feed=Feed.INCREMENTAL_A):
    return [message.template_id for message in sent(datagrams, feed)]


@pytest.mark.parametrize("feed", [Feed.INCREMENTAL_A, *LOOP_FEEDS])
def test_an_unknown_message_takes_a_known_ones_place_and_an_extra_one_takes_none(feed):
    usual = templates(run()[1], feed)
    renumbered = templates(run("unknown_messages=0.2")[1], feed)
    assert {new for old, new in zip(usual, renumbered, strict=True) if old != new} == {98}
    with_extras = templates(run("extra_messages=0.2")[1], feed)
    assert [each for each in with_extras if each != 99] == usual != with_extras
    assert SCHEMAS.template(1, 98) is SCHEMAS.template(1, 99) is None


def test_a_new_template_replaces_every_book_message_for_a_while():
    simulation, _ = run("new_template=100-150")
    within = {m.template_id for p in simulation.truth.packets[99:149] for m in messages(p.payload)}
    assert within >= {98, 48} and not within & {46, 47}
    unknown = [packet.seq for packet in simulation.truth.packets if packet.unknown]
    assert unknown and 100 <= min(unknown) <= max(unknown) <= 151


@pytest.mark.parametrize("profile", ["futures", "brokertec", "ebs"])
def test_padding_changes_the_version_and_the_lengths_but_no_field(profile):
    usual, padded = run(profile=profile)[1], run("padding", profile=profile)[1]
    assert max(len(each.payload) for each in padded) <= 1400
    old, new = sent(usual)[0], sent(padded)[0]
    assert (old.version, new.version, new.fields) == (13, 14, old.fields)
    assert padded[0].payload.count(b"\xa5" * 8) > 3
    for feed in Feed.INCREMENTAL_A, Feed.SNAPSHOT_A, Feed.DEFINITION_A:
        assert 14 in {message.version for message in sent(padded, feed)}


@pytest.mark.parametrize(("fault", "sign"), [("clock_back", -1), ("clock_forward", 1)])
def test_a_clock_step_moves_every_later_arrival_and_nothing_else(fault, sign, tmp_path):
    usual, stepped = run()[1], run(fault)[1]
    errors = [each.ts_recv - decode_packet(SCHEMAS, each.payload).sending_time for each in stepped]
    steps = [round((b - a) / 10**9) for a, b in pairwise(errors)]
    assert [step for step in steps if step] == [600 * sign]
    assert templates(stepped)[:200] == templates(usual)[:200]

    faults = Faults.parse([fault])
    with pytest.raises(InputError, match="cannot step its receiver's clock"):
        Server(Simulation(faults=faults))
    with pytest.raises(InputError, match="one channel alone"):
        write_capture(tmp_path / "a.pcap", Simulation(faults=faults), Simulation(channel=340))


def fold_to_the_first_mistake(simulation):
    """The fold before that event, and the event."""
    fold = Fold()
    for event in simulation.truth.events:
        if event.mistakes:
            return fold, event
        fold.apply_event(event)
    raise AssertionError("no mistake was made")


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("fault", "message"),
    [("misplaced_news", "out of price order"), ("misplaced_deletes", "names another price")],
)
def test_a_misplaced_level_shows_in_its_own_event(fault, message, seed):
    fold, event = fold_to_the_first_mistake(run(f"{fault}=0.1", seed=seed)[0])
    with pytest.raises(AssertionError, match=message):
        fold.apply_event(event)


@pytest.mark.parametrize("seed", range(5))
def test_a_missing_order_delete_leaves_an_order_that_the_levels_do_not_hold(seed):
    fold, event = fold_to_the_first_mistake(run("missing_order_deletes=0.1", seed=seed)[0])
    fold.apply_event(event)
    security_id, part = event.mistakes[0]
    book, true = fold.book(security_id), event.books[security_id]
    assert (part, book.bids, book.asks) == ("orders", true.bids, true.asks)
    assert {*book.bid_orders, *book.ask_orders} > {*true.bid_orders, *true.ask_orders}


@pytest.mark.parametrize("fault", ["loop_loss=0.3", "flawed_loops"])
@pytest.mark.parametrize("feed", LOOP_FEEDS)
def test_loss_on_the_loops_outlasts_the_faults_and_differs_between_a_and_b(fault, feed):
    simulation, datagrams = run(fault, settle_loops=8)
    late = [loops(simulation, datagrams, each)[-8:] for each in (feed, Feed(feed + 1))]
    a, b = ([[packet.seq for packet in loop] for loop in side] for side in late)
    assert a != b
    assert any(numbers != list(range(1, len(numbers) + 1)) for numbers in a)
    assert not any(packet.lost for packet in simulation.truth.packets)


def test_no_flawed_loop_is_whole_but_any_two_in_a_row_are():
    simulation, datagrams = run("flawed_loops", idle_instruments=20)
    for first, second in pairwise(loops(simulation, datagrams, Feed.DEFINITION_A)):
        assert len(members(first)) == 25
        assert {len({*members(first), *members(second)})} == totals(first) == {26}


def test_idle_instruments_are_defined_and_in_no_snapshot_loop():
    simulation, datagrams = run(idle_instruments=50)
    assert len({m.fields["Symbol"] for m in sent(datagrams) if is_definition(m)}) == 56
    assert len({m.fields["SecurityID"] for m in sent(datagrams, Feed.SNAPSHOT_A)}) <= 5
    assert len(simulation.books()) == 56


@pytest.mark.parametrize(("faults", "stable"), [((), False), (("stable_loops",), True)])
def test_stable_loops_keep_their_order(faults, stable):
    orders = {tuple(members(loop)) for loop in loops(*run(*faults), Feed.DEFINITION_A)}
    assert (len(orders) == 1) == stable


@pytest.mark.parametrize("seed", range(3))
def test_a_missed_definition_shares_its_time_with_one_that_arrives(seed):
    simulation, datagrams = run("missed_definitions", seed=seed)
    lost = [m for p in simulation.truth.packets if p.lost for m in messages(p.payload)]
    arrived = [message for message in sent(datagrams) if is_definition(message)]
    newest = max(message.fields["LastUpdateTime"] for message in arrived)
    assert {message.fields["LastUpdateTime"] for message in lost} == {newest}
    assert len(lost) + len(arrived) == len(simulation.books()) == 11


def test_a_new_week_starts_over_on_sunday_with_other_instruments():
    simulation, datagrams = run("new_week")
    weeks, dates = defaultdict(set), defaultdict(set)
    for packet in simulation.truth.packets:
        for message in messages(packet.payload):
            if is_definition(message):
                assert message.fields["SecurityUpdateAction"] == "A"
                weeks[packet.epoch].add(message.fields["SecurityID"])
            elif message.template_id == 30:
                dates[packet.epoch].add(message.fields["TradeDate"])
    assert len(weeks[0] - weeks[1]) == len(weeks[1] - weeks[0]) == 2
    assert weeks[1] == set(simulation.books())
    assert weeks[1] == set(members(loops(simulation, datagrams, Feed.DEFINITION_A)[-1]))
    first = next(packet for packet in simulation.truth.packets if packet.epoch)
    assert first.seq == 1
    assert f"{datetime.fromtimestamp(first.ts_send // 10**9, UTC):%A %H:%M}" == "Sunday 22:00"
    assert min(dates[1]) > max(dates[0])
    with pytest.raises(InputError, match="silent until Sunday"):
        Server(simulation)


def test_an_expired_instrument_stays_in_the_snapshot_loop_alone():
    simulation, datagrams = run("expiry")
    (expired,) = [
        m.fields["SecurityID"]
        for m in sent(datagrams)
        if m.fields.get("SecurityUpdateAction") == "D"
    ]
    assert expired in members(loops(simulation, datagrams, Feed.SNAPSHOT_A)[-1])
    definitions = loops(simulation, datagrams, Feed.DEFINITION_A)
    assert expired not in members(definitions[-1])
    assert totals(definitions[0]) == totals(definitions[-1]) == {6}


def test_a_turnover_can_put_more_instruments_in_a_loop_than_its_one_total_says():
    excess = Counter()
    for seed in range(8):
        for loop in loops(*run("turnover", seed=seed), Feed.SNAPSHOT_A):
            if len(totals(loop)) == 1:
                excess[len(members(loop)) - min(totals(loop))] += 1
    assert set(excess) == {0, 1}


def test_depth_changes_go_both_ways_and_a_reused_id_has_another_symbol():
    simulation, _ = run(*(f"depth_change={packet}" for packet in range(40, 300, 20)), "reused_id")
    history = defaultdict(list)
    for event in simulation.truth.events:
        for definition in event.definitions:
            history[definition.security_id].append(definition)
    changes = [pair for each in history.values() for pair in pairwise(each)]
    assert {a.depth < b.depth for a, b in changes if a.depth != b.depth} == {True, False}
    assert sum(a.symbol != b.symbol for a, b in changes) == 1


def test_a_book_reset_is_an_entry_of_type_j():
    entries = [e for m in sent(run("book_reset")[1]) for e in m.fields.get("NoMDEntries", ())]
    assert sum(entry["MDEntryType"] == "J" for entry in entries) == 1


def test_a_book_is_crossed_for_one_event_after_a_pre_open():
    events = run("crossed_book")[0].truth.events
    (before,) = [
        before
        for before, event in pairwise(events)
        for book in event.books.values()
        if book.bids and book.asks and book.bids[0].price > book.asks[0].price
    ]
    assert messages(bytes(12) + before.messages[0])[0].fields["SecurityTradingStatus"] == 21


def test_high_numbers_cross_the_largest_signed_integer():
    simulation, datagrams = run("high_numbers")
    numbers = [packet.seq for packet in simulation.truth.packets]
    assert numbers[0] < 2**31 < numbers[-1]
    entries = [e for m in sent(datagrams) if m.template_id == 46 for e in m.fields["NoMDEntries"]]
    assert entries[0]["RptSeq"] < 2**31 < max(entry["RptSeq"] for entry in entries)
