"""`make check-install`: pitfeed works when installed as a user would install it.

It compiles the project twice and downloads its dependencies, so `make test` leaves it out.
"""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests import netns
from tests.pipeline.known_answers import replay_channel_340

ROOT = Path(__file__).resolve().parents[2]

pytestmark = pytest.mark.timeout(3600)


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Asked for neither kind, `build` makes the sdist and then the wheel from that."""
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


def install(requirement):
    """Into a new environment, with no extras. Returns its `pitfeed` command."""
    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    subprocess.run(["venv/bin/pip", "install", "--no-compile", requirement], check=True)
    return netns.command(Path("venv/bin/pitfeed").absolute())


def test_the_wheel_holds_every_file_of_the_packages_with_cython_compiled(wheel):
    listed = subprocess.check_output(["git", "ls-files", "core", "plugins"], cwd=ROOT, text=True)
    wanted = {path.split("/", 1 if path.startswith("core/") else 2)[-1] for path in listed.split()}
    with zipfile.ZipFile(wheel) as archive:
        names = [name for name in archive.namelist() if ".dist-info/" not in name]
    held = sorted(re.sub(r"\..*\.so$", ".pyx", name) for name in names if not name.endswith("/"))
    assert held == sorted(path for path in wanted if not path.endswith(".pxd"))


def test_from_a_wheel_built_from_the_sdist(cme, wheel, tmp_path):
    pitfeed = install(wheel)
    events = replay_channel_340(pitfeed, cme, tmp_path)
    assert replay_channel_340(pitfeed, cme, tmp_path, "--runtime", "ray") == events
    for command in ("plugins", "simulate --out demo.pcap", "replay demo.pcap", "inspect demo.pcap"):
        subprocess.run([*pitfeed, *command.split()], check=True)
    lacking = subprocess.run(
        [*pitfeed, "replay", "demo.pcap", "--sink", "parquet:out"], capture_output=True, text=True
    )
    assert lacking.returncode == 2
    assert "[arrow]" in lacking.stderr


def test_from_a_git_url(cme, tmp_path):
    """This installs the last commit, not the working tree."""
    replay_channel_340(install(f"git+{ROOT.as_uri()}"), cme, tmp_path)
