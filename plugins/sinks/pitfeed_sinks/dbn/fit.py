"""Making values fit DBN's fields. Each that does not is counted."""

from collections import Counter
from fractions import Fraction

import databento_dbn as dbn

import pitfeed

UNDEF_PRICE: int = dbn.UNDEF_PRICE
U32 = 2**32 - 1
GLBX = 1
UNSCALED = 0
"""Stands for the publisher while a record's prices wait for their instrument's definition."""


class Fitter:
    def __init__(self, counts: Counter[str]) -> None:
        self.counts = counts

    def price(self, price: int | None, factor: int) -> int:
        """The display price, in units of 1e-9."""
        if price is None:
            return UNDEF_PRICE
        shown, rest = divmod(price * factor, pitfeed.PRICE_SCALE)
        if rest:
            self.counts["rounded_prices"] += 1
            shown = round(Fraction(price * factor, pitfeed.PRICE_SCALE))
        if -UNDEF_PRICE <= shown < UNDEF_PRICE:
            return shown
        self.counts["omitted_prices"] += 1
        return UNDEF_PRICE

    def integer(self, value: int, low: int = 0, high: int = U32 - 1) -> int:
        if low <= value <= high:
            return value
        self.counts["clipped_integers"] += 1
        return low if value < low else high

    def text(self, value: str | None, length: int) -> str:
        fitted = (value or "").encode("ascii", "replace").decode().replace("\0", "?")[:length]
        if fitted != (value or ""):
            self.counts["clipped_texts"] += 1
        return fitted
