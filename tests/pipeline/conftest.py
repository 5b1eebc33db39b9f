import shutil
from textwrap import dedent

import pytest

from pitfeed import InputError
from pitfeed.pipeline.load import load
from pitfeed.plugin.registry import Registry
from pitfeed.simulator import Simulation, write_capture


@pytest.fixture(scope="session")
def registry():
    return Registry.load()


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    channels = [Simulation(seed=n, channel=n, packets=200) for n in (310, 312)]
    write_capture(folder / "demo.pcap", *channels, config=folder / "config.xml")
    return folder


@pytest.fixture
def folder(simulated, tmp_path, monkeypatch):
    """The current folder, with demo.pcap and config.xml for channels 310 and 312."""
    shutil.copytree(simulated, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def loaded(folder, registry):
    def loaded(text):
        (folder / "p.yaml").write_bytes(text if isinstance(text, bytes) else dedent(text).encode())
        return load("p.yaml", registry).pipeline

    return loaded


@pytest.fixture
def faults(loaded):
    def faults(text):
        with pytest.raises(InputError) as raised:
            loaded(text)
        return [line for line in str(raised.value).splitlines() if not line.endswith(" faults")]

    return faults
