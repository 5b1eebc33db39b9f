"""Sinks in processes of their own, which are joined late, killed and restarted."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise

import databento
import msgspec
import pyarrow.parquet as pq
import pytest

import pitfeed
from pitfeed.simulator import Simulation, TrueBook
from pitfeed_sinks import Subscriber
from tests import netns
from tests.sinks.test_dbn import SCHEMAS, store
from tests.waiting import wait_for

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


@contextmanager
def running(folder, pipeline):
    path = folder / "pipeline.yaml"
    path.write_bytes(msgspec.json.encode({"version": 1, "runtime": "local", **pipeline}))
    with subprocess.Popen([sys.executable, "-m", "pitfeed", "run", path]) as process:
        try:
            yield process
        finally:
            process.kill()


def wait(condition, subscriber):
    wait_for(condition, lambda: subscriber.receive(0.01))


def free_port(kind):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def holds(subscriber, books):
    for id, true in books.items():
        book, orders = subscriber.book(id), subscriber.orders(id)
        if book is None and true == TrueBook():
            continue
        if not (book and book.state == "live" and (book.bids, book.asks) == (true.bids, true.asks)):
            return False
        implied = subscriber.book(id, "implied")
        if (implied.bids if implied else ()) != true.implied_bids:
            return False
        resting = [*orders.bids, *orders.asks] if orders and orders.state == "live" else []
        if [(o.order_id, o.price, o.size, o.priority) for o in resting] != [
            *true.bid_orders,
            *true.ask_orders,
        ]:
            return False
    return len(books) > 1


def test_a_subscriber_in_another_process_joins_late_and_has_the_exchanges_books(tmp_path):
    simulation = Simulation(seed=2, packets=200, loops=False, definition_changes=0, truth=True)
    packets = [each.payload for each in simulation if each.feed == pitfeed.Feed.INCREMENTAL_A]
    events = simulation.truth.events
    half = next(a.seq for a, b in pairwise(events) if 100 <= a.seq < b.first_seq)
    cut = next(i for i, each in enumerate(packets) if int.from_bytes(each[:4], "little") > half)
    feed, bus = free_port(socket.SOCK_DGRAM), f"tcp://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    transport = {"kind": "udp", "feeds": {"incremental_a": f"127.0.0.1:{feed}"}}
    pipeline = {
        "channels": [{"id": 310, "transport": transport}],
        "sinks": [{"kind": "zeromq", "address": bus}],
    }
    with (
        running(tmp_path, pipeline) as process,
        socket.socket(type=socket.SOCK_DGRAM) as sender,
        Subscriber(bus, silence_s=120) as early,
    ):
        wait(lambda: early.caught_up, early)
        for packet in packets[:cut]:
            sender.sendto(packet, ("127.0.0.1", feed))
        so_far = simulation.truth.books_at(half)
        wait(lambda: holds(early, so_far), early)

        with Subscriber(bus, silence_s=120) as late:
            wait(lambda: late.caught_up, late)
            assert holds(late, so_far)
            assert late.instruments == early.instruments
            for packet in packets[cut:]:
                sender.sendto(packet, ("127.0.0.1", feed))
            wait(lambda: holds(late, simulation.books()), late)
            process.terminate()
            wait(lambda: late.ended, late)
            assert late.losses == 0
        assert process.wait(60) == 0


def simulated(folder, packets, **parquet):
    return {
        "channels": [{"id": 310, "transport": {"kind": "simulator", "packets": packets}}],
        "sinks": [
            {"kind": "parquet", "path": f"{folder}/parquet", **parquet},
            {"kind": "dbn", "path": f"{folder}/dbn"},
            {"kind": "jsonl", "path": f"{folder}/events.jsonl", "append": True},
        ],
    }


def test_a_killed_run_leaves_only_readable_files_and_the_next_keeps_them(tmp_path):
    with running(tmp_path, simulated(tmp_path, 10**8, max_file_age_s=0.1)):
        wait_for(lambda: len(list(tmp_path.glob("parquet/trade/*/*/*"))) >= 3)
    files = {path: path.read_bytes() for path in tmp_path.glob("parquet/[!.]*/*/*/*")}
    assert all(len(pq.read_table(path)) for path in files)
    assert not list(tmp_path.glob("dbn/[!.]*"))
    lines = (tmp_path / "events.jsonl").read_bytes().rpartition(b"\n")[0]

    pitfeed.run(simulated(tmp_path, 100))
    assert all(path.read_bytes() == content for path, content in files.items())
    after = (tmp_path / "events.jsonl").read_bytes()
    assert after.startswith(lines)
    assert len(msgspec.json.Decoder(pitfeed.AnyEvent).decode_lines(after)) > lines.count(b"\n") + 1
    finished = list(tmp_path.glob("dbn/*.dbn.zst"))
    assert len(finished) == 2 * len(SCHEMAS)
    assert all(len(databento.DBNStore.from_file(p).to_df()) for p in finished if ".mbo." in p.name)


KILLER = """
import os, pathlib, signal, sys, time
import msgspec, pitfeed

class Brake(pitfeed.Sink):
    "Holds the replay back until the other sinks have been killed."
    def write(self, batch):
        time.sleep(0 if pathlib.Path(os.environ["KILLED"]).exists() else 0.5)

def kill_sinks(report):
    killed = pathlib.Path(os.environ["KILLED"])
    sinks = {name: report["sinks"][name] for name in ("parquet", "dbn", "jsonl")}
    pids = [actor["pid"] for name, actor in report["actors"].items() if name.split()[-1] in sinks]
    if not killed.exists() and len(pids) == 3 and all(s["events"] for s in sinks.values()):
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        killed.touch()

if __name__ == "__main__":
    from pitfeed import runtime
    from pitfeed.pipeline.load import load
    from pitfeed.plugin.registry import Registry

    plan = load(msgspec.json.decode(sys.argv[1]), Registry.load())
    report = runtime.run(plan.pipeline, progress=kill_sinks)
    restarts = [report["sinks"][name]["restarts"] for name in ("parquet", "dbn", "jsonl")]
    assert restarts == [1, 1, 1], report
"""


@pytest.mark.timeout(600)
def test_killed_sink_actors_go_on_with_nothing_lost_or_doubled(tmp_path):
    calm, killed = tmp_path / "calm", tmp_path / "killed"
    pitfeed.run(simulated(calm, 4000))
    pipeline = simulated(killed, 4000, max_file_age_s=0.1)
    brake = {"kind": "killer:Brake", "queue": {"size_mb": 0.05}, "batch": {"size_kb": 16}}
    pipeline["sinks"].append(brake)
    (tmp_path / "killer.py").write_text(KILLER)
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    subprocess.run(
        netns.command(sys.executable, "-m", "killer", msgspec.json.encode(pipeline).decode()),
        env=os.environ | {"PYTHONPATH": paths, "KILLED": str(tmp_path / "mark")},
        check=True,
    )
    assert (killed / "events.jsonl").read_bytes() == (calm / "events.jsonl").read_bytes()
    for type in "book", "order", "trade", "instrument":
        tables = [pq.read_table(folder / "parquet" / type) for folder in (calm, killed)]
        assert tables[0].to_pylist() == tables[1].to_pylist()
    for schema in "trades", "definition", "statistics":
        assert store(killed / "dbn", schema).to_df().equals(store(calm / "dbn", schema).to_df())
