import pytest
from msgspec.structs import replace

from pitfeed import PriceSnapshot
from pitfeed.sbe import Schemas, decode_packet, encode_message, encode_packet
from pitfeed_recovery import InstrumentSequencing, NaturalRefresh, SnapshotQueueing
from tests.simulation.oracle import WrongBook
from tests.simulation.runs import provable, run, run_seed, simulation_for


@pytest.mark.parametrize("first", range(0, 300, 30))
def test_a_live_book_is_never_wrong_and_every_book_recovers(first):
    assert sum(map(run_seed, range(first, first + 30))) > 30_000


def test_a_settlement_missed_before_the_first_order_comes_with_a_later_recovery():
    assert run_seed(6028)


def run_planted(strategy, tamper=iter):
    for seed in range(0, 90, 3):
        simulation = simulation_for(seed, "futures")
        try:
            run(simulation, list(tamper(provable(simulation))), strategy())
        except AssertionError as error:
            # A planted fault may also keep books from recovering, which is not the point here.
            if isinstance(error, WrongBook):
                raise


def test_a_strategy_cannot_plant_an_off_by_one():
    class OffByOne(SnapshotQueueing):
        def on_loop_packet(self, packet):
            items = [
                replace(item, last_seq=item.last_seq + 1) if hasattr(item, "last_seq") else item
                for item in packet.items
            ]
            super().on_loop_packet(replace(packet, items=items))

    assert run_planted(OffByOne) is None


def test_a_skipped_rpt_seq_check_is_caught():
    def renumber(datagrams):
        """Hide every jump in RptSeq, as an engine that did not look would."""
        last, rewritten = {}, {}
        for feed, payload, ts_recv in datagrams:
            if feed <= 1 and payload not in rewritten:
                packet = decode_packet(Schemas.builtin(), payload)
                for message in packet.messages:
                    for entry in message.fields.get("NoMDEntries", ()):
                        if "RptSeq" in entry:
                            key = entry["SecurityID"]
                            entry["RptSeq"] = last[key] = last.get(key, 0) + 1
                messages = [encode_message(m.template, m.fields) for m in packet.messages]
                rewritten[payload] = encode_packet(packet.seq, packet.sending_time, messages)
            yield feed, rewritten.get(payload, payload), ts_recv

    with pytest.raises(WrongBook):
        run_planted(InstrumentSequencing, renumber)


def test_a_strategy_cannot_trust_a_natural_refresh_too_early():
    class Trusting(NaturalRefresh):
        def on_damage(self, security_id, part):
            super().on_damage(security_id, part)
            if part == "prices":  # Take the unknown levels for empty ones.
                empty = PriceSnapshot(
                    security_id, 0, self.books.seq - 1, 1, 0, 0, None, None, [], []
                )
                self.books.restore(empty)

    assert run_planted(Trusting) is None
