import re

import pytest

import pitfeed
from pitfeed_sinks.summary import SummarySink
from tests.batch.samples import ONE_OF_EACH, T0, UNIT, book, instrument, stamp


@pytest.fixture
def summary(capsys):
    def run(*batches, close=True, **options):
        sink = SummarySink(SummarySink.Options(**options))
        for events in batches:
            sink.write(pitfeed.EventBatch.from_events(events))
        if close:
            sink.close()
        return re.sub(" +", " ", capsys.readouterr().out)

    return run


def test_it_shows_channels_counts_health_and_books(summary):
    text = summary(ONE_OF_EACH, [book(id=9, symbol=None, channel=340, state="stale")])
    for expected in (
        "Channel 310 2023-11-14 22:13:20 UTC",
        "Channel 340",
        "1 trade",
        "books 1 provisional",
        "health 1 gap",
        "packets 5 to 6 were lost",
        "ESZ3 provisional",
        "#9 stale",
        " 2 4 5199.75 5200.00 9 \n",
        "? is a level that is not yet known",
    ):
        assert expected in text


def test_the_busiest_instruments_are_shown_as_they_end(summary):
    batches = [[book([(n * UNIT, 1, 1)], id=1, symbol="BUSY")] for n in range(1000, 1100)]
    text = summary([book(id=2, symbol="QUIET")], *batches, books=1)
    assert "BUSY live" in text
    assert "1099" in text
    assert "QUIET" not in text
    assert "books 2 live" in text


def test_following_goes_on_after_the_clock_is_set_back(summary):
    batches = (
        [book([(n * UNIT, 3, 1)], at=T0 + s * 10**9)] for n, s in enumerate((0, 1, -600, -599))
    )
    lines = summary(*batches, follow=True, close=False).splitlines()
    assert [line[:8] for line in lines] == ["22:13:21", "22:03:20", "22:03:21"]


def test_following_shows_gaps_and_changed_tops_before_the_end(summary):
    top = [(5 * UNIT, 3, 1)]
    text = summary(
        [book(top)],
        [book(top, at=T0 + 10**9)],
        [book(top, at=T0 + 2 * 10**9)],
        [ONE_OF_EACH[-1], book(top, state="stale", at=T0 + 2 * 10**9)],
        follow=True,
        close=False,
    )
    assert text.splitlines() == [
        "22:13:21.123 310 ESZ3 3 5 | - live",
        "22:13:20.123 310 gap packets 5 to 6 were lost",
        "22:13:22.123 310 ESZ3 3 5 | - stale",
    ]


@pytest.mark.parametrize("follow", [False, True])
def test_text_from_the_feed_stays_text(summary, follow):
    symbol = "[/b]\x1b[2J:cat:"
    events = [
        instrument(symbol=symbol),
        book(symbol=symbol),
        pitfeed.Health(*stamp(), "logout", "[red]bye\x07\x9b"),
    ]
    text = summary(events, follow=follow)
    assert r"[/b]\x1b[2J:cat:" in text
    assert r"[red]bye\x07\x9b" in text
    assert "\x1b" not in text


def test_an_empty_run_says_so(summary):
    assert summary([]) == "No events.\n"
