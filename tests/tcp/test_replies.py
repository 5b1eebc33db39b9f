"""When a reply is over, and what that means for idle books and for instruments that are gone."""

import pytest

from pitfeed import Delisted, SnapshotsEnded
from pitfeed.simulator.gateway_replies import Behaviour
from pitfeed_transport_tcp.client import SECOND
from tests.tcp.harness import EVERYTHING, scope
from tests.tcp.trader import Trader

FIRST = 31_000_001
MARKS = "last", "every", "none"


def trader_with(*wanted, profile="ebs", entitled=None, **behaviour):
    behaviour = Behaviour(**behaviour)
    trader = Trader(*wanted, profile=profile, plain=True, entitled=entitled, behaviour=behaviour)
    trader.pump()
    return trader


def idle(trader):
    found = set(trader.ids()) - trader.active()
    assert found
    return found


def next_session(trader, *expired):
    trader.cut()
    trader.gateway.expired.update(expired)
    trader.wait(0.5)


def unknown_template(trader):
    heartbeat = trader.market.layouts.heartbeat
    return heartbeat[:4] + b"\xff\x00" + heartbeat[6:]


def test_the_mark_on_the_last_ebs_snapshot_makes_idle_books_live_at_once():
    trader = trader_with()
    assert trader.live() == set(trader.ids()) > idle(trader)
    trader.busy(20)
    assert trader.client.counters["tcp_requests"] == 3


def test_marks_end_a_run_of_snapshots_alone_at_once():
    trader = trader_with(scope(), scope("ES"))
    assert trader.client.replies_ended
    shown = {e.security_id for e in trader.events if e.type == "book" and e.state == "live"}
    assert (shown, trader.live()) == (trader.active("ES"), set())


@pytest.mark.parametrize("overtake", [False, True])
@pytest.mark.parametrize("marks", MARKS)
@pytest.mark.parametrize("profile", ["brokertec", "ebs"])
def test_a_slow_reply_on_a_busy_session_ends_neither_early_nor_never(profile, marks, overtake):
    trader = trader_with(
        profile=profile,
        **dict.fromkeys(("definition_marks", "status_marks", "snapshot_marks"), marks),
        reply_gap_ns=2 * SECOND,
        answers_overtake=overtake,
        heartbeats=False,
    )
    trader.busy(200, step=1)
    assert trader.live() == set(trader.ids()) > idle(trader)
    assert trader.client.replies_ended
    assert trader.client.counters["tcp_sessions"] == 1


def test_a_busy_brokertec_session_needs_one_status_request_to_end_its_replies():
    trader = trader_with(profile="brokertec")
    trader.busy(5.5)
    assert not trader.live() & idle(trader)
    trader.busy(0.5)
    assert trader.live() == set(trader.ids())
    trader.busy(100)
    requests = [each for each in trader.said() if "MDReqID" in each.fields]
    assert [(each.template_id, each.fields["NoRelatedSym"]) for each in requests[3:]] == [
        (209, [{"SecurityID": FIRST}])
    ]


@pytest.mark.parametrize(("active", "seconds"), [((), 42), ((FIRST,), 6)])
def test_a_reply_too_short_to_show_what_marks_mean_ends_when_it_is_quiet(active, seconds):
    trader = trader_with(scope(FIRST + 5, *active))
    trader.busy(seconds - 1)
    assert FIRST + 5 in idle(trader) - trader.live()
    trader.busy(1)
    assert trader.live() == {FIRST + 5, *active}


