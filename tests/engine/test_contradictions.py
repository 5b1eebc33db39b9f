"""The feed itself disproves a book."""

import json

import pytest

from pitfeed import Feed
from pitfeed.cli import main
from pitfeed_recovery import InstrumentSequencing, NaturalRefresh
from tests.engine.channel import A, B, Channel
from tests.engine.messages import (
    ASK,
    BID,
    CHANGE,
    DELETE,
    HEARTBEAT,
    IMPLIED_BID,
    MORE,
    NEW,
    OVERLAY,
    attached,
    book,
    definition,
    level,
    order,
    order_book,
    order_snapshot,
    refresh,
    resting,
    snapshot,
    status,
)

INVERTED = {"NoInstAttrib": [{"InstAttribValue": 1 << 22}]}


def holding(*prices, side=BID, strategy=InstrumentSequencing, **fields):
    channel = Channel.defining(1, strategy=strategy(), implied=2, **fields)
    channel.send(book(*(level(1, NEW, side, row, p, 1) for row, p in enumerate(prices, 1))))
    assert channel.count("contradictions") == 0
    return channel


def is_disproved(channel):
    return (channel.state(1), channel.count("contradictions")) == ("stale", 1)


@pytest.mark.parametrize(
    ("row", "price"), [(1, 29), (1, 30), (2, 31), (2, 30), (2, 20), (2, 19), (3, 21)]
)
def test_a_new_out_of_price_order(row, price):
    channel = holding(30, 20)
    channel.send(book(level(1, NEW, BID, row, price, 1)))
    assert is_disproved(channel)


@pytest.mark.parametrize(
    ("side", "prices", "fields"),
    [(ASK, (20, 30), {}), (BID, (20, 30), INVERTED), (ASK, (30, 20), INVERTED)],
)
def test_offers_rise_and_an_inverted_book_runs_the_other_way(side, prices, fields):
    channel = holding(*prices, side=side, **fields)
    channel.send(book(level(1, NEW, side, 1, 25, 1)))
    assert is_disproved(channel)


def test_in_the_implied_book_too():
    channel = holding(30, side=IMPLIED_BID)
    channel.send(book(level(1, NEW, IMPLIED_BID, 2, 31, 1)))
    assert channel.books[1, "implied"].state == "stale"


def test_a_delete_that_names_another_price():
    channel = holding(30, 20)
    channel.send(book(level(1, DELETE, BID, 1, 20, 1)))
    assert is_disproved(channel)


def test_overlays_need_be_in_order_only_when_their_event_ends():
    channel = holding(30, 20)
    channel.send(book(level(1, OVERLAY, BID, 1, 20, 1), level(1, OVERLAY, BID, 2, 10, 1)))
    assert (channel.state(1), channel.bids(1)) == ("live", [(20, 1), (10, 1)])
    channel.send(book(level(1, OVERLAY, BID, 1, 5, 1)))
    assert is_disproved(channel)


def test_and_so_need_the_levels_that_are_added_between_them():
    channel = holding(30, 29)
    moves = (OVERLAY, 1, 28), (NEW, 2, 27), (OVERLAY, 3, 26)
    channel.send(book(*(level(1, action, BID, row, price, 1) for action, row, price in moves)))
    assert (channel.state(1), channel.bids(1)) == ("live", [(28, 1), (27, 1), (26, 1)])


def test_a_rebuilt_side_is_checked_across_its_unknown_levels():
    channel = holding(30, strategy=NaturalRefresh)
    channel.send_after_gap(book(level(1, CHANGE, BID, 1, 30, 2, rpt=7)))
    channel.send(book(level(1, CHANGE, BID, 4, 31, 2, rpt=8)))
    assert channel.count("contradictions") == 1
    assert channel.bids(1) == [None] * 5


def test_levels_out_of_order_do_not_turn_live_with_their_definition():
    channel = Channel(InstrumentSequencing())
    channel.send(book(level(1, NEW, BID, 1, 20, 1), level(1, NEW, BID, 2, 30, 1)))
    channel.send(definition(1))
    assert channel.state(1) == "stale"


def test_nor_is_a_snapshot_out_of_order_taken():
    channel = holding(30)
    channel.send_after_gap(HEARTBEAT)
    channel.loop(Feed.SNAPSHOT_A, snapshot(1, 4, [(20, 1), (30, 1)]))
    assert channel.state(1) == "stale"


@pytest.mark.parametrize(
    "entry",
    [order(1, DELETE, BID, 7, 31, 1), order(1, DELETE, ASK, 7, 30, 1), order(1, 1, ASK, 7, 30, 1)],
    ids=["deleted at another price", "deleted from the other side", "moved to the other side"],
)
def test_an_order_that_is_not_where_it_was(entry):
    channel = holding(30)
    channel.send(order_book(order(1, NEW, BID, 7, 30, 1)))
    channel.send(order_book(entry))
    assert (channel.order_states[1], channel.count("contradictions")) == ("stale", 1)


