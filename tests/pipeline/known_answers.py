"""What `pitfeed replay` must find in the real capture of channel 340."""

import json
import subprocess


def events_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def replay_channel_340(command, cme, folder, *flags):
    """Run the command in `folder`, check the known answers, and return the events."""
    capture, config = cme / "captures/ch340-2016-ab.pcap", cme / "configs/futures-2016.xml"
    arguments = ["--config", config, "--sink", "jsonl:out.jsonl", "--report", "report.json"]
    done = subprocess.run(
        [*command, "replay", capture, *arguments, *flags], cwd=folder, capture_output=True
    )
    assert (done.returncode, done.stdout) == (0, b""), done.stderr.decode()
    channels = json.loads((folder / "report.json").read_text())["channels"]
    assert list(channels) == ["340"]
    known = {"packets": 5000, "duplicates": 5000, "gaps": 0, "lost": 0, "malformed": 0}
    known |= {"messages": 10_273, "seq": 10_614}
    found = {name: channels["340"][name] for name in known}
    assert found == known, found
    events = events_in(folder / "out.jsonl")
    sizes = [event["size"] for event in events if event["type"] == "trade"]
    assert (len(sizes), sum(sizes)) == (355, 1085)
    assert len({event.get("security_id") for event in events} - {None}) == 127
    assert {event["state"] for event in events if event["type"] == "book"} == {"provisional"}
    return events
