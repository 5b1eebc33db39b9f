"""Tells whether a definition may have been missed.

Every snapshot carries the LastUpdateTime of the channel's newest definition. If that is later than
the newest one known, a definition was lost. If it is the same, one may still have been: up to
hundreds share a time, and the loss may have come among them.
"""

from pitfeed.engine.directory import Directory
from pitfeed.engine.recovery.loops import LONGEST_LAG_NS, MOST_INSTRUMENTS, WholeLoop

# Definitions that share a time are sent together. After this long, there are no more of them.
_BURST_NS = 5 * 10**9


class MissedDefinitions:
    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._known_to: int | None = None
        """Every definition up to this time is known. None: that is true of no time."""
        self._following = False
        """No packet has been lost since, so the incremental feed keeps that time current."""
        self._announced = 0
        """The latest time that a snapshot has given."""
        self._newest_in_loop = 0
        self._undefined: set[int] = set()

    @property
    def possible(self) -> bool:
        known = self._known()
        return known is None or self._announced > known

    @property
    def announced(self) -> int:
        return self._announced

    @property
    def latest(self) -> int:
        """The latest time that any loop has given."""
        return max(self._announced, self._newest_in_loop)

    def _known(self) -> int | None:
        if self._known_to is not None and self._following:
            return max(self._known_to, self._directory.last_definition_time)
        return self._known_to

    def seen_from_the_start(self) -> None:
        self._known_to, self._following, self._announced = 0, True, 0

    def lose(self, last_sent: int) -> None:
        """Something was missed after the packet sent at `last_sent`."""
        known = self._known()
        if self._following and known:
            latest = max(known, self._directory.last_definition_sent)
            known -= last_sent - latest < _BURST_NS
        self._known_to, self._following = known, False
        self._directory.defined_since_loss.clear()

    def doubt_all(self) -> None:
        self._known_to = None
        self._directory.defined_since_loss.clear()

    def no_snapshot_will_tell(self) -> None:
        if not self._following:
            self._known_to = None

    def hear_snapshot(self, definitions_time: int) -> None:
        """It must be from after the last loss."""
        self._announced = max(self._announced, definitions_time)
        self._following |= not self.possible

    def hear_of(self, security_id: int) -> None:
        """An instrument with no definition is worth one pass of the loop, which may lack it too."""
        directory = self._directory
        if security_id in directory.instruments or security_id in directory.updated:
            return
        if security_id not in self._undefined and len(self._undefined) < MOST_INSTRUMENTS:
            self._undefined.add(security_id)
            self._known_to = None

    def note_inferred_deletion(self, security_id: int) -> None:
        """If it is heard of again, that is worth another pass."""
        self._undefined.discard(security_id)

    def may_lag(self, loop: WholeLoop, latest_before: int) -> bool:
        """Whether a loop may lack a definition only because it lags. A deletion would have moved
        the latest time past it, before the loop began."""
        directory = self._directory
        absent = directory.instruments.keys() - loop.present - directory.defined_since_loss
        since = max(latest_before, loop.started_at - LONGEST_LAG_NS)
        return any(directory.updated.get(each, 0) >= since for each in absent)

    def hear_definition(self, time: int) -> None:
        self._newest_in_loop = max(self._newest_in_loop, time)

    def hear_whole_loop(self, announced_before: int, following: bool) -> None:
        # A deletion moves the announced time and leaves no trace in the loop.
        self._known_to = max(self._newest_in_loop, announced_before)
        self._following = following
