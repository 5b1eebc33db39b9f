import pytest

from pitfeed import Feed, Level, SessionStarted
from tests.engine.channel import Channel
from tests.engine.messages import (
    ASK,
    BID,
    CHANGE,
    DELETE,
    DELETE_FROM,
    DELETE_THRU,
    HEARTBEAT,
    IMPLIED_BID,
    MORE,
    NEW,
    OVERLAY,
    RESET,
    P,
    attached,
    book,
    definition,
    level,
    order,
    order_book,
    refresh,
    resting,
    status,
    trade,
    trades,
)
from tests.orders import fold


@pytest.fixture
def channel():
    return Channel.defining(1, 2)


def ladder(*prices, security_id=1):
    return book(*(level(security_id, NEW, BID, row, p, 1) for row, p in enumerate(prices, 1)))


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (level(1, NEW, BID, 2, 25, 7), [(30, 1), (25, 7), (20, 1), (10, 1)]),
        (level(1, CHANGE, BID, 2, 20, 7), [(30, 1), (20, 7), (10, 1)]),
        (level(1, DELETE, BID, 2, 20, 1), [(30, 1), (10, 1)]),
        (level(1, DELETE_THRU, BID, 1), []),
        (level(1, DELETE_FROM, BID, 2), [(10, 1)]),
        (level(1, OVERLAY, BID, 2, 25, 7), [(30, 1), (25, 7), (10, 1)]),
    ],
)
def test_the_six_update_actions(channel, entry, expected):
    channel.send(ladder(30, 20, 10))
    channel.send(book(entry))
    assert (channel.bids(1), channel.state(1)) == (expected, "live")


def test_a_level_pushed_out_does_not_return(channel):
    channel.send(book(*(level(1, NEW, BID, 1, price, 1) for price in range(1, 7))))
    channel.send(book(level(1, DELETE, BID, 1, 6, 1)))
    assert [price for price, _ in channel.bids(1)] == [5, 4, 3, 2]


def test_without_a_definition_a_book_is_provisional(channel):
    (event,) = channel.send(ladder(30, security_id=3))
    assert (event.state, event.symbol) == ("provisional", None)
    channel.send(definition(3))
    assert (channel.state(3), channel.books[3, "outright"].symbol) == ("live", "S3")


def test_a_late_definition_does_not_vouch_for_levels_kept_past_its_depth(channel):
    channel.send(book(*(level(3, NEW, BID, 1, price, 1) for price in range(1, 5))))
    channel.send(book(level(3, DELETE, BID, 1, 4, 1)))
    channel.send(definition(3, depth=3))
    assert channel.state(3) != "live"


def test_implied_levels_stay_apart_and_merge_by_price():
    channel = Channel.defining(1, implied=2)
    channel.send(ladder(30, 20))
    events = channel.send(
        book(level(1, NEW, IMPLIED_BID, 1, 25, 4), level(1, NEW, IMPLIED_BID, 2, 20, 2))
    )
    assert [event.book for event in events] == ["implied", "consolidated"]
    assert channel.bids(1) == [(30, 1), (20, 1)]
    assert events[0].bids[0] == Level(25 * P, 4, None)
    assert channel.bids(1, "consolidated") == [(30, 1), (25, 4), (20, 3)]
    assert {each.orders for each in events[1].bids} == {None}


def test_sizes_are_64_bit(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 2**62), template=64))
    assert channel.bids(1) == [(30, 2**62)]


def test_an_event_over_two_packets_gives_one_book(channel):
    assert not channel.send(book(level(1, NEW, BID, 1, 30, 1), flags=MORE))
    assert not channel.send(book(level(1, NEW, BID, 2, 20, 1), flags=0x04))
    (event,) = channel.send(book())
    assert (len(event.bids), event.seq) == (2, channel.seq)


def test_two_events_in_one_packet_give_two_books(channel):
    events = channel.send(ladder(20), ladder(30))
    assert [len(event.bids) for event in events] == [1, 2]


def test_a_gap_in_mid_event_never_shows_the_half_as_live(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 1), orders=[attached(1, NEW, 7, 1)], flags=MORE))
    events = channel.send_after_gap(HEARTBEAT)
    assert [event.state for event in events if event.type == "book"] == ["stale", "stale"]
    assert not any(each.last and each.state == "live" for each in channel.of("order"))


def test_reference_ids_count_the_entries_of_every_instrument(channel):
    levels = level(2, NEW, BID, 1, 50, 1), level(1, NEW, ASK, 1, 30, 4)
    channel.send(book(*levels, orders=[attached(2, NEW, 7, 4), attached(1, NEW, 8, 1)]))
    assert [(o.order_id, o.side, o.price) for o in channel.orders[1].values()] == [
        (7, "ask", 30 * P)
    ]


def test_one_modify_changes_price_and_size_together(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 4), orders=[attached(1, NEW, 7, 4)]))
    moved = level(1, DELETE, BID, 1, 30, 4), level(1, NEW, BID, 1, 31, 9)
    event, _ = channel.send(book(*moved, orders=[attached(2, CHANGE, 7, 9, priority=99)]))
    assert (event.action, event.price, event.size, event.priority) == ("modify", 31 * P, 9, 99)


def test_trades_and_fills_change_no_book(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 4), orders=[attached(1, NEW, 7, 4)]))
    events = channel.send(trades(trade(1, 30, 4, 2), fills=[(12345, 4), (7, 4)]))
    assert [event.type for event in events] == ["trade"]


