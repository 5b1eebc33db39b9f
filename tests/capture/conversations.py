"""A conflated TCP conversation between the client and the simulated gateway, as segments."""

from functools import cache
from random import Random

from tests.capture.writers import FIN, SYN, tcp
from tests.tcp.harness import Desk

SERVER, CLIENT = ("192.0.2.10", 9232), ("192.0.2.20", 40000)
START = 1_736_200_000 * 10**9


@cache
def session(events=150):
    """The desk after the session, and its turns: whether the server speaks, and the bytes."""
    desk = Desk(instruments=6)
    turns = []

    def hear(data):
        turns.extend((False, each) for each in desk.sent)
        desk.sent.clear()
        turns.append((True, data))
        return data

    desk.tamper = hear
    desk.pump()
    for _ in range(events):
        desk.trade(1)
    return desk, turns


def segments(turns, sizes=(1400,), client=CLIENT, first_seq=2**32 - 3000):
    """IP packets. The sequence numbers wrap soon after the start."""
    rng = Random(1)
    ends = {True: (SERVER, client), False: (client, SERVER)}
    seqs = dict.fromkeys(ends, first_seq + 1)
    packets = [tcp(*ends[side], first_seq, flags=SYN) for side in (False, True)]
    for side, data in turns:
        at = 0
        while piece := data[at : at + rng.choice(sizes)]:
            packets.append(tcp(*ends[side], seqs[side], piece))
            seqs[side] += len(piece)
            at += len(piece)
    return packets


def recorded(wire):
    """Timed IP packets of all that a link carried, with a new port for each connection."""
    packets, seqs, port = [], {}, CLIENT[1]
    for ts, side, data in wire:
        ends = {True: (SERVER, (CLIENT[0], port)), False: ((CLIENT[0], port), SERVER)}
        if not seqs:
            seqs = dict.fromkeys(ends, 1)
            packets += [(ts, tcp(*ends[each], 0, flags=SYN)) for each in (False, True)]
        if data is None:
            packets.append((ts, tcp(*ends[side], seqs[side], flags=FIN)))
            seqs, port = {}, port + 1
            continue
        for at in range(0, len(data), 1400):
            packets.append((ts, tcp(*ends[side], seqs[side] + at, data[at : at + 1400])))
        seqs[side] += len(data)
    return packets


def timed(packets):
    return [(START + 1000 * number, packet) for number, packet in enumerate(packets)]
