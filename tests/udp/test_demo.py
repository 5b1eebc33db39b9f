import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import netns
from tests.waiting import wait_for

ROOT = Path(__file__).resolve().parents[2]


def processes_with(marker):
    found = []
    for path in Path("/proc").glob("[0-9]*/ns/net"):
        try:
            if os.readlink(path) == marker:
                found.append(path.parts[2])
        except OSError:
            continue
    return found


@pytest.mark.timeout(600)
def test_the_demo_shows_a_gap_and_its_recovery_and_leaves_no_process():
    # The shell outlives the demo, so that the namespace's number is not used again meanwhile.
    script = 'readlink /proc/self/ns/net; "$@"; echo "status $?"; read _'
    command = netns.command("sh", "-c", script, "sh", sys.executable, ROOT / "examples/demo.py")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        namespace, output = run.stdout.readline().strip(), ""
        for line in run.stdout:
            output += line
            if line.startswith("status "):
                break
        wait_for(lambda: processes_with(namespace) == [str(run.pid)])
    assert output.endswith("Every book is live and equals the simulator's.\nstatus 0\n")
    assert output.index(" gap") < output.index("stale") < output.rindex("recovered")
    assert "replayed" in output
