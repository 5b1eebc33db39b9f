"""A seeded exchange that sends real MDP 3.0 packets and knows its own books."""

from pitfeed.simulator.capture import write_capture
from pitfeed.simulator.faults import Faults, Outage
from pitfeed.simulator.scenario import Scenario
from pitfeed.simulator.simulation import Simulation
from pitfeed.simulator.truth import Datagram, ExchangeEvent, TrueBook, TrueTrade, Truth

__all__ = [
    "Datagram",
    "ExchangeEvent",
    "Faults",
    "Outage",
    "Scenario",
    "Simulation",
    "TrueBook",
    "TrueTrade",
    "Truth",
    "write_capture",
]
