import asyncio
import threading

import pytest

import pitfeed

CAPTURE = {"channels": [{"id": 310, "transport": {"kind": "capture", "paths": ["demo.pcap"]}}]}
ENDLESS = {"channels": [{"id": 310, "transport": {"kind": "simulator", "packets": 10**8}}]}


class Keep(pitfeed.Sink):
    def __init__(self):
        self.batches, self.closed = [], False

    def write(self, batch):
        self.batches.append(batch)

    def close(self):
        self.closed = True


def test_functions_sinks_and_plugins_run_side_by_side(folder):
    every, trades, keep = [], [], Keep()
    sinks = [{"kind": trades.append, "events": ["trade"]}, {"kind": "jsonl", "path": folder / "a"}]
    report = pitfeed.run(CAPTURE | {"sinks": sinks}, every.append, keep)
    assert every == list(pitfeed.replay("demo.pcap", channels=310))
    assert trades == [event for event in every if event.type == "trade"] != []
    assert [event for batch in keep.batches for event in batch] == every
    assert keep.closed
    assert len((folder / "a").read_text().splitlines()) == len(every)
    assert report["channels"]["310"]["gaps"] == 0


def test_a_function_replaces_the_summary(folder, capsys):
    (folder / "p.yaml").write_text(
        "version: 1\nchannels: {id: 310, transport: {kind: capture, paths: demo.pcap}}"
    )
    seen = []
    pitfeed.run("p.yaml", seen.append)
    assert seen
    assert capsys.readouterr().out == ""


def test_what_a_function_raises_reaches_the_caller(folder):
    with pytest.raises(ZeroDivisionError):
        pitfeed.run(CAPTURE, lambda event: 1 / 0)


def test_an_event_stops_the_run():
    stop = threading.Event()
    assert pitfeed.run(ENDLESS, lambda event: stop.set(), stop=stop)["stopped"]


async def ignore(event):
    pass


@pytest.mark.parametrize(
    ("sink", "message"),
    [
        ({"kind": print, "event": "trade"}, "did you mean events"),
        (Keep, "an instance of Keep"),
        (ignore, "run_async"),
    ],
)
def test_a_mistake_says_what_would_work(folder, sink, message):
    with pytest.raises(pitfeed.InputError, match=message):
        pitfeed.run(CAPTURE, sink)


def test_under_asyncio_functions_run_on_the_loop_in_order(folder):
    awaited, threads = [], set()

    async def on_trade(event):
        await asyncio.sleep(0)
        awaited.append(event)

    sinks = {"kind": on_trade, "events": "trade"}, lambda _: threads.add(threading.current_thread())
    report = asyncio.run(pitfeed.run_async(CAPTURE, *sinks))
    assert awaited == list(pitfeed.replay("demo.pcap", channels=310, events="trade"))
    assert threads == {threading.current_thread()}
    assert not report["stopped"]


def test_cancelling_closes_the_sinks_even_if_a_function_is_stuck():
    keep = Keep()

    async def main():
        queue = asyncio.Queue(1)
        task = asyncio.create_task(pitfeed.run_async(ENDLESS, keep, queue.put))
        await asyncio.wait_for(queue.get(), 60)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert keep.closed

    asyncio.run(main())


def test_what_an_async_function_raises_reaches_the_caller(folder):
    async def fail(event):
        raise KeyError(event.type)

    with pytest.raises(KeyError):
        asyncio.run(pitfeed.run_async(CAPTURE, fail))


def test_variables_mean_the_same_in_a_mapping_as_in_a_file(folder, monkeypatch):
    monkeypatch.setenv("CHANNEL", "312")
    monkeypatch.delenv("OUTPUT", raising=False)
    pipeline = {"channels": [CAPTURE["channels"][0] | {"id": "${CHANNEL}"}]}
    report = pitfeed.run(pipeline, {"kind": "jsonl", "path": "${OUTPUT:-a}-$${b}"})
    assert list(report["channels"]) == ["312"]
    assert (folder / "a-${b}").stat().st_size
    with pytest.raises(pitfeed.InputError, match="variable OUTPUT is not set"):
        pitfeed.run(pipeline | {"sinks": [{"kind": "jsonl", "path": "${OUTPUT}"}]})
