import threading
import time

import pytest

import pitfeed
from pitfeed import ChannelConfig, ClockStepped, Feed, InputError, Packets, ReplayEnded
from pitfeed.simulator import Simulation
from pitfeed_transport_udp import recorder
from pitfeed_transport_udp.options import Endpoint, RecordOptions
from tests.waiting import wait_for

SECOND = 10**9
RECORD_BYTES = 16 + 42 + 100


def open_recorder(folder, **options):
    endpoints = [Endpoint(Feed.INCREMENTAL_A, "239.9.0.1", 14310, None)]
    return recorder.Recorder(RecordOptions(folder, **options), ChannelConfig(310), endpoints)


def write(recording, *times):
    packets = Packets()
    for ts in times:
        packets.append(Feed.INCREMENTAL_A, bytes(100), ts)
    recording.write(packets)


def step(recording, by_s, to):
    packets = Packets()
    packets.notify(ClockStepped(by_ns=by_s * SECOND), to)
    recording.write(packets)


def datagrams_by_file(folder):
    return {p.name: (p.stat().st_size - 24) / RECORD_BYTES for p in folder.glob("310/*.pcap")}


def test_files_rotate_by_time_and_only_this_runs_oldest_are_deleted(tmp_path):
    earlier = open_recorder(tmp_path)
    write(earlier, 5)
    earlier.close()
    recording = open_recorder(tmp_path, rotate_s=10, keep_files=2)
    write(recording, *range(SECOND, 35 * SECOND, SECOND))
    recording.close()
    recording.close()
    assert datagrams_by_file(tmp_path) == {
        "310-19700101T000000.000000005Z.pcap": 1,
        "310-19700101T000021.000000000Z.pcap": 10,
        "310-19700101T000031.000000000Z.pcap": 4,
    }


def test_data_reaches_the_file_without_a_close(tmp_path):
    recording = open_recorder(tmp_path)
    write(recording, 1, 2)
    assert recording.flush() is None
    wait_for(lambda: list(datagrams_by_file(tmp_path).values()) == [2])
    recording.close()


def test_a_failed_write_is_reported_and_counted_and_a_later_file_is_tried(tmp_path):
    recording, now = open_recorder(tmp_path), time.time_ns()
    assert recording.flush() is None
    (tmp_path / "310").rename(tmp_path / "moved")
    write(recording, now, now + 1)
    failures = []
    wait_for(lambda: failures.append(recording.flush()) or failures[-1])
    assert "cannot write" in failures[-1]
    (tmp_path / "moved").rename(tmp_path / "310")
    write(recording, now + 2, time.time_ns() + recorder.RETRY_NS)
    recording.close()
    assert recording.counters() == {"recorded": 1, "unrecorded": 3}
    assert list(datagrams_by_file(tmp_path).values()) == [1]


def test_a_stalled_disk_costs_datagrams_of_the_recording_but_never_a_wait(tmp_path, monkeypatch):
    disk, append = threading.Event(), recorder._File.append
    monkeypatch.setattr(recorder._File, "append", lambda *args: disk.wait(60) and append(*args))
    monkeypatch.setattr(recorder, "MAX_UNWRITTEN_BYTES", 10 * RECORD_BYTES)
    recording, failures = open_recorder(tmp_path), []
    for ts in range(1, 101):
        write(recording, ts)
        failures += filter(None, [recording.flush()])
    disk.set()
    recording.close()
    assert recording.counters() == {"recorded": 10, "unrecorded": 90}
    assert len(failures) == 1 and "too slow" in failures[0]


