import socket
import threading
from collections import defaultdict
from contextlib import contextmanager

import pitfeed
from pitfeed.sbe import Schemas
from pitfeed_transport_udp.options import UdpOptions
from pitfeed_transport_udp.transport import UdpTransport
from tests.orders import assert_true_orders, fold
from tests.waiting import wait_for

SOCKET_HEALTH = "listening", "receive_buffer", "feed_silent", "feed_resumed", "kernel_drops"


def send(address, *payloads, via="127.0.0.1"):
    """Multicast leaves by the interface with the address `via`, and has it as its source."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((via, 0))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(via))
        for payload in payloads:
            sock.sendto(payload, address)


class Listener:
    """A transport by itself, and all that it has delivered."""

    def __init__(self, channel=None, **options):
        channel = channel or pitfeed.ChannelConfig(310)
        self.transport = UdpTransport(UdpOptions(**options), channel, Schemas.builtin())
        self.packets, self.notices = [], []

    def poll(self, timeout_ns=5_000_000):
        packets = pitfeed.Packets()
        self.transport.poll(packets, timeout_ns)
        self.packets += packets
        self.notices += packets.notices()

    def take(self, count):
        """The next feeds and payloads, which must be all that there are."""
        wait_for(lambda: len(self.packets) >= count, self.poll)
        self.poll(0)
        taken, self.packets = self.packets, []
        return [(feed, payload) for feed, payload, _ in taken]

    def reports(self, kind):
        return [notice.detail for notice in self.notices if notice.kind == kind]

    def await_report(self, kind):
        wait_for(lambda: self.reports(kind), self.poll)
        return self.reports(kind)[0]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.transport.close()


class Watcher:
    """A sink that folds books and orders."""

    def __init__(self):
        self.events, self.books, self.orders = [], {}, defaultdict(dict)

    def __call__(self, event):
        if event.type == "book":
            self.books[event.security_id, event.book] = event
        elif event.type == "order":
            fold(self.orders[event.security_id], event)
        self.events.append(event)

    def health(self, kind):
        return [e for e in self.events if e.type == "health" and e.kind == kind]

    def assert_equal_to(self, simulation):
        compared = 0
        for security_id, true in simulation.books().items():
            sides = {
                "outright": (true.bids, true.asks),
                "implied": (true.implied_bids, true.implied_asks),
            }
            for kind, levels in sides.items():
                if (book := self.books.get((security_id, kind))) or any(levels):
                    assert (book.state, book.bids, book.asks) == ("live", *levels)
                    compared += 1
            assert_true_orders(self.orders[security_id], true)
        assert compared >= 4


@contextmanager
def running(channel, config=None):
    """A pipeline of this channel in a thread, once it listens. Afterwards it has a `report`."""
    pipeline = {"version": 1, "channels": [channel]} | ({"cme_config": config} if config else {})
    watcher, stop = Watcher(), threading.Event()

    def run():
        report = pitfeed.run(pipeline, watcher, stop=stop)
        watcher.report = report["channels"][str(channel["id"])]

    thread = threading.Thread(target=run)
    thread.start()
    try:
        wait_for(lambda: watcher.health("listening") or not thread.is_alive())
        assert thread.is_alive()
        yield watcher
    finally:
        stop.set()
        thread.join()
