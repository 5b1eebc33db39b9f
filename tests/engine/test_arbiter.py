from random import Random

import pytest

import pitfeed
from pitfeed import Feed, Replay, ReplayEnded
from pitfeed.engine.options import ArbiterOptions
from pitfeed.sbe import encode_packet
from tests.engine.channel import UDP_FEEDS, A, B, Channel
from tests.engine.messages import BID, HEARTBEAT, NEW, book, definition, level, trade, trades


def tick(number):
    return trades(trade(1, 100, 1, 0, trade_id=number))


def trade_ids(channel):
    return [event.trade_id for event in channel.of("trade")]


@pytest.fixture
def channel():
    channel = Channel.defining(1)
    channel.send(book(level(1, NEW, BID, 1, 100, 5, rpt=1)))
    return channel


def test_the_first_copy_wins_and_the_second_is_not_decoded(channel):
    packet = channel.packet(tick(1))
    channel.receive(packet, B)
    channel.receive(packet[:12] + b"nonsense", A)
    assert trade_ids(channel) == [1]
    assert (channel.count("wins_b"), channel.count("malformed")) == (1, 0)


def test_a_malformed_copy_gives_way_to_the_other_feeds(channel):
    packet = channel.packet(tick(1))
    channel.receive(packet[:-3], A)
    channel.receive(packet, B)
    assert trade_ids(channel) == [1]
    assert (channel.count("malformed"), channel.count("gaps")) == (1, 0)


def test_a_packet_malformed_on_both_feeds_is_a_gap(channel):
    channel.receive(channel.packet(tick(1))[:-3], A, B)
    channel.send(HEARTBEAT)
    channel.wait(6)
    assert (channel.count("lost"), channel.state(1)) == (1, "stale")


def test_reordering_on_both_feeds_inside_the_window_is_no_gap(channel):
    first, second = channel.packet(tick(1)), channel.packet(tick(2))
    channel.receive(second, A, B)
    channel.wait(4)
    channel.receive(first, A, B)
    channel.wait(200)
    assert trade_ids(channel) == [1, 2]
    assert (channel.count("gaps"), channel.state(1)) == (0, "live")


def test_a_gap_is_declared_by_the_timer_on_a_quiet_channel(channel):
    channel.lose(3)
    channel.send(tick(1))
    channel.wait(4)
    assert not channel.health("gap")
    channel.wait(2)
    (gap,) = channel.health("gap")
    assert (gap.first_seq, gap.last_seq, gap.count) == (3, 5, 3)
    assert (channel.count("gaps"), channel.count("lost")) == (1, 3)


def test_a_lagging_feed_is_waited_for(channel):
    first, second = channel.packet(tick(1)), channel.packet(tick(2))
    channel.receive(second, A)
    channel.wait(50)
    channel.receive(first, B)
    assert trade_ids(channel) == [1, 2]
    assert channel.count("gaps") == 0


def test_a_dead_feed_delays_a_gap_by_no_more_than_the_lag(channel):
    channel.lose()
    channel.receive(channel.packet(tick(1)), A)
    channel.wait(101)
    assert channel.count("gaps") == 1


def test_only_so_many_early_packets_wait():
    channel = Channel(arbiter=pitfeed.Arbiter(ArbiterOptions(window_packets=3)))
    channel.send(definition(1))
    channel.lose()
    for number in range(3):
        channel.send(tick(number))
    assert not trade_ids(channel)
    channel.send(tick(3))
    assert trade_ids(channel) == [0, 1, 2, 3]


def test_a_packet_that_comes_after_it_was_given_up_is_counted_and_not_applied(channel):
    late = channel.packet(tick(1))
    channel.send(tick(2))
    channel.wait(6)
    channel.receive(late, A)
    assert trade_ids(channel) == [2]
    assert channel.count("late") == 1


def test_the_end_of_the_input_releases_waiting_packets(channel):
    channel.lose()
    channel.send(tick(1))
    channel.follow(channel.engine.finish())
    assert (trade_ids(channel), channel.count("gaps")) == ([1], 1)


@pytest.mark.parametrize("start", [2**31 - 2, 2**32 - 6])
def test_sequence_numbers_above_two_to_the_31_stay_positive(start):
    channel = Channel()
    channel.seq = start
    for number in range(5):
        channel.send(tick(number))
    channel.wait(200)
    assert [event.seq for event in channel.of("trade")] == list(range(start + 1, start + 6))
    assert channel.count("gaps") == 0


