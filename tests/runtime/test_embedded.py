"""Embedded Ray, and signals, as whole processes in a namespace that has only loopback."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests import netns
from tests.runtime.support import PLUGINS, expected, release, written
from tests.waiting import wait_for

pytestmark = pytest.mark.timeout(600)

ROOT = Path(__file__).resolve().parents[2]


class Command:
    """Python in a namespace and a process group of its own. All in that namespace is its own."""

    def __init__(self, folder, *arguments):
        self._log = folder / "stderr"
        (folder / "home").mkdir()
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "HOME": str(folder / "home")}
        with self._log.open("w") as log, (folder / "stdout").open("w") as output:
            self.process = subprocess.Popen(
                netns.command(sys.executable, *arguments),
                cwd=folder,
                env=environment,
                stdout=output,
                stderr=log,
                start_new_session=True,
            )
        wait_for(lambda: network(self.process.pid) != network("self"))
        # Held open, so that no later namespace gets the same number.
        self._namespace = os.open(f"/proc/{self.process.pid}/ns/net", os.O_RDONLY)
        self._network = network(self.process.pid)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for pid in self.processes():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.process.wait()
        os.close(self._namespace)

    def processes(self):
        pids = (int(name) for name in os.listdir("/proc") if name.isdecimal())
        return [pid for pid in pids if network(pid) == self._network]

    def until(self, condition):
        wait_for(lambda: condition() or self.process.poll() is not None)
        assert self.process.poll() is None, self.stderr

    @property
    def stderr(self):
        return self._log.read_text()


def network(pid):
    with suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/net")


def write_pipeline(folder, runtime, **keys):
    def journal(name, **more):
        return {"kind": f"{PLUGINS}:Journal", "name": name, "path": str(folder / name), **more}

    transport = {"kind": f"{PLUGINS}:Exchange", "gate": str(release(folder / "gate", 0))}
    pipeline = {
        "version": 1,
        "runtime": runtime,
        "channels": [{"id": 310, "transport": transport}],
        "sinks": [
            journal("seen", placement="inline"),
            journal("inline", placement="inline", hold=True),
            journal("queued", hold=True, batch={"age_ms": 10**7}),
        ],
        **keys,
    }
    (folder / "pipeline.yaml").write_text(json.dumps(pipeline))


def start(command, folder):
    command.until((folder / "inline").exists)
    release(folder / "gate", 300)
    command.until(lambda: len(written(folder / "seen")) > 100)


@pytest.mark.parametrize("runtime", ["local", "ray"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_signal_flushes_everything_and_leaves_no_process(tmp_path, runtime, number):
    write_pipeline(tmp_path, {"kind": runtime}, log_format="json", metrics={"port": 0})
    with Command(tmp_path, "-m", "pitfeed", "run", "pipeline.yaml", "--report", "r") as command:
        start(command, tmp_path)
        assert (len(command.processes()) > 3) == (runtime == "ray")
        assert written(tmp_path / "inline") == written(tmp_path / "queued") == []
        # To the whole group, as a terminal or a service manager sends it, and so twice.
        command.process.send_signal(number)
        os.killpg(command.process.pid, number)
        assert command.process.wait() == 0, command.stderr
        assert command.processes() == []
    report, events = json.loads((tmp_path / "r").read_text()), written(tmp_path / "seen")
    assert written(tmp_path / "inline") == written(tmp_path / "queued") == events
    assert events[:100] == expected()[:100]
    assert (report["stopped"], report["channels"]["310"]["events"]) == (True, len(events))
    assert {json.loads(line)["level"] for line in command.stderr.splitlines()} == {"info"}


def test_a_signal_while_ray_starts_leaves_no_process(tmp_path):
    write_pipeline(tmp_path, {"kind": "ray"})
    with Command(tmp_path, "-m", "pitfeed", "run", "pipeline.yaml") as command:
        command.until(lambda: any("raylet" in title(pid) for pid in command.processes()))
        command.process.terminate()
        assert (command.process.wait(), command.stderr) == (0, "")
        assert command.processes() == []


def title(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_text().partition("\0")[0]
    except OSError:
        return ""


def test_ray_prints_nothing_among_the_data_and_ends_with_a_killed_driver(tmp_path):
    write_pipeline(tmp_path, {"kind": "ray"})
    with Command(tmp_path, "-m", "pitfeed", "run", "pipeline.yaml") as command:
        start(command, tmp_path)
        (channel,) = (pid for pid in command.processes() if "ChannelAct" in title(pid))
        os.kill(channel, signal.SIGKILL)
        command.until(lambda: "warning: Ray: " in command.stderr)
        assert (tmp_path / "stdout").read_text() == ""
        folders = ray_folders(command)
        command.process.kill()
        wait_for(lambda: not command.processes())
    assert folders and not any(map(os.path.exists, folders))


def ray_folders(command):
    (raylet,) = (pid for pid in command.processes() if title(pid).endswith("/raylet"))
    arguments = Path(f"/proc/{raylet}/cmdline").read_text()
    return set(re.findall(r"=(/[^=\0 ]*/pitfeed-\w+)/ray/", arguments))


def test_ray_stays_on_loopback_and_leaves_the_caller_as_it_was(tmp_path):
    with Command(tmp_path, "-m", "tests.runtime.caller") as command:
        assert command.process.wait() == 0, command.stderr
        assert command.processes() == []
    assert list((tmp_path / "home").iterdir()) == []


def test_a_cluster_that_is_not_there_is_named(tmp_path):
    write_pipeline(tmp_path, {"kind": "ray", "address": "127.0.0.1:6379"})
    with Command(tmp_path, "-m", "pitfeed", "run", "pipeline.yaml") as command:
        assert command.process.wait() == 1
    assert command.stderr.startswith("pitfeed: cannot join the Ray cluster at 127.0.0.1:6379: ")
    assert not (tmp_path / "seen").exists()
