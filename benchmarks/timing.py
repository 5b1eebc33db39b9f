"""Absolute times drift, so a case and its yardstick take turns."""

import statistics
import time
from collections.abc import Callable, Mapping

Case = Callable[[], float]


def medians(cases: Mapping[str, Case], runs: int) -> dict[str, float]:
    rounds = [{name: case() for name, case in cases.items()} for _ in range(runs)]
    return {name: statistics.median(each[name] for each in rounds) for name in cases}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    result = work()
    took = time.perf_counter() - began
    del result  # Only now: freeing it is not part of the work.
    return took
