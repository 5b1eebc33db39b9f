"""One side of the exchange's own order book. Price levels are sums over its orders."""

from bisect import bisect_left, insort
from itertools import chain, islice
from random import Random

from pitfeed.events import Level
from pitfeed.simulator.truth import RestingOrder


class BookSide:
    def __init__(self, worse: int, depth: int) -> None:
        self.worse = worse
        """1 if a higher price is a worse one, otherwise -1."""
        self.resting: dict[int, RestingOrder] = {}
        self._depth = depth
        self._top: tuple[Level, ...] | None = ()
        self._orders: tuple[RestingOrder, ...] | None = ()
        self._ranks: list[int] = []  # Prices times `worse`, so that the best sorts first.
        self._queues: dict[int, dict[int, RestingOrder]] = {}
        self._levels: dict[int, Level] = {}
        self._candidates: list[int] = []  # Order ids, some of them gone, oldest roughly first.

    def add(self, order: RestingOrder) -> None:
        """Join the back of the queue at the order's price."""
        order_id, price, size, _ = order
        rank = price * self.worse
        self._top = self._orders = None
        queue = self._queues.get(rank)
        if queue is None:
            queue = self._queues[rank] = {}
            insort(self._ranks, rank)
        else:
            size += self._levels[rank].size
        queue[order_id] = self.resting[order_id] = order
        self._levels[rank] = Level(price, size, len(queue))
        self._candidates.append(order_id)

    def remove(self, order: RestingOrder) -> None:
        order_id, price, size, _ = order
        rank = price * self.worse
        self._top = self._orders = None
        queue = self._queues[rank]
        del queue[order_id], self.resting[order_id]
        if queue:
            self._levels[rank] = Level(price, self._levels[rank].size - size, len(queue))
        else:
            del self._queues[rank], self._levels[rank], self._ranks[bisect_left(self._ranks, rank)]

    def reduce(self, order: RestingOrder, by: int) -> RestingOrder:
        """Take size off an order, which keeps its place."""
        order_id, price, size, priority = order
        rank = price * self.worse
        self._top = self._orders = None
        queue = self._queues[rank]
        order = RestingOrder(order_id, price, size - by, priority)
        queue[order_id] = self.resting[order_id] = order
        self._levels[rank] = Level(price, self._levels[rank].size - by, len(queue))
        return order

    def set_depth(self, depth: int) -> None:
        self._depth, self._top = depth, None

    def first(self) -> RestingOrder | None:
        """The order that trades next."""
        return next(iter(self._queues[self._ranks[0]].values())) if self._ranks else None

    def reached_by(self, price: int) -> bool:
        """Whether an order of the other side at this price would trade."""
        return bool(self._ranks) and self._ranks[0] <= price * self.worse

    def levels(self) -> tuple[Level, ...]:
        """The best, down to the depth."""
        if self._top is None:
            self._top = tuple(map(self._levels.__getitem__, self._ranks[: self._depth]))
        return self._top

    def orders(self, limit: int | None = None) -> tuple[RestingOrder, ...]:
        if self._orders is None:
            queues = map(dict.values, map(self._queues.__getitem__, self._ranks))
            orders = chain.from_iterable(queues)
            if limit:
                return tuple(islice(orders, limit))
            self._orders = tuple(orders)
        return self._orders[:limit]

    def pick(self, rng: Random) -> RestingOrder | None:
        """Some order, most often a recent one."""
        candidates = self._candidates
        if len(candidates) > 2 * len(self.resting) + 8:
            candidates[:] = self.resting
        while self.resting:
            among = len(candidates) if rng.random() < 0.3 else min(len(candidates), 12)
            place = -1 - int(among * rng.random())
            if order := self.resting.get(candidates[place]):
                return order
            candidates[place] = candidates[-1]
            candidates.pop()
        return None