def test_a_reset_empties_every_book_and_an_order_id_may_return_elsewhere(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 4, rpt=9), orders=[attached(1, NEW, 7, 4)]))
    channel.send(RESET)
    assert (channel.bids(1), channel.state(1), channel.orders[1]) == ([], "live", {})
    channel.send(
        book(level(1, NEW, BID, 1, 9, 1, rpt=1)),
        book(level(2, NEW, BID, 1, 50, 2, rpt=1), orders=[attached(1, NEW, 7, 2)]),
    )
    assert (list(channel.orders[2]), channel.order_states[2]) == ([7], "live")
    assert (channel.state(1), channel.books[1, "outright"].symbol) == ("live", "S1")


def test_a_security_id_is_modified_deleted_and_reused(channel):
    channel.send(ladder(30, 20, 10))
    channel.send(definition(1, depth=2, action="M", time=2))
    assert channel.bids(1) == [(30, 1), (20, 1)]
    channel.send(definition(1, depth=2, action="D", time=3))
    assert channel.bids(1) == []
    channel.send(definition(1, "OTHER", depth=3, time=4))
    (event,) = channel.send(ladder(3, 2, 1))
    assert (event.symbol, event.state, len(event.bids)) == ("OTHER", "live", 3)
    actions = [each.action for each in channel.of("instrument") if each.security_id == 1]
    assert actions == ["add", "modify", "delete", "add"]


def test_a_full_book_that_is_made_deeper_is_not_vouched_for():
    channel = Channel.defining(1, depth=2)
    channel.send(ladder(30, 20))
    channel.send(definition(1, depth=5, action="M", time=2))
    assert channel.state(1) != "live"


def test_limited_depth_orders_replace_the_whole_book(channel):
    channel.send(refresh(59, [resting(BID, 7, 30, 1), resting(ASK, 8, 31, 1)], SecurityID=1))
    events = channel.send(refresh(59, [resting(BID, 9, 29, 2)], SecurityID=1))
    assert [event.action for event in events] == ["clear", "add"]
    assert list(channel.orders[1]) == [9]


@pytest.mark.parametrize(("inverted", "expected"), [(0, [3, 2, 1, 5, 4]), (1, [2, 1, 3, 4, 5])])
def test_a_restatement_lists_orders_by_price_then_priority(inverted, expected):
    channel = Channel.defining(1, NoInstAttrib=[{"InstAttribValue": inverted << 22}])
    channel.send(
        order_book(
            order(1, NEW, BID, 1, 30, 1, priority=9),
            order(1, NEW, BID, 2, 30, 1, priority=8),
            order(1, NEW, BID, 3, 31, 1, priority=10),
            order(1, NEW, ASK, 4, 41, 1),
            order(1, NEW, ASK, 5, 40, 1),
        )
    )
    restated = [e for e in channel.engine.refresh() if e.type == "order" and e.action == "add"]
    assert [event.order_id for event in restated] == expected


def test_a_hundred_thousand_orders_come_and_go(channel):
    for action in (NEW, DELETE):
        for start in range(1, 100_000, 200):
            ids = [n for n in range(start, start + 200) if action == NEW or n % 1000]
            channel.send(order_book(*(order(1, action, BID, n, 30, 1) for n in ids)))
    orders = {}
    for event in channel.engine.refresh().select(["order"], security_ids=[1]):
        fold(orders, event)
    assert list(orders) == list(range(1000, 100_001, 1000))


@pytest.mark.parametrize(
    ("code", "inverted", "reports"), [(17, 0, 1), (21, 0, 0), (17, 1, 0)], ids=str
)
def test_a_crossed_book_is_reported_only_while_trading(code, inverted, reports):
    channel = Channel.defining(1, NoInstAttrib=[{"InstAttribValue": inverted << 22}])
    channel.send(status(code))
    channel.send(book(level(1, NEW, BID, 1, 31, 1), level(1, NEW, ASK, 1, 30, 1)))
    channel.send(book(level(1, CHANGE, BID, 1, 31, 2)))
    assert (len(channel.health("crossed")), channel.state(1)) == (reports, "live")


@pytest.mark.parametrize(
    "entry",
    [
        level(1, DELETE, BID, 2, 20, 1),
        level(1, CHANGE, BID, 1, 29, 1),
        level(1, NEW, BID, 3, 10, 1),
        level(1, NEW, BID, 0, 31, 1),
        level(1, NEW, BID, 200, 31, 1),
        level(1, NEW, BID, 1, None, 1),
    ],
)
def test_an_update_that_does_not_fit_ends_the_live_state(channel, entry):
    channel.send(ladder(30), ladder(30, security_id=2))
    channel.send(book(entry))
    assert (channel.state(1) != "live", channel.state(2)) == (True, "live")
    assert channel.health("contradiction")[0].security_id == 1


def test_deleting_an_unknown_order_ends_the_live_state(channel):
    channel.send(order_book(order(1, NEW, BID, 7, 30, 1)))
    channel.send(order_book(order(1, DELETE, BID, 8, 30, 1)))
    assert channel.order_states[1] != "live"


def test_a_jump_in_rpt_seq_with_no_gap_ends_the_live_state(channel):
    channel.send(book(level(1, NEW, BID, 1, 30, 1, rpt=1)))
    channel.send(book(level(1, NEW, BID, 1, 31, 1, rpt=3)))
    assert (channel.state(1), channel.count("rpt_seq_breaks")) == ("provisional", 1)


def test_a_reset_right_after_a_damaged_conflated_message_revives_no_book():
    channel = Channel(feeds={Feed.CONFLATED})
    channel.notify(SessionStarted())
    for each in definition(1), ladder(30), ladder(31)[:-1], RESET:
        channel.receive(channel.packet(each), Feed.CONFLATED)
    assert [event.state for event in channel.of("book")] == ["live", "stale"]
