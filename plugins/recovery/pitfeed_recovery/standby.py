"""Joins a loop's feed A, and its feed B only if A stays silent."""

from pitfeed import Feed, Feeds


class LoopFeed:
    def __init__(self, feeds: Feeds, a: Feed, b: Feed, patience_ns: int) -> None:
        self._feeds = feeds
        self._sides = [feed for feed in (a, b) if feed in feeds.available]
        self._patience_ns = patience_ns
        self._heard = 0
        self.available = bool(self._sides)

    @property
    def deadline(self) -> int | None:
        """When to turn to the standby."""
        waiting = [feed in self._feeds.joined for feed in self._sides] == [True, False]
        return self._heard + self._patience_ns if waiting else None

    def want(self, wanted: bool) -> None:
        if not wanted:
            for feed in self._sides:
                self._feeds.leave(feed)
        elif self._sides and self._sides[0] not in self._feeds.joined:
            self._feeds.join(self._sides[0])
            self._heard = self._feeds.now

    def hear(self, feed: Feed) -> None:
        if feed in self._sides[:1]:
            self._heard = self._feeds.now

    def check(self) -> None:
        if self.deadline is not None and self.deadline <= self._feeds.now:
            a, b = self._sides
            self._feeds.report("standby", f"{a.name} is silent: joining {b.name} as well")
            self._feeds.join(b)
