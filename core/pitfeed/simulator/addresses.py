"""Where simulated feeds are sent. None of these addresses is the exchange's."""

from pitfeed.feeds import Feed
from pitfeed.reference.channel_config import ChannelConfig, Connection, Product
from pitfeed.simulator.exchange import Exchange

LABEL = "Simulated"


def multicast_address(channel: int, feed: Feed) -> tuple[str, int]:
    """A group of the private 239/8 range. As at CME, the A feeds share a port, and so do the B."""
    high, low = divmod(channel, 256)
    return f"239.{high}.{low}.{feed + 1}", 14_000 + 1000 * (feed % 2) + channel % 1000


def channel_config(market: Exchange) -> ChannelConfig:
    scenario = market.scenario
    groups = dict.fromkeys(listing.group for listing in market.listings.values())
    connections = []
    for feed in sorted(scenario.feeds):
        group, port = multicast_address(scenario.channel, feed)
        connections.append(Connection(feed, port, group))
    return ChannelConfig(
        scenario.channel,
        f"{LABEL} {scenario.profile}",
        tuple(Product(group, (group,)) for group in groups),
        tuple(connections),
    )
