"""A sink's filter, applied to one channel's batches."""

from pitfeed.batch import EventBatch
from pitfeed.events import Instrument
from pitfeed.pipeline.model import Filter


def names(wanted: Filter) -> set[str | int]:
    """The symbols, products and security ids that a filter asks for."""
    return {*(wanted.symbols or ()), *(wanted.products or ()), *(wanted.security_ids or ())}


class Selection:
    def __init__(self, wanted: Filter) -> None:
        self._wanted = wanted
        self._ids = None if wanted.security_ids is None else frozenset(wanted.security_ids)
        self._products = frozenset(wanted.products or ())
        by_symbol = wanted.symbols is not None or wanted.products is not None
        self._symbols = set(wanted.symbols or ()) if by_symbol else None
        self.unmet = names(wanted)
        """The names that no instrument has answered to so far."""
        self._unmet_ids = bool(self._ids)

    @staticmethod
    def of(wanted: Filter) -> "Selection | None":
        """None if every event of a wanted channel passes."""
        return None if wanted == Filter(channels=wanted.channels) else Selection(wanted)

    def __call__(self, batch: EventBatch) -> EventBatch:
        if (self._products or self.unmet) and "instrument" in batch.counts():
            self._learn(batch)
        wanted = self._wanted
        batch = batch.select(
            wanted.events,
            security_ids=self._ids,
            symbols=self._symbols,
            start=wanted.start,
            end=wanted.end,
        )
        if self._unmet_ids and batch:
            self.unmet.difference_update(batch.counts_by_instrument())
            self._unmet_ids = not self.unmet.isdisjoint(self._ids or ())
        return batch

    def _learn(self, batch: EventBatch) -> None:
        for event in batch.select(["instrument"]):
            assert isinstance(event, Instrument)
            self.unmet -= {event.security_id, event.symbol, event.asset, event.group}
            # By symbol, not by id: an id may be reused for another product, and events carry no
            # symbol before their definition, so the result is the same wherever batches are cut.
            if self._symbols is not None and {event.asset, event.group} & self._products:
                self._symbols.add(event.symbol)
