"""Colours, and how values are written. Nothing here is parsed as markup."""

from collections.abc import Iterable
from decimal import Decimal

from rich.table import Table
from rich.text import Text

from pitfeed.display import moment, printable
from pitfeed.events import Instrument, State

BID, ASK, IMPLIED, FAINT = "#6cb6ff", "#ff9e64", "#c8a2f8", "#8b949e"
SIDES = {"bid": BID, "buy": BID, "ask": ASK, "sell": ASK, None: ""}
GOOD, DOUBTFUL, BAD = "#56d364", "#e3b341", "#ff7b72"
STATES = {"live": GOOD, "provisional": DOUBTFUL, "stale": BAD}
INK = "#0d1117"

_UNDEFINED = Instrument(0, 0, 0, 0, 0, 0, "")


def text(value: object, style: str = "") -> Text:
    return Text(printable(str(value)), style, no_wrap=True, overflow="ellipsis")


def line(*parts: Text) -> Text:
    return text(" ").join(part for part in parts if part)


def badge(word: str, colour: str) -> Text:
    label = text("")
    label.append(f" {word.upper()} ", f"bold {INK} on {colour}")
    return label


def state_word(state: State | None) -> Text:
    return text(state, STATES[state]) if state else text("no book", FAINT)


def number(value: int | None, style: str = "") -> Text:
    return text("" if value is None else f"{value:,}", style)


def table(*headings: str, rest: str | None = None, header: bool = True) -> Table:
    """Columns to the right, and then one to the left that takes the room that remains."""
    grid = Table(
        box=None,
        pad_edge=False,
        expand=True,
        header_style=FAINT,
        show_header=header,
    )
    for heading in headings:
        grid.add_column(heading, justify="right", no_wrap=True)
    if rest is not None:
        grid.add_column(rest, ratio=1, no_wrap=True)
    return grid


def day(ts: int) -> str:
    return moment(ts).split()[0]


def clock(ts: int, digits: int = 6) -> str:
    return moment(ts, digits).split()[1]


class Prices:
    """Exact display prices, with the decimal places that the tick and all of `shown` need."""

    def __init__(self, instrument: Instrument | None, shown: Iterable[int | None] = ()) -> None:
        self._instrument = instrument or _UNDEFINED
        prices = [each for each in (self._instrument.tick, *shown) if each is not None]
        self._places = max((_places(self._instrument.display_price(p)) for p in prices), default=0)

    def __call__(self, price: int | None) -> str:
        if price is None:
            return "-"
        exact = self._instrument.display_price(price)
        return f"{exact:.{max(self._places, _places(exact))}f}"


def _places(price: Decimal) -> int:
    return max(0, -int(price.as_tuple().exponent))
