"""A seeded exchange that sends real MDP 3.0 packets and knows its own books."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "Account",
    "Datagram",
    "ExchangeEvent",
    "Faults",
    "Gateway",
    "Outage",
    "ReplayServer",
    "Scenario",
    "Server",
    "Simulation",
    "TcpServer",
    "TrueBook",
    "TrueTrade",
    "Truth",
    "write_capture",
]

if TYPE_CHECKING:
    from pitfeed.simulator.capture import write_capture
    from pitfeed.simulator.faults import Faults, Outage
    from pitfeed.simulator.gateway import Account, Gateway
    from pitfeed.simulator.replay_server import ReplayServer
    from pitfeed.simulator.scenario import Scenario
    from pitfeed.simulator.server import Server
    from pitfeed.simulator.simulation import Simulation
    from pitfeed.simulator.tcp_server import TcpServer
    from pitfeed.simulator.truth import Datagram, ExchangeEvent, TrueBook, TrueTrade, Truth
else:
    _MODULES = "faults scenario truth simulation capture tcp_server replay_server gateway server"

    def __getattr__(name: str) -> object:
        # Looking up any transport imports this package, and a replay should not pay for all of it.
        if name in __all__:
            for module in _MODULES.split():
                if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                    return found
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
