"""The books that a sink has been told about, so that it can be told when they go stale."""

import time
from collections.abc import Collection

from pitfeed.batch import EventBatch
from pitfeed.events import Book, BookKind, Event, Health, Order
from pitfeed.runtime.scan import note_books

Books = dict[int, str | None]
"""As `scan.note_books` fills it."""

_KINDS: tuple[BookKind, ...] = ("outright", "implied", "consolidated")


class SentBooks:
    def __init__(self, channel: int, known: Books | None = None) -> None:
        self.channel = channel
        self.known = dict(known or {})
        self.seq = 0
        self._changes: Books = {}

    def note(self, batch: EventBatch) -> None:
        self.seq = note_books(batch, self.known, self._changes)

    def take_changes(self) -> Books:
        changes, self._changes = self._changes, {}
        return changes

    def health(self, kind: str, detail: str, count: int | None = None) -> Health:
        now = time.time_ns()
        return Health(self.channel, self.seq, now, now, now, kind, detail, count=count)

    def stale(self, but: Collection[int] = ()) -> list[Event]:
        """An empty, stale restatement of each book."""
        now = time.time_ns()
        events: list[Event] = []
        for key, symbol in self.known.items():
            if key in but:
                continue
            security_id, kind = divmod(key, 4)
            head = (self.channel, self.seq, now, now, now, security_id, symbol)
            if kind < len(_KINDS):
                events.append(Book(*head, _KINDS[kind], "stale", (), ()))
            else:
                events.append(Order(*head, "clear", None, None, None, None, None, "stale", True))
        return events
