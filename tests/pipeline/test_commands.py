import json
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from pitfeed.cli import COMMANDS, main
from tests import netns
from tests.pipeline.known_answers import events_in, replay_channel_340
from tests.pipeline.stages import PROBE

PITFEED = [sys.executable, "-m", "pitfeed"]
PIPELINE = """\
version: 1
runtime: local
cme_config: config.xml
channels: [{id: 310, transport: {kind: capture, paths: [demo.pcap]}}]
"""


@pytest.mark.timeout(600)
def test_the_real_capture_gives_the_known_answers_on_both_runtimes(cme, tmp_path):
    events = replay_channel_340(PITFEED, cme, tmp_path)
    assert replay_channel_340(netns.command(*PITFEED), cme, tmp_path, "--runtime", "ray") == events


def test_without_a_configuration_it_says_what_it_inferred(cme, capsys):
    capture = str(cme / "captures/nine-channels-2018-ab.pcap")
    assert main(["replay", capture, "--sink", "null", "--report", "-"]) == 0
    output = capsys.readouterr()
    channels = json.loads(output.out)["channels"]
    assert [each["gaps"] for each in channels.values()] == [0] * 9
    for number in channels:
        assert output.err.count(f"channel {number}") == 1


def test_replay_is_shorthand_for_a_pipeline_file(folder):
    (folder / "p.yaml").write_text(PIPELINE + "sinks: [{kind: jsonl, path: a, events: [trade]}]")
    assert main(["run", "p.yaml"]) == 0
    command = "replay demo.pcap --channel 0310 --sink JSONL:b --event trade"
    assert main(command.split()) == 0
    assert events_in(folder / "a") == events_in(folder / "b") != []


def test_standard_input_serves_several_channels(folder):
    assert main(["replay", "demo.pcap", "--sink", "jsonl:out"]) == 0
    capture = (folder / "demo.pcap").read_bytes()
    done = subprocess.run(
        [*PITFEED, "replay", "-", "--sink", "jsonl"], input=capture, capture_output=True
    )
    assert sorted(done.stdout.splitlines()) == sorted((folder / "out").read_bytes().splitlines())
    assert {event["channel"] for event in events_in(folder / "out")} == {310, 312}


def test_filters_by_symbol_product_id_and_time(folder):
    def trades(*flags):
        assert main(["replay", "demo.pcap", "--sink", "jsonl:out", "--event", "trade", *flags]) == 0
        return sorted(events_in(folder / "out"), key=lambda event: event["ts_recv"])

    every = trades()
    one = [each for each in every if each["symbol"] == "ESH5"]
    assert 0 < len(one) < len(every)
    assert trades("--symbol", "ESH5,NONE") == one
    assert trades("--security-id", str(one[0]["security_id"])) == one
    assert trades("--product", "ES") == [each for each in every if each["symbol"][:2] == "ES"]
    start, end = every[5]["ts_recv"], every[-5]["ts_recv"]
    within = [each for each in every if start <= each["ts_recv"] < end]
    assert trades("--start", str(start), "--end", str(end)) == within != []


@pytest.mark.parametrize(("flag", "empty"), [("--start", True), ("--end", False)])
def test_a_window_that_misses_the_capture_gets_a_warning(folder, capsys, flag, empty):
    assert main(["replay", "demo.pcap", "--sink", "null", flag, "2030-01-01"]) == 0
    assert ("no event lies between start and end" in capsys.readouterr().err) == empty


