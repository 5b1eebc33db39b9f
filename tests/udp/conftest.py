import time

import pytest

from tests.udp.harness import Listener, send
from tests.waiting import wait_for


@pytest.fixture(scope="module")
def stamping():
    """Linux starts to stamp datagrams a moment after the first socket asks it to."""
    with Listener(feeds={"incremental_a": "127.0.0.1:30999"}) as listener:

        def stamped_on_arrival():
            send(("127.0.0.1", 30999), b"")
            sent = time.time_ns()
            listener.poll()
            return listener.packets and listener.packets[-1][2] <= sent

        wait_for(stamped_on_arrival)
        yield
