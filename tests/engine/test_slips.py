"""A stage that misuses what it is handed gets an error, and leaves no wrong book live."""

from contextlib import suppress

import pytest

import pitfeed
from pitfeed import Feed, PitfeedError
from pitfeed_recovery import NaturalRefresh
from tests.engine.channel import A, Channel
from tests.engine.messages import BID, HEARTBEAT, NEW, book, definition, level, snapshot


def bid(price, rpt, place=1):
    return level(1, NEW, BID, place, price, 1, rpt=rpt)


def started(strategy=None, **stages):
    channel = Channel(strategy, **stages)
    channel.send(definition(1), book(bid(30, rpt=1)))
    assert channel.state(1) == "live"
    return channel


class Keeper(pitfeed.Decoder):
    def decode(self, packet, entries):
        self.packet, self.entries = packet.copy(), entries
        return super().decode(packet, entries)


def test_entries_cannot_be_changed_between_the_decoder_and_the_books():
    class Meddler(NaturalRefresh):
        def on_gap(self, first_seq, last_seq):
            with pytest.raises(ValueError, match="only in the call"):
                decoder.entries.clear()
            with pytest.raises(ValueError, match="only in the call"):
                pitfeed.Decoder().decode(decoder.packet, decoder.entries)

    decoder = Keeper()
    channel = started(Meddler(), decoder=decoder)
    channel.send_after_gap(book(bid(31, rpt=2)))
    assert (channel.count("gaps"), channel.bids(1)) == (1, [(31, 1), (30, 1)])


def test_packets_that_are_cleared_under_the_engine_stop_it():
    class Clearer(NaturalRefresh):
        def on_first_packet(self, seq):
            packets.clear()

    channel, packets = Channel(Clearer()), pitfeed.Packets()
    for _ in range(2):
        packets.append(A, channel.packet(definition(1)), channel.now)
    with pytest.raises(PitfeedError, match="packets were changed"):
        channel.engine.process(packets)


def test_an_arbiter_cannot_hide_an_error_that_left_a_packet_half_applied():
    class Forgiving(pitfeed.Arbiter):
        def offer(self, packet, stream):
            with suppress(Exception):
                super().offer(packet, stream)

    class Failing(pitfeed.BookBuilder):
        def apply(self, entries):
            if any(fields.get("rpt_seq") == 2 for _, _, fields in entries):
                raise RuntimeError
            super().apply(entries)

    channel = started(arbiter=Forgiving(), book_builder=Failing())
    channel.send(book(bid(31, rpt=2)))
    assert channel.state(1) == "stale"
    assert "halfway" in channel.health("gap")[0].detail


def test_the_arbiter_takes_only_incremental_packets():
    class Confused(pitfeed.Arbiter):
        def offer(self, packet, stream):
            self.stream = stream
            super().offer(packet, stream)

    arbiter, decoder = Confused(), Keeper()
    channel = started(arbiter=arbiter, decoder=decoder)
    channel.send_after_gap(HEARTBEAT)
    channel.loop(Feed.SNAPSHOT_A, snapshot(1, 3, [(30, 1)], rpt=1))
    with pytest.raises(ValueError, match="no incremental packets"):
        arbiter.offer(decoder.packet, arbiter.stream)
    with pytest.raises(TypeError):
        arbiter.offer(None, arbiter.stream)


def test_a_timer_that_never_moves_on_is_an_error_and_not_a_hang():
    class Stuck(pitfeed.Arbiter):
        def expire(self, now, stream):
            self.deadline = now

    with pytest.raises(PitfeedError, match="never moves on"):
        started(arbiter=Stuck())
