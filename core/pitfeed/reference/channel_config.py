"""What CME's config.xml says about a channel."""

import msgspec

from pitfeed.feeds import Feed


class Connection(msgspec.Struct, frozen=True):
    feed: Feed
    port: int
    ip: str | None = None
    """The multicast group. TCP replay has none."""
    hosts: tuple[str, ...] = ()
    """The senders of a UDP feed, or the replay servers."""
    dr_ip: str | None = None
    dr_hosts: tuple[str, ...] = ()


class Product(msgspec.Struct, frozen=True):
    code: str
    groups: tuple[str, ...] = ()


class ChannelConfig(msgspec.Struct, frozen=True):
    id: int
    label: str = ""
    products: tuple[Product, ...] = ()
    connections: tuple[Connection, ...] = ()
