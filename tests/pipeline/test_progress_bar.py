import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

AT_ONCE = "from pitfeed.cli import main, progress; progress.DELAY_S = 0; main()"
REPLAY = [sys.executable, "-c", AT_ONCE, "replay", "demo.pcap", "--config", "config.xml"]


def on_a_terminal(*flags):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([*REPLAY, *flags], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while block := os.read(ours, 4096):
                shown += block
    os.close(ours)
    return shown.decode()


def left_on_screen(output):
    """For the few controls that a one-line bar uses."""
    lines, row = [""], 0
    for part in re.split(r"(\n|\x1b\[[\d;?]*[A-Za-z])", output.replace("\r", "")):
        if part == "\n":
            row += 1
            lines.append("")
        elif part == "\x1b[1A":
            row -= 1
        elif part == "\x1b[2K":
            lines[row] = ""
        elif not part.startswith("\x1b"):
            lines[row] += part
    return "\n".join(lines)


def test_it_shows_on_a_terminal_only(folder):
    assert "100%" in on_a_terminal("--sink", "null")
    piped = subprocess.run([*REPLAY, "--sink", "null"], capture_output=True, check=True)
    assert piped.stdout + piped.stderr == b""


def test_it_leaves_no_trace_among_the_summary_and_the_warnings(folder):
    output = on_a_terminal("--symbol", "ESH5,NONE")
    assert re.search(r"%.* packets.*ESH5", output, re.DOTALL), "the bar came first"
    screen = left_on_screen(output)
    assert "no instrument matched NONE" in screen
    assert "ESH5" in screen
    assert not re.search(r"% [\d,]+ packets", screen)


def test_it_stays_away_from_events_on_the_same_terminal(folder):
    assert "\x1b" not in on_a_terminal("--sink", "jsonl", "--event", "trade")
