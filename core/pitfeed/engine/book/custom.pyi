from collections.abc import Iterable
from typing import Literal

from pitfeed.engine.book.builder import BookBuilder
from pitfeed.engine.book.resting import RestingOrder
from pitfeed.events import Level

class CustomBookBuilder(BookBuilder):
    """A builder with storage of its own. Implement every method.

    The engine checks each update before passing it on, and keeps a checksum of what should be
    held. A builder that gives back anything else stops the channel with an error.

    A `side` is "bid", "ask", "implied_bid" or "implied_ask". Its levels run from the best, and
    `None` stands for one that is not known yet. All that was never written is empty.
    """

    def apply_level(
        self,
        security_id: int,
        side: str,
        action: Literal["insert", "replace", "delete"],
        index: int,
        level: Level | None,
    ) -> None:
        """Change a side as one would a list. `level` is `None` for a delete."""

    def apply_order(
        self, security_id: int, order_id: int, order: RestingOrder | None
    ) -> RestingOrder | None:
        """Set an order, or with `None` delete it. Return it as it was, if it was there."""

    def clear(self, security_id: int, part: Literal["prices", "orders"]) -> None:
        """Drop all four sides, or all the orders."""

    def restore_levels(self, security_id: int, side: str, levels: list[Level | None]) -> None:
        """Replace a side."""

    def restore_orders(self, security_id: int, orders: list[RestingOrder]) -> None:
        """Replace all the orders."""

    def levels(self, security_id: int, side: str) -> Iterable[Level | None]: ...
    def orders(self, security_id: int) -> Iterable[RestingOrder]:
        """In any order."""
