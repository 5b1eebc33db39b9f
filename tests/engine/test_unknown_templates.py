"""A message that cannot be applied may have changed any book."""

import json

import pytest

import pitfeed
from pitfeed import Decoder, Feed
from pitfeed.cli import main
from pitfeed.engine.decode.generic import GenericDecoder
from pitfeed.sbe import Schemas, encode_message
from pitfeed_recovery import InstrumentSequencing, NaturalRefresh, SnapshotQueueing
from tests.engine.channel import Channel
from tests.engine.messages import (
    BID,
    CHANGE,
    HEARTBEAT,
    MORE,
    NEW,
    UNKNOWN,
    attached,
    book,
    definition,
    level,
    order_snapshot,
    resting,
    snapshot,
)

PRICES, ORDERS = Feed.SNAPSHOT_A, Feed.ORDER_SNAPSHOT_A


def trading(strategy=None, **stages):
    """Two books of one order each. The next packet is 3."""
    channel = Channel(strategy, **stages)
    channel.send(definition(1), definition(2))
    first = (level(each, NEW, BID, 1, 30, 1, rpt=1) for each in (1, 2))
    channel.send(book(*first, orders=[attached(each, NEW, each, 1) for each in (1, 2)]))
    return channel


def states(channel, security_id):
    return channel.state(security_id), channel.order_states[security_id]


def test_every_book_turns_provisional_at_once_and_the_remedies_are_named():
    channel = trading()
    channel.send(UNKNOWN)
    assert states(channel, 1) == states(channel, 2) == ("provisional", "provisional")
    assert (channel.bids(1), list(channel.orders[1])) == ([(30, 1)], [1])
    (event,) = channel.health("unknown_template")
    assert "--schema" in event.detail and "--harmless-template" in event.detail


def test_in_mid_event_too():
    channel = trading()
    channel.send(book(level(1, CHANGE, BID, 1, 30, 2, rpt=2), flags=MORE), UNKNOWN)
    assert (channel.state(1), channel.bids(1)) == ("provisional", [(30, 2)])


@pytest.mark.parametrize(
    ("strategy", "proven"),
    [(NaturalRefresh, "live"), (InstrumentSequencing, "live"), (SnapshotQueueing, "provisional")],
)
def test_books_keep_updating_and_only_an_rpt_seq_that_runs_on_proves_prices(strategy, proven):
    channel = trading(strategy())
    channel.send(UNKNOWN)
    for skipped in (0, 1):
        updates = (level(1, NEW, BID, 1, 31 + skipped, 1, rpt=2 + skipped),)
        updates += (level(2, NEW, BID, 1, 31 + skipped, 1, rpt=3 + skipped),)
        channel.send(book(*updates, orders=[attached(1, NEW, 7 + skipped, 1)]))
    assert (states(channel, 1), list(channel.orders[1])) == ((proven, "provisional"), [1, 7, 8])
    assert (channel.state(2), channel.bids(2)) == ("provisional", [(32, 1), (31, 1), (30, 1)])


def test_an_instrument_that_comes_later_is_not_taken_as_empty():
    channel = trading()
    channel.send(UNKNOWN)
    channel.send(definition(3), book(level(3, NEW, BID, 1, 9, 1, rpt=2)))
    assert channel.state(3) == "provisional"


class TestSnapshots:
    @pytest.fixture
    def channel(self):
        channel = trading()
        channel.send(UNKNOWN)
        return channel

    def loops(self, channel, last_seq):
        channel.loop(PRICES, snapshot(1, last_seq, [(30, 5)], rpt=2), seq=1)
        channel.loop(ORDERS, order_snapshot(1, last_seq, resting(BID, 1, 30, 5)), seq=1)

    def test_later_ones_prove_the_books_and_end_recovery(self, channel):
        channel.send(HEARTBEAT)
        self.loops(channel, 4)
        assert (states(channel, 1), channel.bids(1)) == (("live", "live"), [(30, 5)])
        assert not {PRICES, ORDERS} & channel.joined

    def test_earlier_ones_do_not(self, channel):
        channel.send(HEARTBEAT)
        channel.send(UNKNOWN)
        self.loops(channel, 4)
        assert states(channel, 1) == ("provisional", "provisional")

    @pytest.mark.parametrize(
        ("following", "wait_ms", "state"),
        [
            ((), 1, "provisional"),
            ((), 1000, "live"),
            ((HEARTBEAT,), 1000, "live"),
            ((book(level(2, NEW, BID, 1, 31, 1, rpt=9)),), 1000, "provisional"),
        ],
    )
    def test_one_as_of_that_very_packet_may_be_cut_unless_the_feed_stays_quiet(
        self, channel, following, wait_ms, state
    ):
        for message in following:
            channel.send(message)
        channel.wait(wait_ms)
        self.loops(channel, 3)
        assert states(channel, 1) == (state, state)


