"""A plugin's slip raises; it never crashes the process. Each batch of seeds has a process."""

import json
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from tests.api.surface import MODULES
from tests.fuzz.caller import is_compiled, members
from tests.fuzz.calls import CLASSES
from tests.fuzzing import seeds

SEEDS = seeds(5)
BATCHES = [SEEDS[at : at + 5] for at in SEEDS[::5]]


@cache
def run(batch):
    """The members that returned, or else what went wrong."""
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "tests.fuzz.calls", folder, *map(str, batch)]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, text=True
        )
        if done.returncode == 0:
            return set(json.loads(done.stdout)), None
        log = Path(folder, "calls.txt")
        calls = log.read_text().splitlines()[-12:] if log.exists() else []
    return set(), "\n".join([f"exit status {done.returncode} after", *calls, done.stderr[:8000]])


@pytest.mark.parametrize("batch", BATCHES, ids=lambda batch: f"seeds {batch[0]}-{batch[-1]}")
def test_random_calls_return_or_raise(batch):
    _, failure = run(batch)
    assert not failure, failure


def test_every_public_compiled_class_is_fuzzed():
    modules = map(import_module, MODULES)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    compiled = {each for each in public if isinstance(each, type) and is_compiled(each)}
    assert compiled
    assert compiled <= set(CLASSES)


def test_every_member_was_called_with_arguments_that_it_accepts():
    returned, failure = run(BATCHES[0])
    if failure:
        pytest.skip("the calls did not finish")
    every = {f"{cls.__name__}.{name}" for cls in CLASSES for name in members(cls)}
    assert every - returned == set()
