"""The conflated TCP client and the TCP replay client."""

from __future__ import annotations

import pitfeed


@pitfeed.hookimpl
def pitfeed_transports() -> dict[str, type[pitfeed.Transport]]:
    from pitfeed_transport_tcp.conflated_transport import ConflatedTcp
    from pitfeed_transport_tcp.replay_transport import TcpReplay

    return {"conflated_tcp": ConflatedTcp, "tcp_replay": TcpReplay}
