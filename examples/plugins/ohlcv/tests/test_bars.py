import sqlite3
from collections import defaultdict
from contextlib import closing

import pytest
from pitfeed_ohlcv import Bars

import pitfeed
from pitfeed.testing import check_sink, simulated_batches


def read_bars(folder):
    with closing(sqlite3.connect(folder / "bars.db")) as db:
        return db.execute("SELECT * FROM bars ORDER BY channel, security_id, start_ns").fetchall()


def write(sink, batches):
    for batch in batches:
        sink.write(batch)
    sink.close()


@pytest.fixture(scope="module")
def batches():
    return simulated_batches(seed=7, packets=400, packets_per_second=100, loops=False)


def test_it_keeps_the_sink_contract():
    check_sink(Bars, {"path": "bars.db", "interval_s": 1}, read_bars)


def test_each_bar_sums_up_the_trades_of_its_interval(tmp_path, batches):
    write(Bars(Bars.Options(tmp_path / "bars.db", interval_s=1)), batches)

    trades = defaultdict(list)
    for batch in batches:
        for trade in batch.select(["trade"]):
            if trade.action == "new":
                trades[trade.security_id, trade.ts_event // 10**9 * 10**9].append(trade)
    bars = read_bars(tmp_path)
    assert len(bars) == len(trades) > 5
    for _, security_id, start_ns, _, *values in bars:
        inside = trades[security_id, start_ns]
        prices = [trade.price for trade in inside]
        volume = sum(trade.size for trade in inside)
        assert values == [prices[0], max(prices), min(prices), prices[-1], volume]


def test_batches_that_come_again_change_nothing(tmp_path, batches):
    options = Bars.Options(tmp_path / "bars.db")
    write(Bars(options), batches)
    once = read_bars(tmp_path)
    write(Bars.reopen(options), batches[3:])
    assert read_bars(tmp_path) == once


def test_a_second_run_adds_to_the_bars_only_if_asked(tmp_path, batches):
    path = tmp_path / "bars.db"
    write(Bars(Bars.Options(path)), batches)
    volume = sum(bar[-1] for bar in read_bars(tmp_path))
    with pytest.raises(pitfeed.InputError, match="append"):
        Bars(Bars.Options(path))
    write(Bars(Bars.Options(path, append=True)), batches)
    assert sum(bar[-1] for bar in read_bars(tmp_path)) == 2 * volume
