"""Mistakes in what the exchange publishes. A receiver that holds the book can see each of them."""

from random import Random

from pitfeed.events import Level
from pitfeed.simulator.levels import DELETE, NEW, Update
from pitfeed.simulator.listing import Listing
from pitfeed.simulator.scenario import Scenario
from pitfeed.simulator.truth import Mistake, RestingOrder


class Mistakes:
    def __init__(self, scenario: Scenario) -> None:
        faults = scenario.faults
        self.on = False
        """Mistakes are made only while this is set."""
        self._made: list[Mistake] = []
        self._rng = Random(f"{scenario.seed}/{scenario.channel}/mistakes")
        self._level_chances = {NEW: faults.misplaced_news, DELETE: faults.misplaced_deletes}
        self._order_chance = faults.missing_order_deletes

    def misplace(
        self, listing: Listing, held: tuple[Level, ...], update: Update, depth: int
    ) -> Update:
        """Perhaps the same update to the levels `held`, with another MDPriceLevel."""
        action, row, level = update
        if self._rng.random() >= self._level_chances.get(action, 0):
            return update
        last = min(len(held) + (action == NEW), depth)
        if others := [each for each in range(1, last + 1) if each != row]:
            self._made.append(Mistake(listing.security_id, "prices"))
            row = self._rng.choice(others)
        return action, row, level

    def omits(self, listing: Listing, side: int, order: RestingOrder, action: int) -> bool:
        """Only a delete within the depth, where the price levels show that the order has gone."""
        if action != DELETE or self._rng.random() >= self._order_chance:
            return False
        book = listing.sides[side]
        levels = book.levels()
        if len(levels) == listing.depth and (order.price - levels[-1].price) * book.worse > 0:
            return False
        self._made.append(Mistake(listing.security_id, "orders"))
        return True

    def take(self) -> list[Mistake]:
        """Those made since the last call."""
        made, self._made = self._made, []
        return made
