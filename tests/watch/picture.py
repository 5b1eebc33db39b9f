"""Makes the picture of the viewer: `python -m tests.watch.picture docs/watch.svg`."""

import asyncio
import re
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from pitfeed.simulator import Faults, Simulation
from pitfeed.watch.app import Viewer
from tests.watch.driving import go_to, player_of, write


async def picture(folder):
    simulation = Simulation(
        seed=1, packets=2000, resting_orders=160, faults=Faults.parse(["outage=600-604"], 1, 2000)
    )
    with closing(player_of(write(folder, simulation))) as player:
        viewer = Viewer(player, "demo.pcap", "ESH5")
        async with viewer.run_test(size=(130, 36)) as pilot:
            await go_to(pilot, "1500")
            await pilot.press("t")
            await pilot.pause()
            svg = viewer.export_screenshot(simplify=True)
    # The picture fetches nothing: it is drawn in whichever of these fonts the reader has.
    svg = re.sub(r"@font-face \{.*?\}|<!--.*?-->", "", svg, flags=re.DOTALL)
    svg = svg.replace("<svg ", '<svg xml:space="preserve" ', 1)
    svg = svg.replace("Fira Code,", "Menlo, DejaVu Sans Mono, Consolas,")
    return re.sub(r"\n\s+", "\n", re.sub(r"terminal-\d+", "t", svg))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_text(asyncio.run(picture(Path(scratch))))
