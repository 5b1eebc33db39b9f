"""Both clients against servers written from CME's pages, which share no code with pitfeed."""

import hashlib
import hmac
import re
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import pitfeed

NOW = time.time_ns()
ID = 7


def message(template, block, tail=b"", schema=1):
    size, version = 10 + len(block) + len(tail), 12 if schema == 1 else 0
    return struct.pack("<5H", size, len(block), template, schema, version) + block + tail


def group(size, *entries):
    return struct.pack("<HB", size, len(entries)) + b"".join(e.ljust(size, b"\0") for e in entries)


def definition():
    block = struct.pack("<B4xc17x6s6x20si", 0x80, b"A", b"UGC", b"TEN", ID).ljust(224, b"\0")
    return message(54, block, group(9) + group(4, b"GBX\x0a") + group(4) + group(5))


def new_bid(price, rpt_seq=0):
    entry = struct.pack("<qiiIiBBci", price, 5, ID, rpt_seq, 1, 1, 0, b"0", 5)
    no_orders = struct.pack("<H5xB", 24, 0)
    return message(46, struct.pack("<QB2x", NOW, 0x80), group(32, entry) + no_orders)


def snapshot(price):
    entry = struct.pack("<qiiibBcHB", price, 5, 5, 1, 1, 255, b"0", 65535, 128)
    return message(61, struct.pack("<QBi3q", NOW, 0x80, ID, *[2**63 - 1] * 3), group(26, entry))


def packet(seq, *messages):
    return struct.pack("<IQ", seq, NOW + seq) + b"".join(messages)


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        yield server


def books_seen(channel, script, last_bids):
    """Each (state, bids) until these bids are live, while `script` plays the exchange."""
    books, stop, listening = [], threading.Event(), threading.Event()

    def take(event):
        listening.set()
        if event.type == "book" and not stop.is_set():
            books.append((event.state, [level.price for level in event.bids]))
            if books[-1] == ("live", last_bids):
                stop.set()

    with ThreadPoolExecutor() as pool:
        server = pool.submit(script, listening)
        server.add_done_callback(lambda done: done.exception() and stop.set())
        pitfeed.run({"channels": [{"id": 310, **channel}]}, take, stop=stop)
    server.result()
    return books


class Session:
    """The gateway's side of one connection."""

    def __init__(self, listener):
        self.socket, _ = listener.accept()
        self.socket.settimeout(60)
        self.sent = self.received = 0

    def read(self, template):
        head = struct.unpack("<2sIQ5H", self.socket.recv(24, socket.MSG_WAITALL))
        self.received += 1
        assert head[:2] + head[5:] == (b"\xfe\xca", self.received, template, 2, 0)
        return self.socket.recv(head[3] - 10, socket.MSG_WAITALL)

    def send(self, *messages):
        self.sent += 1
        self.socket.sendall(b"\xfe\xca" + packet(self.sent, *messages))

    def subscribe(self, request_ids):
        signature, key_id, uuid, at, names = struct.unpack("<32s20sQQ10s", self.read(200))
        canonical = b"%d\n%d\nMD41H\nLIST2" % (at, uuid)
        assert signature == hmac.new(b"\xfb\xff\xfek", canonical, hashlib.sha256).digest()
        assert (key_id, names) == (b"EJMYTiDhhCGNQvjqGwVn", b"MD41HLIST2")
        self.send(message(202, struct.pack("<QQH4x", uuid, at, 65535), schema=2))
        for template in 208, 209, 205:
            request = self.read(template)
            assert request[4:] == b"\1" + group(6, b"UGC") + group(4)
            assert request[:4] not in request_ids
            request_ids.add(request[:4])
            self.send(message(206, request[:5] + b"\0", group(6) + group(4), schema=2))
            if template == 208:
                self.send(definition())
        return uuid


def test_a_conflated_session_is_negotiated_lost_and_negotiated_again(listener):
    def gateway(listening):
        request_ids, first = set(), Session(listener)
        with first.socket:
            first_uuid = first.subscribe(request_ids)
            first.send(snapshot(100), new_bid(101))
            first.send(message(203, b"Maintenance".ljust(64, b"\0") + b"\3" + bytes(5), schema=2))
        second = Session(listener)
        with second.socket:
            uuid = second.subscribe(request_ids)
            second.send(snapshot(200))
            assert struct.unpack_from("<Q", second.read(203), 48) == (uuid,) != (first_uuid,)

    transport = {
        "kind": "conflated_tcp",
        "host": "127.0.0.1",
        "port": listener.getsockname()[1],
        "session": "MD41H",
        "firm": "LIST2",
        "access_key_id": "EJMYTiDhhCGNQvjqGwVn",
        "secret_key": "-__-aw",
        "subscribe": {"groups": ["UGC"]},
    }
    books = books_seen({"transport": transport}, gateway, [200])
    assert books == [("live", [100]), ("live", [101, 100]), ("stale", [101, 100]), ("live", [200])]


def test_a_gap_is_filled_by_logon_request_and_logout(listener):
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        feed = free.getsockname()

    def exchange(listening):
        def read():
            text = b""
            while not (whole := re.fullmatch(rb"(9=(\d+)\x01(.*\x01))10=(\d{3})\x01", text)):
                text += (byte := connection.recv(1))
                assert byte
            assert (int(whole[2]), int(whole[4])) == (len(whole[3]), sum(whole[1]) % 256)
            return whole[3].replace(b"\1", b"|").decode()

        def send(data):
            connection.sendall(struct.pack("<H", len(data)) + data)

        assert listening.wait(60)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(packet(1, definition(), new_bid(1, 1)), feed)
            sender.sendto(packet(4, new_bid(4, 4)), feed)
        with listener.accept()[0] as connection:
            connection.settimeout(60)
            assert read() == "35=A|553=CME|554=CME|"
            send(packet(1, message(15, b"\x1e")))
            assert re.fullmatch(r"35=V\|1180=310\|262=[^|]+\|1182=2\|1183=3\|", read())
            for seq in 2, 3:
                send(packet(seq, new_bid(seq, seq)))
            assert read() == "35=5|"

    replay = {"hosts": "127.0.0.1", "port": listener.getsockname()[1]}
    channel = {
        "transport": {"kind": "udp", "feeds": {"incremental_a": "{}:{}".format(*feed)}},
        "recovery": {"tcp_replay": replay},
    }
    books = books_seen(channel, exchange, [4, 3, 2, 1])
    live = [bids for state, bids in books if state == "live"]
    assert live[0] == [1] and all(bids == list(range(len(bids), 0, -1)) for bids in live)
