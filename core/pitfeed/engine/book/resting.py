"""An order as a builder in Python holds it."""

from typing import NamedTuple

from pitfeed.events import Side


class RestingOrder(NamedTuple):
    order_id: int
    side: Side
    price: int
    size: int
    priority: int | None