def test_a_folder_that_cannot_be_made_stops_the_start(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot record to"):
        open_recorder(tmp_path / "file")


def test_the_end_of_a_tcp_replay_has_a_fixed_form_and_damage_to_it_is_reported(tmp_path):
    recording, packets = open_recorder(tmp_path), Packets()
    recording.include_replay()
    _, payload, ts = next(Simulation())
    packets.append(Feed.INCREMENTAL_A, payload, ts)
    packets.notify(ReplayEnded(7, 9, "refused"), ts + 1)
    recording.write(packets)
    recording.close()
    (path,) = tmp_path.glob("310/*.pcap")
    data, text = path.read_bytes(), b'{"first_seq":7,"last_seq":9,"failure":"refused"}'
    assert data.endswith(bytes([192, 0, 2, 2, 0, 1, 0, 1, 0, 12 + len(text), *bytes(6)]) + text)

    def last_health(data):
        path.write_bytes(data)
        events = pitfeed.replay([path], config=path.with_name("config.xml"))
        return [(e.kind, e.detail) for e in events if e.type == "health"][-1]

    assert last_health(data) == ("replay_failed", "refused")
    for old, new in (b":9,", b":0,"), (b"refused", b"\xffefused"), (b'"first', b"[first"):
        assert "damaged" in last_health(data.replace(old, new))[1]


def test_a_run_with_other_feeds_leaves_an_earlier_recording_its_config(tmp_path):
    def record(ts, replay):
        recording = open_recorder(tmp_path)
        if replay:
            recording.include_replay()
        remark = recording.flush()
        write(recording, ts)
        recording.close()
        return remark

    assert record(1, replay=True) is None
    config = (tmp_path / "310" / "config.xml").read_text()
    assert record(2, replay=False).endswith(f"recording to {tmp_path / '310-2'}")
    record(3, replay=False)
    assert record(4, replay=True) is None
    assert (tmp_path / "310" / "config.xml").read_text() == config
    assert (tmp_path / "310-2" / "config.xml").read_text() != config
    times = {f.name: sorted(p.name[-7] for p in f.glob("*.pcap")) for f in tmp_path.iterdir()}
    assert times == {"310": ["1", "4"], "310-2": ["2", "3"]}


def test_no_file_begins_until_a_clock_that_was_set_back_has_caught_up(tmp_path):
    recording = open_recorder(tmp_path, rotate_s=10)
    write(recording, 100 * SECOND, 105 * SECOND)
    step(recording, -60, to=46 * SECOND)
    write(recording, *range(47 * SECOND, 120 * SECOND, SECOND))
    assert recording.flush() is None
    recording.close()
    names = sorted(datagrams_by_file(tmp_path))
    assert [name[13:19] for name in names] == ["000140", "000146", "000156"]
    step_record = bytes(4) + b'{"by_ns":-60000000000}'
    assert step_record in (tmp_path / "310" / names[0]).read_bytes()


def test_a_clock_that_would_take_hours_to_catch_up_moves_the_recording(tmp_path):
    recording = open_recorder(tmp_path, rotate_s=10)
    write(recording, 90_000 * SECOND)
    step(recording, -86_400, to=3601 * SECOND)
    write(recording, *range(3602 * SECOND, 3625 * SECOND, SECOND))
    assert recording.flush().endswith(f"holds later times: recording to {tmp_path / '310-2'}")
    recording.close()
    files = {f.name: sorted(p.name[13:19] for p in f.glob("*.pcap")) for f in tmp_path.iterdir()}
    assert files == {"310": ["010000"], "310-2": ["010010", "010020"]}
    assert (tmp_path / "310-2" / "config.xml").exists()


def test_a_later_file_is_tried_as_soon_although_the_clock_was_set_back(tmp_path):
    recording, now = open_recorder(tmp_path), time.time_ns()
    assert recording.flush() is None
    (tmp_path / "310").rename(tmp_path / "moved")
    write(recording, now)
    wait_for(recording.flush)
    (tmp_path / "moved").rename(tmp_path / "310")
    step(recording, -600, to=now - 600 * SECOND)
    write(recording, time.time_ns() - 600 * SECOND + recorder.RETRY_NS)
    recording.close()
    assert recording.counters() == {"recorded": 1, "unrecorded": 2}
