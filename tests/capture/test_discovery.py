"""Channels, feed roles and A/B pairs, from the traffic alone."""

from heapq import merge

import pytest

import pitfeed
from pitfeed import Feed
from pitfeed.capture import discover
from pitfeed.capture.discovery import channels as discovery
from pitfeed.cli import main
from pitfeed.reference.config_xml import load_config, write_config
from tests.capture import writers as w
from tests.capture.reading import counters, market, replayed, save, warnings


def places(channel):
    return {(each.feed, each.ip, each.port) for each in channel.connections}


def two_channels(**scenario):
    runs = [w.simulated(seed, channel=310 + seed, **scenario) for seed in (1, 2)]
    return [run[0] for run in runs], list(merge(*(run[1] for run in runs)))


def test_nine_real_channels_replay_with_no_configuration(cme):
    playback, _ = replayed(cme / "captures" / "nine-channels-2018-ab.pcap")
    channels = playback.report()["channels"].values()
    assert playback.channels == (312, 313, 314, 315, 316, 317, 348, 360, 361)
    assert {(each["gaps"], each["lost"], each["malformed"]) for each in channels} == {(0, 0, 0)}
    assert sum(each["packets"] + each["duplicates"] for each in channels) == 99
    assert all("incremental A" in note and "incremental B" in note for note in playback.notes)


@pytest.mark.parametrize(
    ("capture", "config", "ids"),
    [
        ("ch340-2016-ab.pcap", "futures-2016.xml", [340]),
        ("ch326-327-2023-recovery.pcap", "futures-2023.xml", [326, 327]),
    ],
)
def test_inferred_feeds_agree_with_the_configuration_file(cme, capture, config, ids):
    path, known = cme / "captures" / capture, load_config(cme / "configs" / config)
    found = discover([path]).channels
    assert list(found) == list(discover([path], known).channels) == ids
    for channel in found.values():
        assert len(places(channel)) >= 2 and places(channel) <= places(known[channel.id])
    assert market(path) == market(path, config=cme / "configs" / config)


@pytest.mark.parametrize("profile", ["futures", "brokertec", "ebs"])
def test_every_feed_is_found_after_a_late_join_with_loss(profile):
    simulations, datagrams = two_channels(profile=profile, join_at=100, faults=("loss",))
    found = discover([save(w.pcap(datagrams))]).channels
    assert {n: places(c) for n, c in found.items()} == {
        s.config.id: places(s.config) for s in simulations
    }


def test_feeds_pair_by_their_packets_where_ports_say_nothing():
    _, datagrams = two_channels(join_at=100)
    ports = {}
    moved = [
        (ts, (to[0], ports.setdefault(to, 40_000 + 7 * len(ports))), data)
        for ts, to, data in w.incrementals(datagrams)
    ]
    found = discover([save(w.pcap(moved))]).channels.values()
    pairs = {frozenset(each.ip for each in channel.connections) for channel in found}
    assert pairs == {frozenset({f"239.1.{n}.1", f"239.1.{n}.2"}) for n in (55, 56)}


def test_channels_with_like_numbers_on_one_port_stay_apart():
    _, datagrams = two_channels(join_at=100)
    moved = [(ts, (to[0], 9000), data) for ts, to, data in w.incrementals(datagrams, ".1")]
    found = discover([save(w.pcap(moved))]).channels.values()
    assert [[each.feed for each in c.connections] for c in found] == [[Feed.INCREMENTAL_A]] * 2


def test_a_deduplicated_capture_is_one_sequence():
    datagrams, seen = w.incrementals(w.simulated()[1]), set()
    firsts = [each for each in datagrams if each[2] not in seen and not seen.add(each[2])]
    assert len({to for _, to, _ in firsts}) == 2
    assert market(save(w.pcap(firsts))) == market(save(w.pcap(datagrams), "both"))


def test_datamine_channels_are_told_by_their_prefix():
    for channel in (311, 312):
        save(
            w.datamine(
                w.incrementals(w.simulated(channel - 310, channel=channel)[1], ".1"), channel
            ),
            f"day/{channel}",
        )
    playback, _ = replayed("day")
    assert playback.channels == (311, 312)
    assert {book.state for book in playback.books().values()} == {"live"}


def test_a_wrong_channel_says_what_is_there(capsys):
    assert main(["replay", save(w.pcap(w.simulated()[1])), "--channel", "999"]) == 2
    message = capsys.readouterr().err
    assert "matches channel 999" in message and "channel 310" in message
    assert "239.1.54.1:14310" in message


def test_a_wrong_configuration_file_says_what_is_there():
    write_config("config.xml", [each.config for each in two_channels()[0]])
    with pytest.raises(pitfeed.InputError, match=r"(?s)configuration file.*channel 310"):
        market(save(w.pcap(w.simulated()[1])), config="config.xml")


def test_traffic_that_the_configuration_does_not_list_is_named_and_counted():
    simulations, datagrams = two_channels()
    write_config("config.xml", [simulations[0].config])
    playback, _ = replayed(save(w.pcap(datagrams)), config="config.xml")
    assert playback.channels == (311,) and "239.1.56.1:14312" in playback.notes[0]
    assert counters(playback, 311)["skipped_other_channel"] == len(w.simulated(2, channel=312)[1])


def test_a_channel_beyond_the_survey_is_not_missed_in_silence(monkeypatch):
    monkeypatch.setattr(discovery, "SURVEY_BYTES", 1000)
    first, late = w.simulated()[1], w.simulated(2, channel=312)[1]
    filler = [(first[-1][0], ("224.0.1.129", 319), bytes(44))] * 5000
    playback, events = replayed(save(w.pcap(first + filler + late)))
    assert playback.channels == (310,) and "239.1.56.1:14312" in warnings(events)[0]