def test_a_strategy_that_knows_nothing_of_them_is_told_of_a_gap():
    class Older(pitfeed.RecoveryStrategy):
        def on_gap(self, first_seq, last_seq):
            self.gap = first_seq, last_seq

    strategy = Older()
    trading(strategy).send(UNKNOWN)
    assert strategy.gap == (3, 3)


def test_a_conflated_session_is_renewed_ever_more_rarely_while_they_keep_coming():
    channel, renewals = Channel(feeds=[Feed.CONFLATED]), []
    channel.notify(pitfeed.SessionStarted())
    for step in range(100):
        channel.receive(channel.packet(UNKNOWN), Feed.CONFLATED)
        if len(channel.replays) > len(renewals):
            renewals.append(step * 10)
            channel.notify(pitfeed.SessionStarted())
        channel.wait(10_000)
    assert renewals == [0, 60, 180, 420, 900]


def test_a_harmless_one_takes_its_number_in_a_loop():
    channel = trading(decoder=Decoder(Decoder.Options(harmless_templates=(99,))))
    channel.send_after_gap(HEARTBEAT)
    for message in (UNKNOWN, snapshot(1, 4, [(30, 1)], rpt=1)):
        channel.loop(PRICES, message)
    assert (channel.state(2), channel.count("loop_packets_lost")) == ("live", 0)


def test_one_in_a_loop_changes_no_book_and_is_no_empty_loop():
    channel = Channel(SnapshotQueueing())
    channel.send_after_gap(definition(1), lost=3)
    for _ in range(3):
        channel.loop(PRICES, UNKNOWN)
        channel.loop(PRICES, HEARTBEAT)
        channel.wait(30_000)
        channel.send(HEARTBEAT)
    assert channel.engine.book_states() == {"live": 0, "provisional": 0, "stale": 1}


@pytest.mark.parametrize("cls", [Decoder, GenericDecoder])
def test_a_harmless_template_is_only_counted(cls):
    channel = trading(decoder=cls(Decoder.Options(harmless_templates=(99,))))
    channel.send(UNKNOWN)
    assert (states(channel, 1), channel.of("health")) == (("live", "live"), [])
    assert (channel.count("harmless_templates"), channel.count("unknown_templates")) == (1, 0)


NEWER_SCHEMA = """<sbe:messageSchema xmlns:sbe="http://www.fixprotocol.org/ns/simple/1.0"
    package="mktdata" id="1" version="99" byteOrder="littleEndian">
  <types>
    <type name="uInt64" primitiveType="uint64"/>
    <type name="uInt8" primitiveType="uint8"/>
  </types>
  <sbe:message name="{name}" id="99" blockLength="9">
    <field name="TransactTime" id="60" type="uInt64"/>
    <field name="MatchEventIndicator" id="5799" type="uInt8"/>
  </sbe:message>
</sbe:messageSchema>"""


@pytest.mark.parametrize("name", ["MDIncrementalRefreshAuction99", "MDIncrementalRefreshBook99"])
def test_so_is_one_that_a_newer_schema_describes_but_pitfeed_cannot_apply(name, tmp_path):
    (tmp_path / "new.xml").write_text(NEWER_SCHEMA.format(name=name))
    schemas = Schemas.load(tmp_path / "new.xml")
    channel = trading(decoder=Decoder(None, schemas))
    fields = {"TransactTime": 1, "MatchEventIndicator": 0x80}
    channel.send(encode_message(schemas.template(1, 99), fields))
    assert (states(channel, 1), channel.count("malformed")) == (("provisional",) * 2, 0)


def test_the_commands_and_replay_take_the_harmless_templates(tmp_path, capsys):
    path = str(tmp_path / "day.pcap")
    assert (
        main(["simulate", "--out", path, "--packets", "200", "--fault", "extra_messages=0.1"]) == 0
    )
    capsys.readouterr()
    replay = pitfeed.replay(path, events="health")
    (template,) = {
        int(e.detail.split(",")[0].split()[-1]) for e in replay if "skipping" in e.detail
    }

    books = pitfeed.replay(path, events="book", harmless_templates=template)
    assert {book.state for book in books} == {"live"}
    flag = ["--harmless-template", str(template)]
    assert main(["replay", path, "--sink", "null", "--report", "-", *flag]) == 0
    (counters,) = json.loads(capsys.readouterr().out)["channels"].values()
    assert counters["harmless_templates"] > counters["unknown_templates"] == 0
    verdicts = []
    for flags in ([], flag):
        main(["inspect", path, "--json", *flags])
        verdicts.append(json.loads(capsys.readouterr().out)["verdict"])
    assert verdicts == ["usable", "sound"]