@pytest.mark.parametrize("seed", range(20))
def test_any_shuffle_inside_the_window_gives_the_same_order(channel, seed):
    rng = Random(seed)
    packets = [channel.packet(tick(number)) for number in range(30)]
    copies = [(packet, feed) for packet in packets for feed in rng.choice([[A], [B], [A, B, A]])]
    rng.shuffle(copies)
    for packet, feed in copies:
        channel.receive(packet, feed)
    assert trade_ids(channel) == list(range(30))
    assert channel.count("duplicates") == 2 + len(copies) - 30


def test_a_restart_empties_the_books_and_old_copies_are_not_applied(channel):
    straggler = channel.packet(tick(1))
    channel.receive(straggler, A)
    channel.wait(2000)
    channel.seq = 0
    channel.send(HEARTBEAT)
    channel.wait(6)
    channel.receive(straggler, B)
    channel.send(HEARTBEAT)
    channel.wait(200)
    assert len(channel.health("restart")) == 1
    assert (channel.bids(1), channel.state(1)) == ([], "live")
    assert trade_ids(channel) == [1]


def test_a_restart_whose_first_packets_are_lost_leaves_the_books_stale(channel):
    for _ in range(5):
        channel.send(HEARTBEAT)
    channel.wait(2000)
    channel.seq = 2
    third = channel.packet(HEARTBEAT)
    events = channel.receive(third, A) + channel.wait(8) + channel.receive(third, B)
    assert channel.state(1) == "stale", "already while packets 1 and 2 are waited for"
    events += channel.wait(200)
    assert {event.state for event in events if event.type == "book"} == {"stale"}


def test_books_are_stale_while_the_channel_is_silent(channel):
    channel.wait(34_000)
    assert channel.state(1) == "live"
    channel.wait(2_000)
    assert (channel.state(1), len(channel.health("silence"))) == ("stale", 1)
    channel.send(HEARTBEAT)
    assert (channel.state(1), channel.bids(1)) == ("live", [(100, 5)])


def test_no_arbiter_can_hide_a_gap():
    class Careless(pitfeed.Arbiter):
        def offer(self, packet, stream):
            stream.accept(packet)

    channel = Channel(arbiter=Careless())
    channel.receive(channel.packet(definition(1), book(level(1, NEW, BID, 1, 9, 1, rpt=1))), A)
    channel.lose()
    channel.receive(channel.packet(HEARTBEAT), A)
    assert channel.state(1) == "stale"


class TestTcpReplay:
    @pytest.fixture
    def channel(self):
        channel = Channel.defining(1, feeds=UDP_FEEDS | {Feed.REPLAY})
        channel.send(book(level(1, NEW, BID, 1, 100, 5, rpt=1)))
        return channel

    def test_five_separate_gaps_are_all_healed(self, channel):
        for number in range(0, 10, 2):
            lost = channel.packet(tick(number))
            channel.send(tick(number + 1))
            channel.wait(6)
            assert channel.replays[-1] == Replay(channel.seq - 1, channel.seq - 1)
            assert channel.state(1) == "stale"
            channel.receive(lost, Feed.REPLAY)
            channel.notify(ReplayEnded(channel.seq - 1, channel.seq - 1))
            assert channel.state(1) == "live"
        assert trade_ids(channel) == list(range(10))
        assert (channel.count("gaps"), channel.count("replayed")) == (5, 5)
        assert not channel.health("gap") and not channel.joined

    def test_a_partial_reply_falls_back_to_snapshots(self, channel):
        first, _ = channel.packet(tick(1)), channel.packet(tick(2))
        channel.send(tick(3))
        channel.wait(6)
        channel.receive(first, Feed.REPLAY)
        channel.notify(ReplayEnded(3, 4, "the server hung up"))
        assert trade_ids(channel) == [1, 3]
        assert [(gap.first_seq, gap.last_seq) for gap in channel.health("gap")] == [(4, 4)]
        assert (channel.count("gaps"), channel.count("lost")) == (1, 2)
        assert Feed.SNAPSHOT_A in channel.joined

    def test_a_server_that_never_answers_is_given_up(self, channel):
        channel.send_after_gap(tick(1))
        channel.wait(10_000)
        assert (trade_ids(channel), len(channel.replays)) == ([1], 1)

    @pytest.mark.parametrize(("lost", "requests"), [(2000, 1), (2001, 0)])
    def test_a_request_is_for_at_most_2000_packets(self, channel, lost, requests):
        channel.send_after_gap(HEARTBEAT, lost=lost)
        assert len(channel.replays) == requests


def test_conflated_packets_do_not_mix_into_a_udp_channel(channel):
    channel.notify(pitfeed.SessionStarted())
    channel.receive(encode_packet(900, channel.now, [tick(1)]), Feed.CONFLATED)
    channel.send(tick(2))
    assert (trade_ids(channel), channel.count("unwanted"), channel.state(1)) == ([2], 1, "live")
