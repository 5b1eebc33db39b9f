from typing import final

from pitfeed.inspection.totals import Totals
from pitfeed.packets import Packets

MAX_INTERVALS: int

@final
class Tally:
    def __init__(self, start: int, interval_ns: int) -> None:
        """The series have `MAX_INTERVALS` intervals from `start`."""

    def add(self, packets: Packets) -> None: ...
    def finish(self) -> Totals: ...