def test_a_rebuild_does_not_start_from_the_entry_that_was_refused():
    channel = holding(30, 20, strategy=NaturalRefresh)
    channel.send(book(level(1, NEW, BID, 1, 10, 1)))
    assert (channel.state(1), set(channel.bids(1))) == ("provisional", {None})


class TestAudit:
    def audited(self, depth=2):
        """Orders 1 and 2 at 30, 3 at 29, and 4 at 28, which is below the depth."""
        strategy = InstrumentSequencing(InstrumentSequencing.Options(audit=True))
        channel = Channel.defining(1, strategy=strategy, depth=depth, feeds=(A, B))
        levels = level(1, NEW, BID, 1, 30, 2, orders=2), level(1, NEW, BID, 2, 29, 1)
        orders = [attached(1, NEW, 1, 1), attached(1, NEW, 2, 1), attached(2, NEW, 3, 1)]
        channel.send(order_book(order(1, NEW, BID, 4, 28, 1), flags=MORE))
        channel.send(book(*levels, orders=orders))
        assert (channel.order_states[1], channel.health("mismatch")) == ("live", [])
        return channel

    @pytest.mark.parametrize(
        ("message", "place"),
        [
            (book(level(1, CHANGE, BID, 1, 30, 1)), "bid level 1"),
            (book(level(1, CHANGE, BID, 1, 30, 2, orders=1)), "bid level 1"),
            (book(level(1, DELETE, BID, 2, 29, 1)), "bid level 2"),
            (book(level(1, NEW, ASK, 1, 40, 1)), "ask level 1"),
            (order_book(order(1, DELETE, BID, 3, 29, 1)), "bid level 2"),
            (order_book(order(1, CHANGE, BID, 3, 29, 5)), "bid level 2"),
            (order_book(order(1, NEW, ASK, 9, 29, 1)), "crossed, and do not add up to ask level 1"),
        ],
    )
    def test_orders_that_do_not_add_up_are_never_published_live(self, message, place):
        channel = self.audited()
        events = channel.send(message)
        assert {event.state for event in events if event.type == "order"} == {"stale"}
        assert channel.health("mismatch")[0].detail.endswith(place)
        assert (channel.state(1), channel.count("orders_mismatched")) == ("live", 1)

    def test_orders_are_held_against_the_levels_when_they_catch_up_from_a_snapshot(self):
        strategy = InstrumentSequencing(InstrumentSequencing.Options(audit=True))
        channel = Channel.defining(1, strategy=strategy)
        channel.send(book(level(1, NEW, BID, 1, 30, 1), orders=[attached(1, NEW, 7, 1)]))
        channel.send(book(level(1, DELETE, BID, 1, 30, 1)))
        channel.loop(Feed.ORDER_SNAPSHOT_A, order_snapshot(1, 2, resting(BID, 7, 30, 1)))
        assert (channel.order_states[1], channel.count("orders_mismatched")) == ("stale", 2)

    def test_it_is_off_unless_asked_for(self):
        channel = holding(30)
        channel.send(order_book(order(1, NEW, BID, 7, 31, 1)))
        assert channel.order_states[1] == "live"

    def test_orders_that_cross_are_reported_even_with_no_live_levels(self):
        channel = self.audited()
        channel.send(status(17, 1), book(level(1, DELETE, BID, 1, 99, 1)))
        channel.send(order_book(order(1, NEW, ASK, 9, 29, 1)))
        assert [each.detail for each in channel.health("crossed")] == [
            "the orders are crossed while trading"
        ]

    @pytest.mark.parametrize(("size", "state"), [(12, "live"), (9, "stale")])
    def test_the_best_ten_orders_may_end_inside_a_level(self, size, state):
        strategy = InstrumentSequencing(InstrumentSequencing.Options(audit=True))
        channel = Channel.defining(1, strategy=strategy, feeds=(A, B))
        top = refresh(59, [resting(BID, n, 30, 1) for n in range(1, 11)], MORE, SecurityID=1)
        levels = level(1, NEW, BID, 1, 30, size, orders=size), level(1, NEW, BID, 2, 29, 1)
        channel.send(top, book(*levels))
        assert channel.order_states[1] == state


def test_inspect_finds_a_missing_order_delete(cme, capsys):
    main(["inspect", str(cme.parent / "cases/missing-order-delete.pcap"), "--json"])
    report = json.loads(capsys.readouterr().out)
    (channel,) = report["channels"].values()
    assert report["verdict"] == "faulty"
    assert [each["kind"] for each in channel["books"]["incidents"]] == ["mismatch"]
