"""A pipeline file loads the same however it was saved, and a monstrous one is refused."""

import codecs

import pytest

CLEAN = """\
version: 1
runtime: {kind: local}
cme_config: config.xml
channels:
  - id: 310  # the E-mini
    transport: {kind: capture, paths: [demo.pcap]}
    recovery: {kind: snapshot_queueing}
sinks:
  - {kind: jsonl, path: out.jsonl, events: [trade], placement: inline, append: true}
"""


def edited(*pairs):
    text = CLEAN
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    return text.encode()


SAME = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "CRLF": edited(("\n", "\r\n")),
    "CR": edited(("\n", "\r")),
    "UTF-16 from Notepad": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "a Windows code page in a comment": CLEAN.replace("the", "thé").encode("cp1252"),
    "keys in other case": edited(("channels", "Channels"), ("kind", "KIND"), ("id:", "ID:")),
    "names in other case": edited(
        ("local", "Local"), ("capture", "CAPTURE"), ("trade", "Trade"), ("inline", "Inline")
    ),
    "full-width letters": edited(("local", "\uff4c\uff4f\uff43\uff41\uff4c")),
    "hyphens": edited(("cme_config", "cme-config"), ("snapshot_queueing", "snapshot-queueing")),
    "quoted numbers": edited(("310", '"310"'), ("version: 1", "version: '1'")),
    "a leading zero": edited(("310", "0310")),
    "yes for true": edited(("true", "Yes")),
    "stray spaces": edited(("\n", " \t\n"), ("310", '" 310 "'), (" jsonl,", " ' jsonl ',")),
    "no-break spaces": edited(("    ", "\xa0" * 4), (": ", ":\xa0")),
    "document markers": b"%YAML 1.1\n---\n" + CLEAN.encode() + b"---\n",
    "one value for a list": edited(("[trade]", "trade"), ("[demo.pcap]", "demo.pcap")),
    "a kind alone": edited(
        ("{kind: local}", "local"), ("{kind: snapshot_queueing}", "snapshot_queueing")
    ),
    "a merge key": edited(("{kind: jsonl,", "{<<: {kind: jsonl, path: other},")),
}


@pytest.mark.parametrize("saved", SAME.values(), ids=SAME)
def test_it_loads_the_same(loaded, saved):
    pipeline = loaded(saved)
    assert pipeline.channels[0].id == 310
    assert pipeline == loaded(CLEAN)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))
LADDER = "a0: &a0 []\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50))
REFUSED = {
    "empty": (b"# nothing\n", "p.yaml:1: this is empty"),
    "not a mapping": (b"<configuration/>", "not a mapping"),
    "a capture": (bytes.fromhex("d4c3b2a102000400"), "not UTF-8 text"),
    "a code page in a name": (CLEAN.replace("out", "é").encode("cp1252"), "p.yaml:9: this is not"),
    "tabs": (edited(("    recovery", "\trecovery")), "p.yaml:7: not valid YAML"),
    "pasted from a page": (b"```yaml\n" + CLEAN.encode() + b"```\n", "remove the Markdown fence"),
    "a value left out": (edited(("inline", "")), "placement: it has no value: use one of actor"),
    "an open bracket": (edited(("[demo.pcap]}", "[demo.pcap]")), "from line 6"),
    "a repeated key": (CLEAN.encode() + b"version: 1\n", "p.yaml:10: version is already given"),
    "a key in two cases": (CLEAN.encode() + b"Version: 1\n", "version is given twice"),
    "two documents": (CLEAN.encode() + b"---\nversion: 1\n", "p.yaml:11: a second document"),
    "a Python tag": (b"version: !!python/object/apply:os.getpid []", "tags are not supported"),
    "a later version": (edited(("version: 1", "version: 2")), "use one of 1"),
    "a fraction": (edited(("310", "310.5")), "expected a whole number but found '310.5'"),
    "too large": (CLEAN.encode() + b"#" * 2**18, "larger than the 256 KiB"),
    "too deep": (b"a: " + b"[" * 100_000, "nested more than 20 deep"),
    "too deep by aliases": (LADDER.encode(), "nested more than 20 deep"),
    "expands without bound": (LAUGHS.encode(), "with aliases expanded"),
    "holds itself": (b"a: &a [*a]", "no finished anchor"),
}


@pytest.mark.parametrize(("saved", "cause"), REFUSED.values(), ids=REFUSED)
def test_the_message_names_the_cause(faults, saved, cause):
    (message,) = faults(saved)
    assert cause in message
