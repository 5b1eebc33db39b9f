"""`pitfeed simulate`"""

import logging
from pathlib import Path
from typing import Annotated

from typer import Option

from pitfeed.errors import InputError
from pitfeed.simulator import Faults, Scenario, Simulation, write_capture
from pitfeed.simulator.addresses import LABEL
from pitfeed.simulator.faults import FAULT_NAMES
from pitfeed.simulator.scenario import Profile

log = logging.getLogger("pitfeed")

FAULT_HELP = f"What goes wrong; may be repeated. One of {', '.join(FAULT_NAMES)}."


def command(
    out: Annotated[Path, Option(metavar="PCAP", help="Write a capture.")],
    config: Annotated[
        Path | None,
        Option(metavar="XML", help="Where to describe the feeds. [default: config.xml]"),
    ] = None,
    seed: Annotated[int, Option(help="The same seed gives the same packets.")] = 0,
    profile: Annotated[Profile, Option(help="The kind of market.")] = "futures",
    channel: Annotated[
        list[int] | None, Option(metavar="N", help="May be repeated. [default: 310]")
    ] = None,
    packets: Annotated[
        int, Option(help="Incremental packets of each channel. Three snapshot loops follow.")
    ] = 2000,
    instruments: Annotated[int, Option(help="Instruments of each channel.")] = 6,
    resting_orders: Annotated[int, Option(help="Orders in the deepest book.")] = 48,
    packets_per_second: Annotated[int, Option(help="The mean incremental rate.")] = 1000,
    fault: Annotated[list[str] | None, Option(metavar="NAME[=VALUE]", help=FAULT_HELP)] = None,
    join_at: Annotated[int, Option(help="Leave out all before this packet: a late join.")] = 1,
    loops: Annotated[bool, Option(help="Send snapshot and definition loops.")] = True,
    plain: Annotated[
        bool,
        Option("--plain", help="Only New, Change and Delete, in the mix of a real channel."),
    ] = False,
) -> None:
    """Simulate the exchange, into a capture or over sockets."""
    scenario = Scenario(
        seed=seed,
        profile=profile,
        packets=packets,
        instruments=instruments,
        resting_orders=resting_orders,
        packets_per_second=packets_per_second,
        join_at=join_at,
        loops=loops,
        plain=plain,
    )
    faults = Faults.parse(fault or (), seed, packets)
    simulations = [Simulation(scenario, channel=each, faults=faults) for each in channel or [310]]
    config = config or out.with_name("config.xml")
    _spare_real_config(config)
    count = write_capture(out, *simulations, config=config)
    log.info("wrote %s datagrams to %s, and %s", f"{count:,}", out, config)


def _spare_real_config(path: Path) -> None:
    if path.is_file() and f'label="{LABEL} '.encode() not in path.read_bytes():
        raise InputError(f"{path} is not the simulator's: move it, or name another with --config")
