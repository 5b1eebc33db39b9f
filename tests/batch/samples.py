"""Events for tests of batches and sinks: one of each type, and random ones."""

from datetime import date

from hypothesis import strategies as st

import pitfeed
from pitfeed import Book, EventBatch, Fill, Instrument, Level, Order, Trade

T0 = 1_700_000_000_123_456_789  # 2023-11-14 22:13:20 UTC
UNIT = pitfeed.PRICE_SCALE


def stamp(seq=1, channel=310, at=T0):
    return channel, seq, at, at + 1_001, at + 2_002


def book(bids=(), asks=(), *, id=7, symbol="ESZ3", kind="outright", state="live", **when):
    bids, asks = (tuple(row and Level(*row) for row in side) for side in (bids, asks))
    return Book(*stamp(**when), id, symbol, kind, state, bids, asks)


def trade(price=UNIT, size=1, *, id=7, symbol="ESZ3", action="new", fills=(), **when):
    fills = tuple(Fill(*fill) for fill in fills)
    return Trade(*stamp(**when), id, symbol, price, size, "buy", 55, action, len(fills), fills)


def order(action, order_id, side="bid", price=UNIT, size=1, *, id=7, seq=1, **rest):
    values = (None,) * 5 if action == "clear" else (order_id, side, price, size, order_id)
    return Order(*stamp(seq), id, "ESZ3", action, *values, **{"state": "live", **rest})


def instrument(id=7, symbol="ESZ3", display_factor=UNIT, channel=310, **rest):
    return Instrument(*stamp(channel=channel), id, symbol, display_factor=display_factor, **rest)


def numbered(events, number):
    batch = EventBatch.from_events(events)
    batch.number = number
    return batch


ONE_OF_EACH = [
    instrument(
        display_factor=UNIT // 100,
        kind="spread",
        group="ES",
        asset="ES",
        exchange="XCME",
        currency="USD",
        depth=10,
        tick=25 * UNIT,
        expiration=T0 + 86_400 * 10**9,
        legs=(pitfeed.Leg(8, "buy", 1), pitfeed.Leg(9, "sell", 2, 3 * UNIT, UNIT // 2)),
        underlyings=(pitfeed.Underlying(None, "ES"),),
        fields={"CFICode": "FMIXSX", "NoEvents": [{"EventType": 7}]},
    ),
    book([(519_975 * UNIT, 4, 2), None], [(520_000 * UNIT, 9, None)], state="provisional"),
    order("add", 2**63 + 5, "ask", 520_000 * UNIT, 9),
    trade(519_975 * UNIT, 3, fills=[(11, 3), (12, 3)]),
    pitfeed.Statistic(
        *stamp(), 7, "ESZ3", "settlement", "new", 519_950 * UNIT, None, date(2023, 11, 13), 3
    ),
    pitfeed.Limits(*stamp(), 7, "ESZ3", 550_000 * UNIT, None, 600 * UNIT),
    pitfeed.MarketBest(*stamp(), 7, "ESZ3", "ask", 520_000 * UNIT, 2),
    pitfeed.Status(
        *stamp(),
        *(None, None, "ES", None, "open", "schedule", None, date(2023, 11, 14)),
        workup=pitfeed.Workup(UNIT, 4, (pitfeed.WorkupOrder(11, "buy", True),)),
    ),
    pitfeed.QuoteRequest(*stamp(), 7, "ESZ3", "RFQ1", None, "cross", 1),
    pitfeed.Collateral(*stamp(), "912828XG0", "1", 99 * UNIT, 100 * UNIT, 2**64 - 2, None),
    pitfeed.Health(*stamp(), "gap", "packets 5 to 6 were lost", first_seq=5, last_seq=6, count=2),
]

_int64 = st.integers(-(2**63) + 1, 2**63 - 2)
_id64 = st.integers(0, 2**64 - 2)
_time = st.integers(0, 2**63 - 2)
_maybe = st.none() | _int64
_head = (
    *(st.just(310), st.integers(0, 2**32 - 1), _time, _time, _time),
    st.sampled_from([0, 1, 2, -5, 2**31 - 2]),
    st.sampled_from([None, "ESZ3", "ÉS", "A" * 20]),
)
_state = st.sampled_from(["live", "provisional", "stale"])
_side = st.sampled_from(["bid", "ask"])
_levels = st.lists(st.none() | st.builds(Level, _int64, _int64, _maybe), max_size=13).map(tuple)
_flag = st.booleans()


def _events(cls, *fields):
    return st.tuples(*_head, *fields).map(lambda values: cls(*values))


EVENTS = st.lists(
    st.one_of(
        _events(
            Book, st.sampled_from(["outright", "implied", "consolidated"]), _state, *[_levels] * 2
        ),
        _events(
            Order,
            st.sampled_from(["add", "modify", "delete"]),
            *(_id64, _side, _maybe, _maybe, st.none() | _id64, _state, _flag, _flag),
        ),
        _events(Order, st.just("clear"), *[st.none()] * 5, _state, _flag, _flag),
        _events(
            Trade,
            *(_int64, _int64, st.sampled_from([None, "buy", "sell"]), _maybe),
            st.sampled_from(["new", "corrected", "busted"]),
            st.none() | st.integers(0, 2**31 - 2),
            st.lists(st.builds(Fill, _id64, _int64), max_size=3).map(tuple),
        ),
        _events(
            pitfeed.Statistic,
            st.sampled_from(["open", "volume", "unknown_200"]),
            *(st.sampled_from(["new", "delete"]), _maybe, _maybe),
            st.none() | st.dates(date(1970, 1, 1), date(2140, 1, 1)),
            *(st.none() | st.integers(0, 254), _flag),
        ),
        _events(pitfeed.Limits, _maybe, _maybe, _maybe, _flag),
        _events(pitfeed.MarketBest, _side, _maybe, _maybe, _flag),
        st.sampled_from(ONE_OF_EACH),
    ),
    max_size=12,
)
