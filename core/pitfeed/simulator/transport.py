"""The `simulator` transport."""

from itertools import islice

import msgspec

from pitfeed.errors import InputError
from pitfeed.packets import Packets
from pitfeed.plugin.transport import Transport
from pitfeed.reference.channel_config import ChannelConfig
from pitfeed.sbe import Schemas
from pitfeed.simulator.faults import Faults
from pitfeed.simulator.scenario import Profile, Scenario

_BATCH = 256


class SimulatorTransport(Transport):
    """Runs the exchange simulator in process, as fast as it is read."""

    class Options(msgspec.Struct):
        seed: int = 0
        """The same seed gives the same packets."""
        profile: Profile = "futures"
        """The kind of market."""
        instruments: int = 6
        """How many are listed at the start."""
        packets: int = 500
        """Incremental packets until the faults stop. Three more snapshot loops follow."""
        faults: list[str] = []
        """As for `pitfeed simulate --fault`, such as `loss=0.05` or `outage=100-120`."""
        join_at: int = 1
        """The first incremental packet received."""
        loops: bool = True
        """Whether there are snapshot and definition loops."""
        idle_instruments: int = 0
        """Further instruments that never have an order."""

    live = False

    def __init__(self, options: Options, channel: ChannelConfig, schemas: Schemas) -> None:
        from pitfeed.simulator.simulation import Simulation

        self._simulation = Simulation(_scenario(options, channel))
        self._now = 0
        self.feeds = self._simulation.feeds

    @classmethod
    def check(cls, options: Options, channel: ChannelConfig) -> list[str]:
        try:
            _scenario(options, channel)
        except InputError as error:
            return [str(error)]
        return []

    def poll(self, packets: Packets, timeout_ns: int) -> None:
        batch = list(islice(self._simulation, _BATCH))
        for feed, payload, self._now in batch:
            packets.append(feed, payload, self._now)
        self.done = len(batch) < _BATCH

    def now(self) -> int:
        return self._now


def _scenario(options: SimulatorTransport.Options, channel: ChannelConfig) -> Scenario:
    fields = msgspec.structs.asdict(options)
    fields["faults"] = Faults.parse(options.faults, options.seed, options.packets)
    return Scenario(channel=channel.id, **fields)
