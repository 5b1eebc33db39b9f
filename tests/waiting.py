"""Tests wait for conditions, never for fixed times, so that a loaded machine does not fail them."""

import time

PATIENCE_S = 170  # Just under pytest's timeout, whose message would not name the condition.


def wait_for(condition, meanwhile=lambda: time.sleep(0.01)):
    """The condition's first true result."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        meanwhile()
    return result
