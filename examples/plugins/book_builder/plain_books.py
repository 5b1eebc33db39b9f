"""A book builder with storage of its own: lists of levels and dicts of orders."""

from collections import defaultdict
from collections.abc import Iterable

import pitfeed
from pitfeed import Level, RestingOrder


class PlainBooks(pitfeed.CustomBookBuilder):
    def __init__(self, options: object = None) -> None:
        self.sides: dict[int, dict[str, list[Level | None]]] = defaultdict(dict)
        self.resting: dict[int, dict[int, RestingOrder]] = defaultdict(dict)

    def apply_level(
        self, security_id: int, side: str, action: str, index: int, level: Level | None
    ) -> None:
        levels = self.sides[security_id].setdefault(side, [])
        if action == "insert":
            levels.insert(index, level)
        elif action == "replace":
            levels[index] = level
        else:
            del levels[index]

    def apply_order(
        self, security_id: int, order_id: int, order: RestingOrder | None
    ) -> RestingOrder | None:
        before = self.resting[security_id].pop(order_id, None)
        if order is not None:
            self.resting[security_id][order_id] = order
        return before

    def clear(self, security_id: int, part: str) -> None:
        (self.sides if part == "prices" else self.resting).pop(security_id, None)

    def restore_levels(self, security_id: int, side: str, levels: list[Level | None]) -> None:
        self.sides[security_id][side] = levels

    def restore_orders(self, security_id: int, orders: list[RestingOrder]) -> None:
        self.resting[security_id] = {order.order_id: order for order in orders}

    def levels(self, security_id: int, side: str) -> Iterable[Level | None]:
        return self.sides.get(security_id, {}).get(side, ())

    def orders(self, security_id: int) -> Iterable[RestingOrder]:
        return self.resting.get(security_id, {}).values()
