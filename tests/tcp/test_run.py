"""`pitfeed run` as an operator starts it, in a network namespace that has only loopback."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from pitfeed import write_config
from pitfeed.simulator import Faults, Outage, Scenario, Server, Simulation
from pitfeed.simulator.exchange import Exchange
from pitfeed.simulator.gateway import Account
from pitfeed.simulator.tcp_server import TcpServer
from tests.netns import isolated
from tests.tcp.harness import EchoingGateway

EXAMPLES = Path(__file__).parents[2] / "examples"
KEY_ID, SECRET_KEY, PASSWORD = "hush-key-id", "aHVzaC1odXNoLWh1c2g", "hush-password"


class Command:
    def __init__(self, process, out, err):
        self.process, self.out, self.err = process, out, err

    def wait_for(self, condition, meanwhile=lambda: time.sleep(0.02)):
        deadline = time.monotonic() + 150
        while not condition():
            ended = self.process.poll() is not None
            assert not (ended and not condition()), self.err.read_text()
            assert time.monotonic() < deadline, self.err.read_text()
            meanwhile()

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(60)

    def events(self, kind):
        lines = self.out.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["type"] == kind]


@contextmanager
def pitfeed(folder, name, *arguments, **environment):
    out, err = folder / f"{name}.out", folder / f"{name}.err"
    with out.open("w") as stdout, err.open("w") as stderr:
        process = subprocess.Popen(
            [Path(sys.executable).with_name("pitfeed"), name, *map(str, arguments)],
            cwd=folder,
            env=os.environ | environment,
            stdout=stdout,
            stderr=stderr,
        )
    try:
        yield Command(process, out, err)
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
        process.wait()


def leaks(folder):
    """The files that show a secret, as given or decoded."""
    secrets = b"hush", SECRET_KEY.encode()
    files = [path for path in folder.rglob("*") if path.is_file()]
    return [path.name for path in files if any(each in path.read_bytes() for each in secrets)]


@pytest.fixture
def ray_folder():
    """Short enough for Ray to keep its own files in."""
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="") as name:
        yield Path(name)


@isolated
@pytest.mark.parametrize(("profile", "runtime"), [("brokertec", "ray"), ("ebs", "local")])
def test_a_day_with_a_disconnect_a_change_of_subscription_and_a_revoked_key(
    profile, runtime, tmp_path, ray_folder
):
    market = Exchange(Scenario(profile=profile, instruments=12))
    list(market.open())
    account = Account(access_key_id=KEY_ID, secret_key=SECRET_KEY)
    gateway = EchoingGateway(market, [account])
    first, second = sorted({each.group for each in market.current()})
    subscriptions = tmp_path / "subscriptions.yaml"
    subscriptions.write_text(f"subscribe: {{groups: [{first}, {second}]}}")
    (tmp_path / "key").write_text(SECRET_KEY + "\n")

    def live_books():
        books = {e["security_id"]: e for e in run.events("book") if e["book"] == "outright"}
        return {i: [b["bids"], b["asks"]] for i, b in books.items() if b["state"] == "live"}

    def trade_then_expect(*groups):
        for _ in range(60):
            gateway.publish(market.step())
        true = {e.security_id: e.book() for e in market.current() if e.group in groups}
        expected = json.loads(json.dumps([(i, (b.bids, b.asks)) for i, b in true.items()]))
        assert len(expected) >= 5 * len(groups)
        run.wait_for(lambda: live_books() == dict(expected), lambda: server.poll(0.05))

    with TcpServer(gateway) as server:
        transport = {
            "kind": "conflated_tcp",
            "host": "127.0.0.1",
            "port": server.port,
            "session": account.session,
            "firm": account.firm,
            "access_key_id": "${KEY_ID}",
            "secret_key": {"file": "key"},
            "subscriptions_path": subscriptions.name,
        }
        pipeline = {
            "version": 1,
            "runtime": {"kind": runtime},
            "channels": [{"id": 310, "transport": transport}],
            "sinks": [{"kind": "jsonl", "events": ["book", "health"]}],
        }
        (tmp_path / "p.yaml").write_text(json.dumps(pipeline))
        environment = {"KEY_ID": f" {KEY_ID}\n", "TMPDIR": str(ray_folder)}
        with pitfeed(tmp_path, "run", "p.yaml", "--report", "report.json", **environment) as run:
            trade_then_expect(first, second)
            trade_then_expect(first, second)
            gateway.sessions[0].closed = True
            trade_then_expect(first, second)
            subscriptions.write_text(f"subscribe: {{groups: [{first}]}}")
            trade_then_expect(first)
            trade_then_expect(first)
            subscriptions.write_text("subscribe: {}")
            trade_then_expect(first, second)
            trade_then_expect(first, second)

            # A run deletes Ray's logs as it ends. Links keep them, with all that is yet to come.
            logs = [path for path in ray_folder.rglob("*") if path.is_file()]
            for number, path in enumerate(logs):
                os.link(path, ray_folder / f"{number}-{path.name}")
            assert any("worker" in path.name for path in logs) == (runtime == "ray")

            account.secret_key = "cmV2b2tlZA"
            gateway.sessions[0].closed = True
            run.wait_for(lambda: run.process.poll() is not None, lambda: server.poll(0.05))

    assert (run.process.returncode, gateway.negotiations, live_books()) == (1, 3, {})
    assert "refused session SIM01: 'No such key ***' (bad signature)" in run.err.read_text()
    assert "Traceback" not in run.err.read_text()
    assert "authentication_failed" in {event["kind"] for event in run.events("health")}
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["channels"]["310"]["tcp_sessions"] == 2
    assert (leaks(tmp_path), leaks(ray_folder)) == (["key"], [])


@isolated
def test_a_recording_of_a_channel_that_used_tcp_replay_holds_no_password(tmp_path):
    simulation = Simulation(
        Scenario(packets=400, settle_loops=1000), faults=Faults(outages=(Outage(100, 105),))
    )
    channel = {
        "id": 310,
        "transport": {"kind": "udp", "record": {"path": "recorded"}},
        "recovery": {"tcp_replay": {"password": "${PASSWORD}"}},
    }
    pipeline = {"version": 1, "runtime": {"kind": "local"}, "cme_config": "config.xml"}
    pipeline |= {"channels": [channel], "sinks": [{"kind": "jsonl", "events": ["health"]}]}
    (tmp_path / "p.yaml").write_text(json.dumps(pipeline))
    with Server(simulation) as server:
        server.replay_servers[310]._login = "CME", PASSWORD
        write_config(tmp_path / "config.xml", server.configs)
        stop = threading.Event()
        sender = threading.Thread(target=server.run, args=[stop])
        with pitfeed(tmp_path, "run", "p.yaml", "--report", "r.json", PASSWORD=PASSWORD) as run:
            run.wait_for(lambda: '"listening"' in run.out.read_text())
            sender.start()
            try:
                run.wait_for(lambda: '"replayed"' in run.out.read_text())
            finally:
                stop.set()
                sender.join()
            assert run.interrupt() == 0
    assert sum(path.stat().st_size for path in tmp_path.glob("recorded/*/*")) > 10_000
    assert leaks(tmp_path) == []


@isolated
@pytest.mark.parametrize(("name", "symbol"), [("brokertec", "LQ_10Y"), ("ebs", "EUR/USD NG")])
def test_an_example_runs_by_the_commands_at_its_top(name, symbol, tmp_path):
    example = EXAMPLES / f"{name}.yaml"
    comments = [line.split()[1:] for line in example.read_text().splitlines()]
    (simulate,) = [words[1:-1] for words in comments if words[:2] == ["pitfeed", "simulate"]]
    (keys,) = [dict(w.split("=") for w in words[1:]) for words in comments if "export" in words]
    with (
        pitfeed(tmp_path, *simulate, "--packets-per-second", 20, "--packets", 10_000),
        pitfeed(tmp_path, "run", example, **keys) as run,
    ):

        def shows_a_live_book():
            lines = (run.out.read_text() + run.err.read_text()).splitlines()
            return any(symbol in line and "live" in line for line in lines)

        run.wait_for(shows_a_live_book)
        assert run.interrupt() == 0
