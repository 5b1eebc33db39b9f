"""What sets the three strategies apart."""

import pytest

from pitfeed import Feed
from pitfeed_recovery import InstrumentSequencing, NaturalRefresh, SnapshotQueueing
from tests.engine.channel import A, B, Channel
from tests.engine.messages import (
    ASK,
    BID,
    CHANGE,
    DELETE,
    HEARTBEAT,
    NEW,
    attached,
    book,
    level,
    snapshot,
)


def after_a_gap(strategy, **fields):
    """Instrument 1 lost nothing, and instrument 2 an entry."""
    channel = Channel.defining(1, 2, strategy=strategy(), depth=2, **fields)
    for security_id in (1, 2):
        entry = level(security_id, NEW, BID, 1, 30, 1, rpt=1)
        channel.send(book(entry, orders=[attached(1, NEW, security_id, 1)]))
    channel.send_after_gap(HEARTBEAT)
    assert channel.state(1) == channel.state(2) == "stale"
    channel.send(book(level(1, NEW, BID, 1, 31, 1, rpt=2), level(2, NEW, BID, 1, 32, 1, rpt=3)))
    return channel


@pytest.mark.parametrize(
    ("strategy", "states"),
    [
        (SnapshotQueueing, ("stale", "stale")),
        (InstrumentSequencing, ("live", "stale")),
        (NaturalRefresh, ("live", "provisional")),
    ],
)
def test_states_before_and_after_the_snapshots(strategy, states):
    channel = after_a_gap(strategy)
    assert (channel.state(1), channel.state(2)) == states
    assert set(channel.order_states.values()) == {"stale"}, "RptSeq says nothing of orders"
    channel.loop(
        Feed.SNAPSHOT_A,
        snapshot(1, 5, [(30, 1)], rpt=1, total=2),
        snapshot(2, 5, [(31, 4), (30, 1)], rpt=2, total=2),
    )
    assert (channel.state(1), channel.bids(1)) == ("live", [(31, 1), (30, 1)])
    assert (channel.state(2), channel.bids(2)) == ("live", [(32, 1), (31, 4)])


def test_natural_refresh_is_live_once_no_level_is_unknown():
    channel = after_a_gap(NaturalRefresh, feeds=(A, B))
    assert channel.bids(2) == [(32, 1), None]
    channel.send(book(level(2, CHANGE, BID, 2, 31, 4, rpt=4), level(2, NEW, ASK, 1, 40, 1, rpt=5)))
    assert channel.state(2) == "provisional"
    channel.send(book(level(2, DELETE, ASK, 2, 41, 1, rpt=6)))
    assert (channel.state(2), channel.bids(2)) == ("live", [(32, 1), (31, 4)])


def test_a_capture_that_starts_in_mid_week_claims_no_more_than_is_known():
    channel = Channel(feeds=(A, B))
    channel.send_after_gap(
        book(level(1, CHANGE, BID, 3, 28, 1, rpt=70), orders=[attached(1, CHANGE, 7, 1)]), lost=500
    )
    assert (channel.state(1), channel.bids(1)) == ("provisional", [None, None, (28, 1)])
    assert (channel.order_states[1], list(channel.orders[1])) == ("provisional", [7])


def test_rpt_seq_proves_nothing_once_it_shows_that_the_gap_hid_a_reset():
    channel = Channel.defining(1, 2, strategy=InstrumentSequencing())
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1), level(2, NEW, BID, 1, 30, 1, rpt=50)))
    channel.send_after_gap(book(level(2, NEW, BID, 1, 9, 1, rpt=2)))
    channel.send(book(level(1, NEW, BID, 1, 31, 1, rpt=2)))
    assert channel.state(1) == channel.state(2) == "stale"


def test_a_gap_in_one_channel_leaves_another_alone():
    other = Channel.defining(1)
    other.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    after_a_gap(SnapshotQueueing)
    other.send(book(level(1, NEW, BID, 1, 31, 1, rpt=2)))
    assert (other.state(1), other.joined) == ("live", set())
