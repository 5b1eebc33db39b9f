"""`pitfeed decode`."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from pitfeed.cli import main
from pitfeed.sbe import Schemas, encode_message, encode_packet
from tests.capture import writers as w
from tests.capture.reading import save

ENTRY = {"MDEntryPx": -17 * 10**9, "SecurityID": 7, "MDUpdateAction": 2, "MDEntryType": "1"}
BOOK = encode_message(
    Schemas.builtin().template(1, 46), {"MatchEventIndicator": 132, "NoMDEntries": [ENTRY]}
)


def capture(*payloads):
    return save(w.pcap([(n, ("239.0.0.1", 1), data) for n, data in enumerate(payloads, 1)]))


@pytest.fixture
def decode(capsys):
    def run(*arguments):
        assert main(["decode", *map(str, arguments)]) == 0
        out, errors = capsys.readouterr()
        return [json.loads(line) for line in out.splitlines()], errors

    return run


def test_each_message_of_each_copy_is_a_line(decode):
    packet = encode_packet(2**31 + 5, 99, [BOOK, BOOK])
    lines, errors = decode(capture(packet, packet))
    assert len(lines) == 4 and not errors
    assert list(lines[0]) == ["seq", "sending_time", "template", "name", "fields"]
    assert list(lines[0].values())[:4] == [2**31 + 5, 99, 46, "MDIncrementalRefreshBook46"]
    assert lines[0]["fields"]["MatchEventIndicator"] == ["LastQuoteMsg", "EndOfEvent"]
    (entry,) = lines[0]["fields"]["NoMDEntries"]
    assert (entry["MDUpdateAction"], entry["MDEntryType"]) == ("Delete", "Offer")
    assert float(entry["MDEntryPx"]) == -17


@pytest.mark.parametrize("flags", [["--raw"], ["--raw", "--"]])
def test_raw_gives_wire_values(flags, decode):
    (line,), _ = decode(*flags, capture(encode_packet(1, 2, [BOOK])))
    assert line["fields"]["MatchEventIndicator"] == 132
    assert line["fields"]["NoMDEntries"][0].items() >= (ENTRY | {"MDEntrySize": None}).items()


def test_bad_and_unknown_messages_are_named_and_the_rest_printed(decode):
    unknown = BOOK[:4] + b"\xf0\x00" + BOOK[6:]
    packets = [BOOK], [BOOK, BOOK[:-3]], [unknown, BOOK]
    lines, errors = decode(capture(*(encode_packet(n, 0, each) for n, each in enumerate(packets))))
    assert [(line["seq"], line["template"]) for line in lines] == [
        (0, 46),
        (1, 46),
        (2, 240),
        (2, 46),
    ]
    assert "packet 1 is malformed" in errors and "template 240 is unknown" in errors


def test_a_schema_file_adds_a_template(cme, decode):
    text = (cme / "schemas" / "mdp3-v13.xml").read_text()
    newer = text.replace('name="MDIncrementalRefreshBook46" id="46"', 'name="Newer240" id="240"')
    save(newer.encode(), "newer.xml")
    path = capture(encode_packet(1, 0, [BOOK[:4] + b"\xf0\x00" + BOOK[6:]]))
    for flags in (["--schema", "newer.xml"], ["--schema=newer.xml"]):
        assert decode(path, *flags)[0][0]["name"] == "Newer240"


@pytest.mark.parametrize("arguments", [[], ["--raw"], ["x", "--rwa"], ["x", "--schema"]])
def test_bad_usage(arguments, capsys):
    assert main(["decode", *arguments]) == 2
    assert capsys.readouterr().err


def test_every_real_capture_decodes(cme, decode):
    paths = sorted((cme / "captures").rglob("*.pcap"))
    assert len(paths) == 20
    for path in paths:
        lines, errors = decode(path)
        assert lines and not errors and all(line["name"] for line in lines), path
        if path.name.startswith("v12"):
            assert lines[0]["name"].lower().startswith(path.stem[4:].lower())
        elif path.name.startswith("ch340"):
            assert len(lines) == 2 * 10_273
            assert set(Counter(line["seq"] for line in lines)) == set(range(5615, 10615))
        elif path.name.startswith("nine"):
            assert len({(line["seq"], line["sending_time"]) for line in lines}) == 52


def test_it_imports_no_library():
    script = (
        "import sys; before = set(sys.modules)\n"
        "from pitfeed.cli import main; assert main(['decode', '--raw', '-']) == 0\n"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before}, file=sys.stderr)"
    )
    with open(capture(encode_packet(1, 2, [BOOK]))) as file:
        result = subprocess.run(
            [sys.executable, "-c", script], stdin=file, capture_output=True, text=True, check=True
        )
    loaded = set(result.stderr.split()) - sys.stdlib_module_names
    assert {name for name in loaded if "cython" not in name} == {"pitfeed"}
    assert json.loads(result.stdout)["template"] == 46


def test_a_reader_that_stops_early_is_no_error():
    command = [sys.executable, "-m", "pitfeed", "decode", save(w.pcap(w.simulated()[1]))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert json.loads(process.stdout.readline())["seq"] == 1
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
