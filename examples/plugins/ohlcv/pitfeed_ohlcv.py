"""A pitfeed sink that writes OHLCV bars to SQLite."""

import sqlite3
from pathlib import Path
from typing import Annotated, Self

import msgspec

import pitfeed

TABLES = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS bars (
    channel INTEGER, security_id INTEGER, start_ns INTEGER, symbol TEXT,
    open INTEGER, high INTEGER, low INTEGER, close INTEGER, volume INTEGER,
    PRIMARY KEY (channel, security_id, start_ns)
);
CREATE TABLE IF NOT EXISTS progress (channel INTEGER PRIMARY KEY, number INTEGER);
"""
ADD_TRADE = """
INSERT INTO bars
VALUES (:channel, :security_id, :start_ns, :symbol, :price, :price, :price, :price, :size)
ON CONFLICT DO UPDATE SET
    symbol = coalesce(:symbol, symbol), high = max(high, :price), low = min(low, :price),
    close = :price, volume = volume + :size
"""


class Bars(pitfeed.Sink):
    """Open, high, low, close and volume for each instrument, in an SQLite database."""

    class Options(msgspec.Struct):
        path: Path
        """The database."""
        interval_s: Annotated[int, msgspec.Meta(gt=0)] = 60
        """The length of a bar."""
        append: bool = False
        """Add to a database that already has bars."""

    exclusive = True

    def __init__(self, options: Options, *, resume: bool = False) -> None:
        self.interval_ns = options.interval_s * 10**9
        self.db = sqlite3.connect(options.path)
        self.db.executescript(TABLES)
        if resume:
            return
        if not options.append and self.db.execute("SELECT 1 FROM bars").fetchone():
            self.db.close()
            raise pitfeed.InputError(f"{options.path} has bars: remove it, or set `append: true`")
        with self.db:
            self.db.execute("DELETE FROM progress")  # Each run numbers its events from 1.

    @classmethod
    def reopen(cls, options: Options) -> Self:
        return cls(options, resume=True)

    def write(self, batch: pitfeed.EventBatch) -> None:
        # The bars and the number of their last event are stored in one transaction, so an event
        # that comes again after a crash is known and is not counted twice.
        with self.db:
            query = "SELECT coalesce(max(number), 0) FROM progress WHERE channel = ?"
            (stored,) = self.db.execute(query, [batch.channel]).fetchone()
            if batch.number <= stored:
                return
            repeats = max(0, stored - (batch.number - len(batch)))
            for event in batch.skip(repeats).select(["trade"]):
                if isinstance(event, pitfeed.Trade) and event.action == "new":
                    start_ns = event.ts_event - event.ts_event % self.interval_ns
                    self.db.execute(
                        ADD_TRADE, msgspec.structs.asdict(event) | {"start_ns": start_ns}
                    )
            self.db.execute("REPLACE INTO progress VALUES (?, ?)", [batch.channel, batch.number])

    def close(self) -> None:
        self.db.close()


@pitfeed.hookimpl
def pitfeed_sinks() -> dict[str, type[pitfeed.Sink]]:
    return {"ohlcv": Bars}
