"""`python -m tests.fuzz.calls FOLDER SEED...` makes random calls into the compiled classes.

It lists each call in FOLDER/calls.txt before making it, and prints the members that ever returned.
"""

import faulthandler
import json
import logging
import sys
from functools import partial
from pathlib import Path

from pitfeed import Engine, Packets
from pitfeed.simulator import Simulation, write_capture
from tests.fuzz import containers, stages
from tests.fuzz.caller import Caller

CLASSES = containers.CLASSES + stages.CLASSES
_CALLS, _ENGINES = 600, 30
_HANG_S = 60


def call_containers(caller):
    for number in range(_CALLS):
        if number % 100 == 0:
            caller.pick_favourites()
        caller.call()


def call_engines(caller):
    """Traffic flows through each, with calls from its stages and calls in between."""
    for _ in range(_ENGINES):
        caller.pick_favourites()
        rig, idle = stages.Rig(caller), caller.rng.choice((0, 0, 1, 5))
        while not rig.done:
            caller.attempt(
                Engine, "process", partial(caller.keep(rig.engine).process, rig.packets())
            )
            for _ in range(idle):
                caller.call()


def main(folder, seeds):
    logging.disable()
    capture, succeeded = folder / "demo.pcap", set()
    write_capture(capture, Simulation(packets=60, settle_loops=0), config=folder / "config.xml")
    for seed in seeds:
        faulthandler.dump_traceback_later(_HANG_S, exit=True)
        with (
            open(folder / "calls.txt", "w", buffering=1) as log,
            containers.arguments(capture) as fitting,
        ):
            for classes, run in (
                (containers.CLASSES, call_containers),
                ([Packets, *stages.CLASSES], call_engines),
            ):
                caller = Caller(seed, classes, fitting | stages.FITTING, containers.CHECKS, log)
                run(caller)
                succeeded |= caller.succeeded
    print(json.dumps(sorted(succeeded)))


if __name__ == "__main__":
    faulthandler.enable()
    main(Path(sys.argv[1]), map(int, sys.argv[2:]))
