import time

from pitfeed.pipeline.shorthand import plan_replay
from pitfeed.plugin.options import Place
from pitfeed.plugin.registry import Registry
from pitfeed.simulator import write_capture
from pitfeed.watch.player import Player


def write(folder, *simulations):
    write_capture(folder / "demo.pcap", *simulations, config=folder / "config.xml")
    return folder / "demo.pcap"


def player_of(capture, **options):
    """Paused at the start."""
    registry = Registry.load()
    options.setdefault("config", capture.with_name("config.xml"))
    plan = plan_replay(registry, capture, sinks=[(print, Place())], **options)
    player = Player(plan.pipeline, registry)
    player.toggle()
    return player


async def until(pilot, condition):
    deadline = time.monotonic() + 60
    await pilot.pause()
    while not condition():
        assert time.monotonic() < deadline, shown(pilot.app)
        await pilot.pause(0.02)
    await pilot.pause()


async def enter(pilot, key, answer):
    await pilot.press(key)
    pilot.app.query_one("Input").value = answer
    await pilot.press("enter")


async def go_to(pilot, place):
    await enter(pilot, "g", place)
    await until(pilot, lambda: not pilot.app.source.seeking)


def shown(viewer, panel=None):
    """The text that the terminal gets, of one panel or of the whole screen."""
    lines = [strip.text for strip in viewer.screen._compositor.render_strips()]
    if panel is not None:
        x, y, width, height = viewer.query_one(f"#{panel}").region
        lines = [line[x : x + width].strip("│ ") for line in lines[y : y + height]]
    return "\n".join(lines)
