import io
import json
import logging
import time

import pytest

from pitfeed.runtime.observe.logs import QUIET_S, Collector, CountingHandler


def record(message, *arguments, at=1000.0, **where):
    fields = {"msg": message, "args": arguments, "levelname": "ERROR", "levelno": logging.ERROR}
    return logging.makeLogRecord({**fields, "created": at, **where})


def test_a_repeated_error_is_counted_for_each_channel():
    stream = io.StringIO()
    handler = CountingHandler("json", stream)
    for seq in range(500):
        handler.emit(record("bad packet %d", seq, channel=310))
    handler.emit(record("bad packet %d", 7, channel=311))
    handler.release_counts(time.monotonic() + QUIET_S)
    lines = [json.loads(line) for line in stream.getvalue().splitlines()]
    assert [(line["channel"], line["message"], line.get("repeats")) for line in lines] == [
        (310, "bad packet 0", None),
        (311, "bad packet 7", None),
        (310, "bad packet 499", 499),
    ]
    assert (lines[0]["time"], lines[0]["level"]) == ("1970-01-01T00:16:40.000+00:00", "error")


@pytest.mark.parametrize("step_s", [-600, 600])
def test_repeats_are_held_back_for_as_long_whatever_the_clock_does(step_s, monkeypatch):
    stream = io.StringIO()
    handler = CountingHandler("json", stream)
    for elapsed_s in 0, 1, 2, QUIET_S:
        monkeypatch.setattr("pitfeed.runtime.observe.logs.monotonic", lambda s=elapsed_s: s)
        handler.emit(record("again", at=1000.0 + elapsed_s + step_s * (elapsed_s > 0)))
    assert [json.loads(line).get("repeats") for line in stream.getvalue().splitlines()] == [None, 2]


def test_text_from_the_feed_cannot_drive_the_terminal():
    stream = io.StringIO()
    CountingHandler("text", stream).emit(record("%s", "\x1b[2J\n", sink="a"))
    assert stream.getvalue().endswith(" error: sink a: \\x1b[2J\\n\n")


def test_an_actor_keeps_a_bounded_number_of_lines_and_counts_the_rest(monkeypatch):
    warnings = []
    monkeypatch.setattr(
        "pitfeed.runtime.observe.logs.log.warning", lambda *a: warnings.append(a[1])
    )
    collector = Collector()
    for _ in range(1500):
        collector.emit(record("again"))
    assert (len(collector.take()), warnings) == (1000, [500])