def test_an_ebs_reply_that_stalls_before_its_mark_is_ended_by_no_heartbeat_or_answer():
    trader = trader_with(reply_gap_ns=SECOND // 2, answers_overtake=True)
    trader.wait(2)
    trader.gateway.behaviour.reply_gap_ns = 20 * SECOND
    for _ in range(50):
        trader.conversation.send([trader.market.layouts.heartbeat])
        trader.wait(1)
    assert not trader.notices(SnapshotsEnded)


def test_a_heartbeat_ends_a_reply_only_after_a_quiet_second():
    trader = trader_with(profile="brokertec")
    for ended in (False, True):
        trader.conversation.send([trader.market.layouts.heartbeat])
        trader.wait(1)
        assert bool(trader.notices(SnapshotsEnded)) == ended


def test_a_gateway_that_answers_ahead_of_its_replies_is_given_longer():
    trader = trader_with(snapshot_marks="every", reply_gap_ns=SECOND, answers_overtake=True)
    trader.busy(3)
    trader.gateway.behaviour.reply_gap_ns = 20 * SECOND
    trader.busy(100, step=1)
    assert not trader.notices(SnapshotsEnded)


def test_a_snapshot_that_comes_after_all_is_reported():
    trader = trader_with()
    listing = trader.market.listings[min(idle(trader))]
    listing.active = True
    trader.conversation.send(trader.market.tcp_snapshot(listing))
    trader.pump()
    (report,) = trader.reports("late_snapshot")
    assert str(listing.security_id) in report


def test_the_end_of_a_reply_does_not_cut_an_event_short():
    trader = trader_with(profile="brokertec")
    trader.wait(5.75)
    held_back, trader.conversation.send = [], lambda messages: held_back.extend(messages)
    while len(held_back) < 2:
        held_back.clear()
        trader.gateway.publish(trader.market.step())
    trader.check = lambda: None
    trader.conversation._send_packet(held_back.pop(0))
    trader.wait(1)
    assert trader.client.counters["tcp_requests"] == 4
    assert not trader.notices(SnapshotsEnded)
    trader.conversation._send_packet(b"".join(held_back))
    trader.pump()
    assert trader.notices(SnapshotsEnded)


def test_a_new_entitlement_is_not_called_empty_by_the_end_of_an_earlier_reply():
    trader = trader_with(profile="brokertec", entitled={"ES"})
    trader.wait(4)
    trader.account.groups = None
    trader.gateway.behaviour.reply_gap_ns = SECOND // 4
    trader.want(EVERYTHING)
    trader.wait(30)
    assert trader.notices(SnapshotsEnded)[0] == SnapshotsEnded(tuple(trader.ids("ES")))
    assert trader.live() == set(trader.ids())


def test_a_reply_with_a_message_of_an_unknown_template_proves_nothing():
    trader = trader_with()
    trader.gateway.behaviour.reply_gap_ns, trader.gateway.behaviour.answers_overtake = SECOND, True
    del trader.output[:]
    next_session(trader, FIRST)
    trader.conversation.send([unknown_template(trader)])
    trader.client.resync = lambda: None
    trader.wait(100, step=1)
    assert trader.client.replies_ended
    assert not trader.notices(Delisted | SnapshotsEnded)


@pytest.mark.parametrize("wanted", [EVERYTHING, scope("ES")])
@pytest.mark.parametrize("marks", MARKS)
def test_an_instrument_that_the_next_list_lacks_is_delisted(marks, wanted):
    trader = trader_with(wanted, definition_marks=marks)
    next_session(trader, FIRST)
    assert bool(trader.notices(Delisted)) == (marks == "last")
    trader.busy(42, step=2)
    next_session(trader)
    trader.busy(42, step=2)
    assert trader.notices(Delisted) == [Delisted((FIRST,))]
    assert FIRST not in trader.live()
    deletes = [e for e in trader.events if e.type == "instrument" and e.action == "delete"]
    assert [each.security_id for each in deletes] == [FIRST]
    trader.busy(42, step=2)
    assert trader.engine.book_states()["stale"] == 0


@pytest.mark.parametrize("overtake", [False, True])
@pytest.mark.parametrize("topic", ["definition", "status"])
def test_a_marked_message_that_nobody_asked_for_ends_no_reply(topic, overtake):
    trader = trader_with()
    trader.gateway.behaviour.reply_gap_ns = SECOND
    trader.gateway.behaviour.answers_overtake = overtake
    next_session(trader, FIRST)
    market, listing = trader.market, trader.market.listings[FIRST + 1]
    for second in range(100):
        listing.defined_ns = market.now = trader.clock.time_ns()
        trader.conversation.send([getattr(market, topic)(listing)])
        if second == 4:
            trader.want(EVERYTHING)  # So that an answer comes right after the mark.
        trader.wait(1, step=1)
    assert trader.notices(Delisted) == [Delisted((FIRST,))]


@pytest.mark.parametrize("why", ["cut", "empty", "narrower", "not entitled", "refused"])
def test_a_list_that_may_be_partial_or_does_not_cover_an_instrument_delists_nothing(why):
    trader = trader_with()
    behaviour, gone = trader.gateway.behaviour, trader.ids("ESB")[0]
    trader.cut()
    trader.gateway.expired.add(gone)
    match why:
        case "cut":
            behaviour.reply_gap_ns = 2 * SECOND
        case "empty":
            behaviour.empty_replies = frozenset({208})
        case "narrower":
            trader.want(scope("ES"))
        case "not entitled":
            trader.account.groups = {"ES"}
        case "refused":
            trader.want(scope(gone, FIRST, FIRST + 1))
    trader.wait(15, step=1)
    trader.cut()
    trader.pump()
    assert (trader.client.counters["tcp_sessions"], trader.notices(Delisted)) == (2, [])

    trader.gateway.behaviour, trader.account.groups = Behaviour(), None
    trader.want(EVERYTHING)
    trader.wait(2)
    assert trader.notices(Delisted) == [Delisted((gone,))]


def test_a_delisted_instrument_that_comes_back_gets_a_new_session_and_a_live_book():
    trader = trader_with()
    next_session(trader, FIRST)
    trader.gateway.expired.clear()
    trader.conversation.send([trader.market.definition(trader.market.listings[FIRST])])
    trader.wait(2)
    assert "is listed again" in trader.reports("disconnected")[-1]
    assert FIRST in trader.live()
