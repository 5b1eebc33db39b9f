"""Every code sample runs, in a network namespace that has nothing but loopback."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from pitfeed.cli import main
from tests import netns
from tests.docs import samples
from tests.docs.samples import DUMMY, PAGES, ROOT, name_of

PIPELINES = [
    path
    for path in sorted(ROOT.glob("examples/**/*.yaml"))
    if "\nversion:" in "\n" + path.read_text()
]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    shutil.copytree(ROOT / "examples", folder / "examples")
    assert main(["simulate", "--out", str(folder / "demo.pcap"), "--seed", "1"]) == 0
    return folder


@pytest.fixture
def run(template, tmp_path):
    def run(page):
        folder = shutil.copytree(template, tmp_path / "page")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with open(tmp_path / "output", "w+") as output:
            process = subprocess.Popen(
                netns.command(sys.executable, samples.__file__, page),
                cwd=folder,
                env=os.environ | {"PATH": path, "PYTHONPATH": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            try:
                process.wait(170)
            finally:
                with suppress(ProcessLookupError):  # What a sample left in the background.
                    os.killpg(process.pid, signal.SIGKILL)
            output.seek(0)
            return process.returncode, output.read()

    return run


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_samples_of_a_page_run(page, run):
    status, output = run(page)
    assert status == 0, output[output.rfind(f"--- {page}:") :][-6000:]


@pytest.mark.parametrize("pipeline", PIPELINES, ids=name_of)
def test_an_example_pipeline_is_valid(pipeline, template, tmp_path, monkeypatch):
    folder = shutil.copytree(template, tmp_path / "copy")
    copy = folder / pipeline.relative_to(ROOT)
    for name in ("config.xml", "demo.pcap"):
        if not (copy.parent / name).exists():
            shutil.copy(folder / name, copy.parent)
    for name in re.findall(r"\$\{(\w+)\}", pipeline.read_text()):
        monkeypatch.setenv(name, DUMMY)
    monkeypatch.syspath_prepend(copy.parent)
    assert main(["validate", str(copy)]) == 0


@pytest.mark.parametrize(
    ("fence", "code"),
    [
        ("python", "1 / 0"),
        ("sh", "false\ntrue"),
        ("sh", "pip install ."),
        ("sh fails", "true"),
        ("sh setup", "make nothing"),
        ("sh external", "pitfeed run live.yaml --reprot r.json"),
        ("yaml", "sinks: [{kind: jsonl, pth: x}]"),
        ("", "pitfeed plugins"),
    ],
)
def test_a_wrong_sample_is_caught(fence, code, template, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(template, tmp_path / "page"))
    Path("page.md").write_text(f"```{fence}\n{code}\n```\n")
    with pytest.raises((AssertionError, ZeroDivisionError, subprocess.CalledProcessError)):
        samples.run_page(Path("page.md"))


def test_samples_see_no_interface_but_loopback(run, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nimport socket\nprint(socket.if_nameindex())\n```\n")
    status, output = run(page)
    assert status == 0
    assert "[(1, 'lo')" in output
    assert "eth" not in output
