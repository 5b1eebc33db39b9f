import json
import os
import threading

import msgspec
import pytest

import pitfeed
from pitfeed_sinks.jsonl import JsonlSink
from tests.batch.samples import ONE_OF_EACH, numbered, trade

TRADES = [trade(size=size) for size in range(1, 10)]


@pytest.fixture
def options(tmp_path):
    return JsonlSink.Options(str(tmp_path / "new" / "out.jsonl"))


def sizes(options):
    with open(options.path) as file:
        return [json.loads(line)["size"] for line in file]


def test_lines_decode_to_the_events_and_nothing_else_is_left(options):
    sink = JsonlSink(options)
    sink.write(numbered(ONE_OF_EACH, len(ONE_OF_EACH)))
    sink.close()
    sink.close()
    with open(options.path, "rb") as file:
        assert msgspec.json.Decoder(pitfeed.AnyEvent).decode_lines(file.read()) == ONE_OF_EACH
    assert os.listdir(os.path.dirname(options.path)) == ["out.jsonl"]


def test_with_no_path_lines_go_to_standard_output(capsys):
    sink = JsonlSink(JsonlSink.Options())
    sink.write(numbered(TRADES[:2], 2))
    sink.write(numbered(TRADES[:3], 3))
    sink.close()
    assert [json.loads(line)["size"] for line in capsys.readouterr().out.splitlines()] == [1, 2, 3]


def test_a_named_pipe_is_written(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    got = []
    reader = threading.Thread(target=lambda: got.append(pipe.read_text()))
    reader.start()
    sink = JsonlSink(JsonlSink.Options(str(pipe)))
    sink.write(numbered(TRADES, 9))
    sink.close()
    reader.join()
    assert got[0].count("\n") == 9


@pytest.mark.parametrize("lost_bytes", [0, 1, 40, 300, 700])
def test_after_a_crash_each_event_is_there_once(options, lost_bytes):
    crashed = JsonlSink(options)
    crashed.write(numbered(TRADES[:3], 3))
    crashed.write(numbered(TRADES[3:7], 7))
    os.truncate(options.path, os.path.getsize(options.path) - lost_bytes)
    sink = JsonlSink.reopen(options)
    assert sizes(options)[:3] == [1, 2, 3]
    sink.write(numbered(TRADES[:2], 2))
    sink.write(numbered(TRADES[2:], 9))
    sink.close()
    assert sizes(options) == list(range(1, 10))


def test_channels_in_two_processes_share_a_file_when_one_dies(options):
    crashed, other = JsonlSink(options), JsonlSink.reopen(options)
    crashed.write(numbered(TRADES[:3], 3))
    os.truncate(options.path, os.path.getsize(options.path) - 300)
    other.write(numbered([trade(size=50, channel=311)] * 2, 2))
    JsonlSink.reopen(options).write(numbered(TRADES[:3], 3))
    assert sizes(options) == [1, 50, 50, 2, 3]


def test_a_failed_write_can_be_tried_again(options, monkeypatch):
    def full_disk(fd, data, write=os.write):
        write(fd, data[:300])
        raise OSError(28, "No space left on device")

    sink = JsonlSink(options)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "write", full_disk)
        sink.write(numbered(TRADES, 9))
    sink.write(numbered(TRADES, 9))
    assert sizes(options) == list(range(1, 10))


@pytest.mark.parametrize(("append", "expected"), [(False, [1]), (True, [1, 2, 1])])
def test_a_new_run_is_not_taken_for_a_repeat(options, append, expected):
    JsonlSink(options).write(numbered(TRADES[:2], 2))
    JsonlSink(JsonlSink.Options(options.path, append)).write(numbered(TRADES[:1], 1))
    assert sizes(options) == expected


def test_a_capture_named_by_mistake_is_left_alone(tmp_path):
    (capture := tmp_path / "day.pcap").write_bytes(b"\x4d\x3c\xb2\xa1\x02\x00")
    with pytest.raises(pitfeed.InputError, match="not a text file"):
        JsonlSink(JsonlSink.Options(str(capture)))
    assert capture.stat().st_size == 6


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(pitfeed.InputError, match="Is a directory"):
        JsonlSink(JsonlSink.Options(str(tmp_path)))


def test_a_name_that_promises_another_format_is_refused(tmp_path):
    with pytest.raises(pitfeed.InputError, match="plain JSON lines"):
        JsonlSink(JsonlSink.Options(str(tmp_path / "out.jsonl.gz")))