def test_with_no_sink_the_summary_is_printed(folder, capsys):
    assert main(["replay", "demo.pcap"]) == 0
    assert "ESH5" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "Commands:"),
        ("reply demo.pcap", "did you mean replay?"),
        ("replay", "Missing argument"),
        ("replay demo.pcap --runtime dask", "dask"),
        ("replay nothing.pcap", "nothing.pcap: no such file"),
        ("replay config.xml", "config.xml"),
        ("replay demo.pcap --config demo.pcap", "demo.pcap:1"),
        ("replay demo.pcap --schema config.xml", "config.xml"),
        ("replay demo.pcap --channel 999", "310"),
        ("replay demo.pcap --recovery snapshot", "did you mean snapshot_queueing?"),
        ("replay demo.pcap --sink json:out", "did you mean jsonl?"),
        ("replay demo.pcap --sink parquet", "--sink parquet:PATH"),
        ("replay demo.pcap --sink null:out", "takes no path"),
        ("replay demo.pcap --sink no_such_package:Tape", "cannot import no_such_package:Tape"),
        ("replay demo.pcap --sink jsonl:demo.pcap", "would overwrite the input"),
        ("replay demo.pcap --report demo.pcap", "would overwrite the input"),
        ("replay demo.pcap --sink jsonl:out --report out", "also writes"),
        ("replay demo.pcap --report nowhere/report.json", "check that its folder exists"),
        ("replay demo.pcap --start noon", "--start: this is not a time"),
        ("replay demo.pcap --security-id 1,x", "--security-id: expected a whole number"),
        (
            "replay demo.pcap --event trades",
            "--event: 'trades' is not a choice: did you mean trade",
        ),
        ("replay empty --sink jsonl:kept", "empty is empty"),
        ("replay demo.pcap kept --sink jsonl:out", "kept is text, not a capture"),
        ("replay demo.pcap --definitions nothing --sink jsonl:kept", "nothing: no such file"),
        ("replay demo.pcap --definitions config.xml --sink jsonl:kept", "config.xml"),
        ("run not_a_capture.yaml", "config.xml is XML or HTML, not a capture"),
        ("run other_channel.yaml", "matches channel 999"),
        ("run nothing.yaml", "nothing.yaml: No such file"),
        ("validate .", "Is a directory"),
    ],
)
def test_a_users_mistake_gets_a_message_and_status_2(folder, capsys, command, message):
    (folder / "empty").touch()
    (folder / "kept").write_text("an earlier run's output\n" * 9)
    pipeline = PIPELINE + "sinks: [{kind: jsonl, path: kept}]"
    (folder / "not_a_capture.yaml").write_text(pipeline.replace("demo.pcap", "config.xml"))
    without_config = pipeline.replace("cme_config: config.xml", "")
    (folder / "other_channel.yaml").write_text(without_config.replace("310", "999"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert message in output.err
    assert output.out == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_run_that_fails_has_status_1_and_still_reports(folder, capsys):
    sinks = f"sinks: [{{kind: {PROBE}, fail: true, on_error: {{retries: 0}}}}]"
    (folder / "p.yaml").write_text(PIPELINE + sinks)
    assert main(["run", "p.yaml", "--report", "report.json"]) == 1
    assert "the disk is on fire" in capsys.readouterr().err
    assert json.loads((folder / "report.json").read_text())["sinks"][PROBE]["state"] == "failed"


@pytest.mark.parametrize("command", ["replay demo.pcap --sink jsonl", "decode demo.pcap"])
def test_a_reader_that_leaves_early_is_no_error(folder, command):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*PITFEED, *command.split()], **pipes) as process:
        assert json.loads(process.stdout.readline())
        process.stdout.close()
        errors = process.stderr.read()
    assert process.returncode == 0
    assert b"Error" not in errors


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_run_with_status_0_and_a_report(folder, stop):
    transport = "{kind: simulator, packets: 100000000}"
    (folder / "p.yaml").write_text(
        f"version: 1\nruntime: local\nchannels: {{id: 310, transport: {transport}}}\nsinks: jsonl"
    )
    # Unbuffered, a write to a full pipe is cut short by the signal.
    command = [sys.executable, "-u", "-m", "pitfeed", "run", "p.yaml", "--report", "r"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        lines = [process.stdout.readline()]
        process.send_signal(stop)
        lines += process.stdout.readlines()
    report = json.loads((folder / "r").read_text())
    assert (process.returncode, report["stopped"]) == (0, True)
    assert report["sinks"]["jsonl"]["events"] == len(lines)


SINKS = """
import time, pitfeed

class Stuck(pitfeed.Sink):
    def write(self, batch):
        print("stuck", flush=True)
        time.sleep(600)

class PeerGone(pitfeed.Sink):
    def write(self, batch):
        raise BrokenPipeError(32, "Broken pipe")
"""


def replay_into(folder, sink):
    (folder / "mine.py").write_text(SINKS)
    command = [sys.executable, "-m", "pitfeed", "replay", "demo.pcap", "--sink", sink]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_a_second_signal_gives_up_the_output_and_says_so(folder):
    with replay_into(folder, "mine:Stuck") as process:
        assert process.stdout.readline() == "stuck\n"
        while process.poll() is None:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(1.2)
        assert "second signal: output may be missing" in process.stderr.read()
    assert process.returncode == 1


def test_a_broken_pipe_is_a_failure_unless_it_is_standard_output(folder):
    with replay_into(folder, "mine:PeerGone") as process:
        assert "sink mine:PeerGone failed: BrokenPipeError" in process.stderr.read()
    assert process.returncode == 1
    with replay_into(folder, "jsonl") as process:
        process.stdout.close()
        assert "pipe" not in process.stderr.read()
    assert process.returncode == 0


def test_a_json_log_ends_with_the_failure_as_json(folder, capsys):
    (folder / "p.yaml").write_text(
        "version: 1\nruntime: local\nlog_format: json\nchannels: {id: 310, transport: simulator}\n"
        "sinks: {kind: jsonl, path: /dev/full, on_error: {retries: 0}}"
    )
    assert main(["run", "p.yaml"]) == 1
    last = json.loads(capsys.readouterr().err.splitlines()[-1])
    assert (last["level"], last["message"][:17]) == ("error", "sink jsonl failed")


WATCHED = """
import sys
from pitfeed.cli import main

def refuse(event, arguments):
    assert not event.startswith(("socket.", "subprocess.")), event

sys.addaudithook(refuse)
assert main(sys.argv[1:]) == 0
assert not {"ray", "pyarrow", "numpy", "textual", "zmq"} & sys.modules.keys()
"""


@pytest.mark.parametrize("command", ["validate p.yaml", "replay demo.pcap", "decode demo.pcap"])
def test_it_needs_neither_ray_nor_a_network(folder, command):
    live = "{id: 312, transport: {kind: udp, interface: lo}}, "
    (folder / "p.yaml").write_text(PIPELINE.replace("local", "ray").replace("[{", f"[{live}{{"))
    done = subprocess.run([sys.executable, "-c", WATCHED, *command.split()], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name, capsys):
    assert main([name, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"Usage: pitfeed {name} ")


def test_plugins_lists_each_with_its_options(capsys):
    assert main(["plugins"]) == 0
    listing = capsys.readouterr().out
    for kind in ("capture", "udp", "ab", "sbe", "natural_refresh", "books", "jsonl", "null"):
        assert f"\n  {kind} (pitfeed " in listing
    assert "append: boolean = false" in listing
    assert "secret_key: secret, required" in listing
