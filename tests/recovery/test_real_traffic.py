"""What real channels and real captures do, and the simulator does not."""

import pytest

from pitfeed import Feed
from pitfeed.sbe import encode_packet
from pitfeed_recovery import InstrumentSequencing, NaturalRefresh, SnapshotQueueing
from tests.engine.channel import A, B, Channel
from tests.engine.messages import (
    BID,
    HEARTBEAT,
    NEW,
    P,
    book,
    definition,
    level,
    order,
    order_book,
    order_snapshot,
    refresh,
    resting,
    snapshot,
    trade,
    trades,
)
from tests.recovery.test_market_recovery import DEFINITIONS, ORDERS, PRICES, damaged, resize

SECOND = 10**9
DAY_MS = 86_400_000


class TestSnapshotsAlone:
    def loop(self, channel, number):
        high = [{"MDEntryType": "7", "MDEntryPx": 40 + number}]
        prices = snapshot(1, 100 + number, [(30, number)], rpt=number, values=high)
        channel.loop(PRICES, prices, seq=1)
        channel.loop(ORDERS, order_snapshot(1, 100 + number, resting(BID, number, 30, 1)), seq=1)

    def run(self, **options):
        channel = Channel(**options)
        channel.loop(DEFINITIONS, definition(1, TotNumReports=1))
        for number in (1, 2, 3, 3):
            channel.wait(20_000)
            self.loop(channel, number)
        return channel

    def test_a_capture_gives_every_loops_books_and_statistics(self):
        channel = self.run(live=False)
        assert (channel.state(1), channel.bids(1)) == ("live", [(30, 3)])
        assert (channel.order_states[1], list(channel.orders[1])) == ("live", [3])
        assert [each.price // P for each in channel.of("statistic")] == [41, 42, 43]
        assert (channel.health("silence"), channel.count("snapshots_dropped")) == ([], 0)

    def test_a_live_channel_has_lost_its_incremental_feed(self):
        channel = self.run()
        assert (channel.state(1), len(channel.health("silence"))) == ("stale", 1)


@pytest.mark.parametrize("step_ms", [50, 3_600_000])
class TestTheClockStepsBack:
    @pytest.fixture
    def channel(self, step_ms):
        channel = Channel.defining(1)
        channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
        channel.clock_error = -step_ms * 10**6
        return channel

    def test_b_still_fills_a_hole_in_a(self, channel):
        channel.send(HEARTBEAT)
        first, second = (channel.packet(trades(trade(1, 30, 1, 0, rpt=rpt))) for rpt in (2, 3))
        channel.receive(second, A, B)
        channel.wait(1)
        channel.receive(first, B)
        assert (len(channel.of("trade")), channel.count("gaps")) == (2, 0)

    def test_silence_is_still_noticed(self, channel):
        channel.send(HEARTBEAT)
        channel.wait(36_000)
        assert channel.state(1) == "stale"

    def test_a_strategy_is_still_woken(self, step_ms):
        class Sleeper(NaturalRefresh):
            def on_start(self):
                self.feeds.wake_at = self.feeds.now + 5 * 10**9

            def on_timer(self):
                self.feeds.report("woken", "")

        channel = Channel(Sleeper())
        channel.wait(0)
        channel.clock_error = -step_ms * 10**6
        for _ in range(13):
            channel.wait(500)
        (woken,) = channel.health("woken")
        assert 0 <= channel.now + channel.clock_error - woken.ts_recv <= 15 * 10**8

    def test_an_earlier_hole_is_still_given_up(self, channel):
        error, channel.clock_error = channel.clock_error, 0
        channel.lose()
        channel.send(HEARTBEAT)
        channel.clock_error = error
        channel.send(HEARTBEAT)
        channel.wait(1100)
        assert channel.state(1) == "stale"


def test_a_recorder_that_doubles_every_packet_does_not_stop_recovery():
    channel = damaged(NaturalRefresh(), 1)
    channel.send(definition(2, time=2))
    loops = {
        PRICES: [snapshot(each, 4, [(30, 2)], rpt=5, total=3) for each in (1, 3, 4)],
        ORDERS: [
            order_snapshot(1, 4, resting(BID, n, 30, 1), chunk=n, chunks=3) for n in (1, 2, 3)
        ],
    }
    for feed, messages in loops.items():
        for seq, message in enumerate(messages, 1):
            channel.receive(encode_packet(seq, channel.now, [message]), feed, feed)
    assert (channel.order_states[1], list(channel.orders[1])) == ("live", [1, 2, 3])
    assert (channel.state(2), PRICES in channel.joined) == ("live", False)


class TestEveryLoopOutlastsTheQueue:
    """Instrument 1 is busy, 2 has only limits, and 3 gets its first order during recovery."""

    @pytest.fixture
    def channel(self):
        channel = Channel(SnapshotQueueing(SnapshotQueueing.Options(queue_entries=16)))
        channel.send_after_gap(*map(definition, (1, 2, 3)), lost=3)
        channel.loop(PRICES, snapshot(4, 4, total=2))
        channel.send(book(level(3, NEW, BID, 1, 9, 1, rpt=4)))
        channel.send(refresh(50, [{"SecurityID": 2, "RptSeq": 7}]))
        for rpt in range(10, 40):
            channel.send(resize(rpt, rpt))
        channel.loop(PRICES, snapshot(1, channel.seq, [(30, 39)], rpt=39, total=2))
        return channel

    def test_an_absent_instrument_with_no_book_entry_is_empty(self, channel):
        assert (channel.state(2), channel.bids(2)) == ("live", [])

    def test_one_whose_entry_was_pushed_out_waits_for_its_snapshot(self, channel):
        assert (3, "outright") not in channel.books
        loop = snapshot(3, channel.seq, [(9, 1)], rpt=4, total=1)
        channel.loop(PRICES, loop, seq=1)
        assert (channel.bids(3), PRICES in channel.joined) == ([(9, 1)], False)


def test_a_snapshot_from_an_earlier_week_is_not_kept_until_its_number_comes_round():
    channel = Channel()
    channel.loop(ORDERS, order_snapshot(1, 6, resting(BID, 7, 30, 1)))
    channel.wait(3 * DAY_MS)
    channel.send_after_gap(HEARTBEAT, lost=3)
    for _ in range(3):
        channel.send(HEARTBEAT)
    assert channel.order_states[1] == "stale"


def test_nor_is_one_from_before_a_renumbering_that_came_just_before_the_join():
    channel = Channel()
    channel.loop(ORDERS, order_snapshot(1, 6, resting(BID, 7, 30, 1)))
    channel.send_after_gap(HEARTBEAT, lost=3)
    for _ in range(3):
        channel.send(HEARTBEAT)
    assert channel.order_states[1] == "stale"


def test_rpt_seq_proves_nothing_across_a_weekend():
    channel = Channel.defining(1, strategy=InstrumentSequencing())
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    channel.wait(3 * DAY_MS)
    channel.send_after_gap(book(level(1, NEW, BID, 1, 31, 1, rpt=2)), lost=1000)
    channel.wait(200)
    assert channel.state(1) == "stale"


def test_after_a_late_join_not_even_rpt_seq_1_proves_a_book():
    channel = Channel(feeds=(A, B))
    channel.send_after_gap(definition(1), lost=3)
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    assert channel.state(1) == "provisional"


def test_an_instrument_too_new_for_the_definition_loop_is_not_deleted():
    channel = damaged(NaturalRefresh(), 1)
    channel.loop(PRICES, snapshot(1, 4, [(30, 2)], rpt=5, LastUpdateTime=9))
    channel.send(definition(2, time=channel.now))
    channel.loop(DEFINITIONS, definition(1, TotNumReports=1))
    assert [each.action for each in channel.of("instrument")] == ["add", "add"]
    assert Feed.DEFINITION_A not in channel.joined


class TestALoopOfHeartbeatsIsNotTakenAsEmpty:
    @pytest.fixture
    def channel(self):
        channel = Channel(SnapshotQueueing())
        channel.send_after_gap(definition(1), definition(2), lost=3)
        return channel

    def test_once_the_other_loop_shows_levels(self, channel):
        channel.loop(ORDERS, HEARTBEAT)
        channel.loop(PRICES, snapshot(1, 4, [(30, 3)], rpt=9))
        channel.wait(30_000)
        channel.loop(ORDERS, HEARTBEAT)
        channel.send(order_book(order(1, NEW, BID, 3, 20, 1)))
        assert channel.order_states.get(1) != "live"

    def test_once_a_level_is_queued(self, channel):
        channel.send(resize(5, rpt=9))
        for _ in range(2):
            channel.loop(PRICES, HEARTBEAT)
            channel.wait(30_000)
            channel.send(HEARTBEAT)
        assert channel.engine.book_states()["live"] == 0


@pytest.mark.parametrize(("last_seq", "wait_ms", "checked"), [(3, 1, 0), (3, 1000, 1), (4, 1, 1)])
def test_a_fast_loop_does_not_confirm_its_own_cut_in_mid_event(last_seq, wait_ms, checked):
    channel = damaged(NaturalRefresh(), 1)
    channel.loop(ORDERS, order_snapshot(1, 3, resting(BID, 7, 30, 1)), seq=1)
    channel.wait(wait_ms)
    channel.loop(ORDERS, order_snapshot(1, last_seq, resting(BID, 7, 30, 1)), seq=1)
    assert (ORDERS not in channel.joined) == checked


def test_a_run_that_starts_at_a_mid_week_packet_1_fetches_its_definitions():
    channel = Channel()
    channel.send(definition(2, time=9), book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    assert (channel.state(1), channel.joined) == ("provisional", {PRICES, DEFINITIONS})
    channel.loop(DEFINITIONS, *(definition(each, TotNumReports=2) for each in (1, 2)))
    channel.loop(PRICES, snapshot(1, 1, [(30, 1)], rpt=1, HighLimitPrice=50 * P))
    assert (channel.state(1), channel.joined) == ("live", set())
    assert channel.of("limits")[0].high == 50 * P


def test_an_entry_below_the_defined_depth_voids_it_until_the_next_definition():
    channel = Channel.defining(1, depth=1, feeds=(A, B))
    channel.send(book(level(1, NEW, BID, 1, 30, 1), level(1, NEW, BID, 2, 29, 1)))
    channel.send(book(level(1, NEW, BID, 1, 31, 1), level(1, NEW, "1", 1, 40, 1)))
    assert (channel.state(1), channel.bids(1)[:2]) == ("provisional", [(31, 1), (30, 1)])


def test_damaged_arrival_times_do_not_stop_the_timers():
    channel = Channel.defining(1)
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    for error in [3 * 10**18, 0, 8 * 10**18, 0] * 3:
        channel.clock_error = error
        channel.send(HEARTBEAT)
        channel.wait(1100)
        channel.send(HEARTBEAT)
    assert channel.state(1) == "live"
    channel.wait(36_000)
    assert channel.state(1) == "stale"
