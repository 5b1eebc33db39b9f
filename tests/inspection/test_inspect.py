"""`pitfeed inspect`, on real captures' known answers and on simulated faults."""

import json
import re
import statistics
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path

import pytest
from msgspec.structs import replace

from pitfeed import Feed
from pitfeed.cli import main
from pitfeed.reference.channel_config import Connection
from pitfeed.reference.config_xml import format_config, load_config
from pitfeed.sbe import Schemas, decode_packet, encode_message, encode_packet
from tests.capture import conversations
from tests.capture import writers as w
from tests.capture.reading import datagrams_of, save
from tests.capture.secdef import SECDEF


@pytest.fixture
def inspect(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(capture, *flags):
        path = save(w.pcap(capture)) if isinstance(capture, list) else capture
        assert main(["inspect", str(path), "--json", "--html", "page.html", *flags]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def seq(datagram):
    return int.from_bytes(datagram[2][:4], "little")


def test_channel_340(cme, inspect):
    path = cme / "captures" / "ch340-2016-ab.pcap"
    report = inspect(path)
    channel = report["channels"]["340"]
    counts = [channel[name] for name in ("packets", "messages", "instruments", "trades")]
    assert counts == [5000, 10_273, 127, 355]
    assert (channel["seq_ranges"], channel["schema_versions"]) == ([[5615, 10614]], [6])
    assert [feed["datagrams"] for feed in channel["feeds"]] == [5000, 5000]
    assert (
        [channel["loss"][side]["missing"] for side in "ab"]
        == [0, 0]
        == [channel["loss"]["both"]] * 2
    )
    assert sum(use["incremental"] for use in channel["templates"]) == 10_273
    assert sum(channel["series"]["packets"]) == 5000
    assert (report["verdict"], report["files"][0]["form"]) == ("usable", "pcapng")

    times = {(each[1][1], seq(each)): each[0] for each in datagrams_of(path)}
    pairs = [(times[14340, n], times[15340, n]) for n in range(5615, 10615)]
    leads = [b - a for a, b in pairs]
    assert channel["lead"]["a_first"] == sum(lead > 0 for lead in leads)
    assert channel["lead"]["median_ns"] == pytest.approx(statistics.median(leads), rel=0.03)
    for name, width in ("packets_per_s", 10**9), ("packets_per_ms", 10**6):
        peak = max(Counter(min(pair) // width for pair in pairs).values())
        assert channel["peaks"][name]["count"] == peak


def test_nine_channels(cme, inspect):
    report = inspect(cme / "captures" / "nine-channels-2018-ab.pcap")
    losses = [channel["loss"] for channel in report["channels"].values()]
    assert [loss["both"] for loss in losses] == [0] * 9
    assert sum(loss[side]["missing"] for loss in losses for side in "ab") == 4
    assert (report["frames"]["frames"], report["frames"]["skipped_not_mdp"]) == (100, 1)


def test_recovery_loops_alone(cme, inspect):
    report = inspect(cme / "captures" / "ch326-327-2023-recovery.pcap")
    assert report["frames"]["skipped_not_mdp"] == 4
    for channel in report["channels"].values():
        assert (channel["packets"], channel["schema_versions"]) == (0, [9])
        assert len(channel["feeds"]) == 3 and channel["definitions"]


def test_a_clean_capture_is_sound_and_matches_its_snapshots(inspect):
    simulation, datagrams = w.simulated()
    report = inspect(datagrams)
    channel = report["channels"]["310"]
    assert (report["verdict"], channel["trades"]) == ("sound", len(simulation.truth.trades))
    assert (
        channel["books"]["snapshots_matched"] > 20 and not channel["books"]["snapshots_mismatched"]
    )


def test_loss_is_told_apart_by_feed(inspect):
    lost = {"1": {50, 51, 90, 120, 121, 122, 200}, "2": {70, 120, 121, 122, 200}}
    report = inspect([d for d in w.simulated()[1] if seq(d) not in lost.get(d[1][0][-1], ())])
    channel = report["channels"]["310"]
    loss = channel["loss"]
    assert (loss["a"]["missing"], loss["b"]["missing"], loss["both"], loss["gaps"]) == (7, 5, 4, 2)
    assert [(g["first_seq"], g["last_seq"]) for g in loss["first_gaps"]] == [(120, 122), (200, 200)]
    assert [sum(channel["series"][name]) for name in ("missing_a", "missing_b", "lost")] == [
        7,
        5,
        4,
    ]
    assert report["verdict"] == "faulty"


def test_a_gap_that_the_recorded_replay_filled_is_no_fault(inspect):
    simulation, datagrams = w.simulated()
    replay = Connection(Feed.REPLAY, 1, hosts=("192.0.2.2",))
    config = replace(simulation.config, connections=(*simulation.config.connections, replay))
    datagrams = sorted(
        (ts + 200_000_000, ("192.0.2.2", 1), data) if seq((ts, to, data)) == 99 else (ts, to, data)
        for ts, to, data in w.incrementals(datagrams, ".1")
    )
    report = inspect(datagrams, "--config", save(format_config([config]).encode(), "config.xml"))
    channel = report["channels"]["310"]
    assert (report["verdict"], channel["loss"]["both"]) == ("sound", 1)
    assert channel["feeds"][-1]["feed"] == "TCP replay"
    assert channel["packets"] == len(datagrams)


@pytest.mark.parametrize("seed", range(4))
def test_simulated_loss_is_what_the_network_lost(seed, inspect):
    faults = "loss", "loss_both", "burst", "duplication", "reordering", "lag_b_ns=2000000"
    _, datagrams = w.simulated(seed, faults=faults)
    a, b = ({seq(each) for each in w.incrementals(datagrams, side)} for side in (".1", ".2"))
    channel = inspect(datagrams)["channels"]["310"]
    found = (
        channel["loss"]["a"]["missing"],
        channel["loss"]["b"]["missing"],
        channel["loss"]["both"],
    )
    assert found == tuple(max(each) - min(each) + 1 - len(each) for each in (a, b, a | b))
    assert channel["lead"]["median_ns"] == pytest.approx(2_000_000, rel=0.2)


@pytest.mark.parametrize("fault", ["restart", "renumbering_reset"])
def test_a_new_numbering_is_no_loss(fault, inspect):
    channel = inspect(w.simulated(faults=(fault, "lag_b_ns=3000000"))[1])["channels"]["310"]
    loss = channel["loss"]
    assert len(channel["seq_ranges"]) == 2
    assert (loss["a"]["missing"], loss["b"]["missing"], loss["both"]) == (0, 0, 0)


def changed(datagrams, template, change):
    """With `change` applied to each entry of the messages of one template."""

    def rewrite(payload):
        packet = decode_packet(Schemas.builtin(), payload)
        for message in packet.messages:
            for entry in message.fields["NoMDEntries"] if message.template_id == template else ():
                change(entry)
        messages = [encode_message(m.template, m.fields, m.version) for m in packet.messages]
        return encode_packet(packet.seq, packet.sending_time, messages)

    return [(ts, to, rewrite(payload)) for ts, to, payload in datagrams]


def test_a_book_that_differs_from_its_snapshot_is_a_fault(inspect):
    def grow(entry):
        if entry["MDEntryType"] == "0" and entry["MDEntrySize"]:
            entry["MDEntrySize"] += 1

    report = inspect(changed(w.simulated()[1], 52, grow))
    books = report["channels"]["310"]["books"]
    assert report["verdict"] == "faulty" and books["snapshots_mismatched"]
    assert "mismatch" in {each["kind"] for each in books["incidents"]}


def test_crossed_books_are_reported(inspect):
    def lift(entry):
        if entry["MDEntryType"] == "0" and entry["MDEntryPx"] is not None:
            entry["MDEntryPx"] += 10**13

    report = inspect(changed(changed(w.incrementals(w.simulated()[1]), 46, lift), 47, lift))
    books = report["channels"]["310"]["books"]
    assert report["verdict"] == "usable" and books["crossed"]
    assert books["incidents"][0]["kind"] == "crossed"


def test_a_damaged_file_is_reported_up_to_the_damage(inspect):
    report = inspect(save(w.pcap(w.simulated()[1][:300]) + b"\xee" * 99))
    assert (report["verdict"], report["frames"]["frames"]) == ("faulty", 300)
    assert "damaged at byte" in report["findings"][0]["text"]


def test_a_conflated_conversation(inspect):
    packets = conversations.timed(conversations.segments(conversations.session()[1]))
    (channel,) = inspect(save(w.pcap_of(packets)))["channels"].values()
    assert channel["feeds"][0]["feed"] == "conflated TCP" and channel["books"]["states"]["live"]
    del packets[-20]
    assert inspect(save(w.pcap_of(packets)))["verdict"] == "faulty"


def test_the_channels_found_are_written_as_a_configuration(inspect):
    simulation, datagrams = w.simulated()
    inspect(datagrams, "--write-config", "found.xml")
    assert load_config("found.xml")[310].connections == simulation.config.connections


def test_an_output_never_replaces_a_capture(inspect):
    data = w.pcap(w.simulated()[1])
    assert main(["inspect", "--html", save(data, "a"), save(data, "b")]) == 2
    assert Path("a").read_bytes() == data


def test_the_json_names_are_fixed(inspect):
    report = inspect(w.simulated()[1])
    assert " ".join(report) == (
        "verdict findings files first_ts last_ts series_start series_interval_ns frames channels"
    )
    assert " ".join(report["channels"]["310"]) == (
        "label first_ts last_ts feeds packets messages malformed seq_ranges schema_versions loss "
        "lead peaks templates instruments definitions trades busiest books series counters findings"
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("terminal", [False, True])
def test_text_from_the_feed_stays_text(terminal, inspect, capsys, monkeypatch):
    simulation, datagrams = w.simulated()
    symbol = b"<img>\x1b[2J[red]:cd:"
    old = b"ESH5".ljust(20, b"\0")
    datagrams = [(ts, to, data.replace(old, symbol.ljust(20, b"\0"))) for ts, to, data in datagrams]
    label = "&lt;script&gt;[/bold]$body\x9b"
    save(format_config([simulation.config]).replace("Simulated", label).encode(), "config.xml")
    path = save(w.pcap(datagrams)[:-1], "<iframe>\x1b]0;x\x07")
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("COLUMNS", "120")
    assert main(["inspect", path, "--config", "config.xml", "--html", "page.html"]) == 0

    shown, page = capsys.readouterr().out, Page(Path("page.html").read_text())
    assert ("\x1b" in shown) == terminal
    for text in re.sub(r"\x1b\[[0-9;]*m", "", shown), page.text:
        assert all(character.isprintable() for character in text.replace("\n", ""))
        for piece in r"<img>\x1b[2J[red]:cd:", r"<script>[/bold]$body\x9b", r"<iframe>\x1b]0;x\x07":
            assert piece in text
    assert "svg" in page.tags and not page.tags & {"img", "script", "iframe", "link"}
    assert not page.attributes & {"src", "href"}


def test_definitions_name_the_busiest_instruments(inspect):
    datagrams = w.incrementals(w.simulated(join_at=100)[1])
    report = inspect(datagrams, "--definitions", save(SECDEF, "secdef"))
    symbols = {each["security_id"]: each["symbol"] for each in report["channels"]["310"]["busiest"]}
    assert symbols[31000001] == "ESH5"
