"""Every message that is no book update becomes a typed event."""

from datetime import date
from decimal import Decimal

import pytest

from pitfeed import Fill, Leg, Underlying
from tests.engine.channel import Channel
from tests.engine.messages import (
    DELETE,
    END,
    LAST_TRADE,
    MORE,
    NEW,
    OLD_TEMPLATES,
    P,
    book,
    definition,
    level,
    message,
    refresh,
    status,
    trade,
    trades,
)


@pytest.fixture
def channel():
    return Channel.defining(1, 2)


@pytest.mark.parametrize(
    ("template", "kind"),
    {
        27: "future", 41: "option", 29: "spread", 54: "future", 55: "option", 56: "spread",
        57: "fixed_income", 58: "repo", 63: "fx",
    }.items(),
)  # fmt: skip
def test_each_kind_of_definition(channel, template, kind):
    hundredth = 10**5 if template in OLD_TEMPLATES else 10**7
    symbol = "X" * 20
    (event,) = channel.send(
        definition(3, symbol, 10, 2, template=template, DisplayFactor=hundredth)
    )
    assert (event.kind, event.symbol, event.depth, event.implied_depth) == (kind, symbol, 10, 2)
    assert event.display_price(519975 * P) == Decimal("5199.75")


def test_options_and_spreads_with_every_group_filled(channel):
    common = {
        "NoEvents": [{"EventType": 5, "EventTime": 10}, {"EventType": 7, "EventTime": 20}],
        "NoInstAttrib": [{"InstAttribValue": 1}],
        "NoLotTypeRules": [{"LotType": 2, "MinLotSize": 10_000}],
    }
    option, spread = channel.send(
        definition(
            3,
            template=55,
            PutOrCall=1,
            StrikePrice=50 * P,
            NoUnderlyings=[{"UnderlyingSecurityID": 1, "UnderlyingSymbol": "S1"}],
            NoRelatedInstruments=[{"RelatedSecurityID": 2, "RelatedSymbol": "S2"}],
            **common,
        ),
        definition(
            4,
            template=56,
            NoLegs=[
                {"LegSecurityID": 1, "LegSide": 1, "LegRatioQty": 1, "LegOptionDelta": 2500},
                {"LegSecurityID": 2, "LegSide": 2, "LegRatioQty": 3, "LegPrice": 7 * P},
            ],
            **common,
        ),
    )
    assert (option.put_or_call, option.strike) == ("call", 50 * P)
    assert (option.activation, option.expiration) == (10, 20)
    assert option.underlyings == (Underlying(1, "S1"),)
    assert spread.legs == (Leg(1, "buy", 1, None, P // 4), Leg(2, "sell", 3, 7 * P))


def test_one_summary_covers_two_instruments(channel):
    first, second = channel.send(
        trades(trade(1, 100, 3, 2), trade(2, 50, 4, 1), fills=[(7, 3), (8, 3), (9, 4)])
    )
    assert (first.symbol, first.fills) == ("S1", (Fill(7, 3), Fill(8, 3)))
    assert (second.symbol, second.fills) == ("S2", (Fill(9, 4),))
    assert (first.price, first.size, first.aggressor) == (100 * P, 3, "buy")


def test_a_summary_continues_in_the_next_packet_with_fills_only(channel):
    assert not channel.send(trades(trade(1, 100, 3, 3), fills=[(7, 3)], flags=MORE))
    (event,) = channel.send(trades(fills=[(8, 1), (9, 2)], flags=LAST_TRADE))
    assert [fill.order_id for fill in event.fills] == [7, 8, 9]


def test_fills_of_a_lost_trade_are_not_dealt_to_the_next(channel):
    channel.send_after_gap(trades(trade(1, 100, 3, 1), fills=[(5, 1), (7, 3)]))
    assert channel.of("trade")[0].fills == ()
    assert channel.count("unmatched_fills") == 2


def test_corrections_and_busts(channel):
    events = channel.send(trades(*(trade(1, 100, 3, 0, action=each) for each in (0, 1, 2))))
    assert [event.action for event in events] == ["new", "corrected", "busted"]


def test_statistics_and_limits(channel):
    def entry(type_, price=None, **more):
        return {"SecurityID": 1, "MDEntryType": type_, "MDEntryPx": price, **more}

    *statistics, limits = channel.send(
        refresh(51, [entry("4", 5, OpenCloseSettlFlag=0), entry("4", 6, OpenCloseSettlFlag=5)]),
        refresh(49, [entry("6", 7, TradingReferenceDate=20_000, SettlPriceType=3)]),
        refresh(49, [entry("C", MDEntrySize=900)]),
        refresh(37, [{"SecurityID": 1, "MDEntrySize": 12}]),
        refresh(50, [{"SecurityID": 1, "HighLimitPrice": 9 * P, "MaxPriceVariation": P}]),
    )
    assert [(each.kind, each.price, each.size) for each in statistics] == [
        ("open", 5 * P, None),
        ("indicative_open", 6 * P, None),
        ("settlement", 7 * P, None),
        ("open_interest", None, 900),
        ("volume", None, 12),
    ]
    assert (statistics[2].trade_date, statistics[2].flags) == (date(2024, 10, 4), 3)
    assert (limits.high, limits.low, limits.max_variation) == (9 * P, None, P)


def test_status_of_a_group_and_of_an_instrument(channel):
    group, one = channel.send(status(21, event=4), status(2, 1, group=""))
    assert (group.security_id, group.group, group.status) == (None, "G", "pre_open")
    assert group.event == "reset_statistics"
    assert (one.symbol, one.group, one.status) == ("S1", None, "halt")


def test_quote_requests_workups_and_collateral(channel):
    related = {"Symbol": "S1", "SecurityID": 1, "OrderQty": 5, "QuoteType": 1, "Side": 8}
    value = {
        "UnderlyingSecurityAltID": "US0000000001",
        "UnderlyingSecurityAltIDSource": 4,
        "CollateralMarketPrice": 99 * P,
        "DirtyPrice": 100 * P,
    }
    request, workup, collateral = channel.send(
        message(39, QuoteReqID="Q1", NoRelatedSym=[related]),
        message(
            60,
            SecurityID=2,
            MDEntryPx=99 * P,
            TradeLinkID=4,
            SecurityTradingStatus=201,
            NoOrderIDEntries=[{"OrderID": 7, "Side": 2, "AggressorIndicator": 1}],
        ),
        message(62, NoMDEntries=[value], MatchEventIndicator=END),
    )
    assert (request.request_id, request.size, request.side) == ("Q1", 5, "cross")
    assert (workup.status, workup.workup.price) == ("private_workup", 99 * P)
    assert [(each.order_id, each.side, each.aggressor) for each in workup.workup.orders] == [
        (7, "sell", True)
    ]
    assert (collateral.alt_id_source, collateral.dirty_price) == ("isin", 100 * P)


def test_market_best_stays_out_of_the_book(channel):
    events = channel.send(
        book(level(1, NEW, "x", 1, 100, 5), level(1, DELETE, "w", 1, 101, 5), template=64)
    )
    assert [(each.type, each.side, each.price) for each in events] == [
        ("market_best", "bid", 100 * P),
        ("market_best", "ask", None),
    ]


def test_a_flood_of_one_complaint_is_counted_not_repeated(channel):
    for _ in range(1000):
        channel.receive(b"short", 0)
    counts = [event.count for event in channel.health("malformed")]
    assert counts == [*range(1, 101), 128, 256, 512]
    assert channel.count("malformed") == 1000
