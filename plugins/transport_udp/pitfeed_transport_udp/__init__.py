"""The `udp` transport: live multicast or unicast feeds, and their recording."""

import pitfeed


@pitfeed.hookimpl
def pitfeed_transports() -> "dict[str, type[pitfeed.Transport]]":
    from pitfeed_transport_udp.transport import UdpTransport

    return {"udp": UdpTransport}
