"""Order events as the mbo actions that give a reader the exchange's queues.

DBN has no priority. A reader puts an order at the back when it is added, changes price or grows.
"""

from collections import Counter, defaultdict

from databento_dbn import Action

from pitfeed import Order

Step = tuple[Action, Order | None]
Place = tuple[str | None, int | None]
"""A side and a price."""


class Queues:
    """One instrument's orders, as a reader of the file has them."""

    def __init__(self, counts: Counter[str], *, whole: bool) -> None:
        self.orders: dict[int | None, Order] = {}
        """In the reader's order."""
        self._counts = counts
        self._whole = whole  # After a restart, the file has orders that are not known here.
        self._newest: dict[Place, int] = {}
        self._disordered: set[Place] = set()

    def apply(self, order: Order) -> list[Step]:
        steps = self._steps(order)
        if order.last and self._disordered:
            steps += self._reorder()
        return steps

    def _steps(self, order: Order) -> list[Step]:
        if order.action == "clear":
            self.orders, self._newest, self._disordered, self._whole = {}, {}, set(), True
            return [(Action.CLEAR, None)]
        old = self.orders.get(order.order_id)
        if order.action == "delete":
            self.orders.pop(order.order_id, None)
            # Readers fail on a cancel of an order they never saw, but need its flags.
            return [(Action.CANCEL if old or not self._whole else Action.NONE, old or order)]
        if old is None:
            self._append(order)
            there = order.action == "modify" and not self._whole
            return [(Action.MODIFY if there else Action.ADD, order)]
        stays = _place(old) == _place(order) and (order.size or 0) <= (old.size or 0)
        if stays and old.priority == order.priority:
            self.orders[order.order_id] = order
        else:
            self._append(order)
            if stays or old.side != order.side:
                return [(Action.CANCEL, old), (Action.ADD, order)]
        return [(Action.MODIFY, order)]

    def _append(self, order: Order) -> None:
        self.orders.pop(order.order_id, None)
        self.orders[order.order_id] = order
        if order.priority is not None and self._whole:
            place = _place(order)
            if order.priority < self._newest.get(place, 0):
                self._disordered.add(place)
            else:
                self._newest[place] = order.priority

    def _reorder(self) -> list[Step]:
        """Cancel and add again the orders that came before others of an earlier priority."""
        queues: dict[Place, list[Order]] = defaultdict(list)
        for order in self.orders.values():
            if order.priority is not None and _place(order) in self._disordered:
                queues[_place(order)].append(order)
        self._disordered.clear()
        steps: list[Step] = []
        for queue in queues.values():
            wanted, in_place = sorted(queue, key=lambda order: order.priority or 0), 0
            for order in queue:
                in_place += order is wanted[in_place]
            for order in wanted[in_place:]:
                self.orders[order.order_id] = self.orders.pop(order.order_id)
                self._counts["requeued_orders"] += 1
                steps += [(Action.CANCEL, order), (Action.ADD, order)]
        return steps


def _place(order: Order) -> Place:
    return order.side, order.price
