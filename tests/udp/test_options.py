"""What the options ask for. No socket is opened here."""

import pytest

from pitfeed import ChannelConfig, Feed
from pitfeed.reference.config_xml import load_config
from pitfeed_transport_udp.options import UdpOptions, plan

GOOD = {"incremental_a": "239.9.0.1:14310"}


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({}, "channel 310 has no incremental feed"),
        ({"feeds": {"snapshot_a": "239.9.0.1:1"}}, "channel 310 has no incremental feed"),
        ({"feeds": {"incremental": "239.9.0.1:1"}}, "choose from incremental_a"),
        ({"feeds": {"incremental_a": "239.9.0.1"}}, "is not an IPv4"),
        ({"feeds": {"incremental_a": "localhost:1"}}, "is not an IPv4"),
        ({"feeds": {"incremental_a": "239.9.0.1:65536"}}, "port must be"),
        ({"feeds": {"incremental_a": "10.9.1.1@127.0.0.1:1"}}, "only a multicast group"),
        ({"feeds": GOOD | {"snapshot_a": GOOD["incremental_a"]}}, "same address and port"),
        ({"feeds": GOOD, "source_specific": True}, "no sender is listed"),
        ({"feeds": GOOD, "disaster_recovery": True}, "no dr-ip"),
    ],
)
def test_a_fault_in_the_options_is_named(options, fault):
    (found,) = plan(UdpOptions(**options), ChannelConfig(310))[1]
    assert fault in found


def test_an_interface_that_this_host_lacks_is_no_fault_of_the_file():
    options = UdpOptions(feeds={"incremental_b": "10.9.1.1@239.9.0.1:9"}, interface="eth9")
    (endpoint,), faults = plan(options, ChannelConfig(310))
    assert not faults
    assert str(endpoint) == "incremental_b (239.9.0.1:9 from 10.9.1.1 on eth9)"


@pytest.mark.parametrize("name", ["futures-2016", "futures-2023", "brokertec-premium-2020"])
def test_every_multicast_channel_of_a_real_configuration_has_a_plan(cme, name):
    channels = load_config(cme / "configs" / f"{name}.xml").values()
    standby = name.startswith("brokertec")
    options = UdpOptions(source_specific=True, disaster_recovery=standby)
    multicast = [c for c in channels if Feed.INCREMENTAL_A in {e.feed for e in c.connections}]
    assert multicast
    for channel in multicast:
        endpoints, faults = plan(options, channel)
        assert not faults
        assert all(each.multicast and each.sources for each in endpoints)
        assert any(each.standby for each in endpoints) == standby
