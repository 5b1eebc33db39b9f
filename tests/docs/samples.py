"""Runs the code samples of one page, in order, in the current folder: `samples.py PAGE`.

Words after a fence's language say what to do with it:

    file=NAME   save it under that name; a Python file is compiled but not run
    setup       installs or builds something, so it is not run
    external    needs an exchange, a cluster, a terminal or the checkout, or never ends
    fails       must end with an error

A shell sample that is not run must still parse, and name only commands, flags and make targets
that exist.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import tomllib
from importlib import import_module
from pathlib import Path
from textwrap import dedent, indent
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/*.md")])
FENCE = re.compile(r"^( *)```([^\n`]*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
SETUP_COMMAND = re.compile(r"^\s*(\S*(make|git|apt|apt-get|uv)|.*\bpip install)\s", re.MULTILINE)
CHANNEL_KEYS = {"id", "transport", "recovery", "arbiter", "decoder", "book_builder", "actor"}
# Long enough for any key, and valid Base64URL.
DUMMY = "c2FtcGxlLXZhbHVlLTAx"


class Sample(NamedTuple):
    line: int
    language: str
    marks: dict[str, str]
    code: str

    @property
    def runs(self):
        return not self.marks.keys() & {"setup", "external"}


def name_of(path):
    return str(path.relative_to(ROOT))


def samples_of(page):
    text = page.read_text()
    for found in FENCE.finditer(text):
        language, *words = found[2].split() or [""]
        marks = dict(word.partition("=")[::2] for word in words)
        yield Sample(text.count("\n", 0, found.start()) + 1, language, marks, dedent(found[3]))


def run_page(page):
    scope = {"__name__": "__main__"}
    for sample in samples_of(page):
        print(f"--- {page}:{sample.line}", file=sys.stderr, flush=True)
        unknown = sample.marks.keys() - {"file", "setup", "external", "fails"}
        assert not unknown, f"unknown marks: {unknown}"
        for name in re.findall(r"\$\{(\w+)\}", sample.code) if sample.language == "yaml" else ():
            os.environ.setdefault(name, DUMMY)
        if "file" in sample.marks:
            Path(sample.marks["file"]).parent.mkdir(parents=True, exist_ok=True)
            Path(sample.marks["file"]).write_text(sample.code)
        try:
            check(sample, page, scope)
        except Exception:
            if "fails" not in sample.marks:
                raise
        else:
            assert "fails" not in sample.marks, "this sample is marked to fail, and did not"


def check(sample, page, scope):
    match sample.language:
        case "python":
            code = compile("\n" * sample.line + sample.code, str(page), "exec")
            if sample.runs and "file" not in sample.marks:
                exec(code, scope)
        case "sh" if sample.runs:
            assert not SETUP_COMMAND.search(sample.code), "mark this sample ```sh setup"
            subprocess.run(["sh", "-ec", sample.code], check=True, stdin=subprocess.DEVNULL)
        case "sh":
            subprocess.run(["sh", "-nc", sample.code], check=True)
            check_names(sample.code)
        case "yaml":
            check_yaml(sample)
        case "json":
            for document in [sample.code] if "\n " in sample.code else sample.code.splitlines():
                json.loads(document)
        case "toml":
            tomllib.loads(sample.code)
        case language:
            assert language in ("text", "mermaid"), f"no test can run a sample in {language!r}"


def check_names(code):
    import typer

    from pitfeed.cli import COMMANDS

    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for command in re.split(r"[\n;&|]", re.sub(r"\\\n|(?<!\S)#.*", " ", code)):
        if not re.search(r"(^|[\s/])(make|pitfeed) ", command):
            continue
        program, *words = [word for word in shlex.split(command) if not re.match(r"\w+=", word)]
        if program == "make":
            assert set(words) <= set(targets), f"the Makefile has no target {words}"
        elif Path(program).name == "pitfeed" and not words[0].startswith("-"):
            assert words[0] in COMMANDS, f"pitfeed has no command {words[0]}"
            app = typer.Typer()
            app.command()(import_module(f"pitfeed.cli.{words[0]}").command)
            parameters = typer.main.get_command(app).params
            flags = {flag for each in parameters for flag in each.opts + each.secondary_opts}
            used = {word.partition("=")[0] for word in words if word.startswith("--")}
            assert used <= flags | {"--help"}, f"pitfeed {words[0]} has no {used - flags}"


def check_yaml(sample):
    from ruamel.yaml import YAML

    from pitfeed.cli import main

    documents = list(YAML(typ="safe").load_all(re.sub(r"\$\{.*?\}", "x", sample.code)))
    if sample.runs:
        path = Path(sample.marks.get("file", "sample.yaml"))
        whole = complete(sample.code, documents[0])
        path = path if whole == sample.code else Path("sample.yaml")
        path.write_text(whole)
        assert main(["validate", str(path)]) == 0, f"this pipeline is not valid:\n{whole}"


def complete(code, document):
    """A whole pipeline around a part of one."""
    if isinstance(document, list):
        is_channel = isinstance(document[0], dict) and "kind" not in document[0]
        key = "channels" if is_channel else "sinks"
        code, document = f"{key}:\n{indent(code, '  ')}", {key: document}
    elif document.keys() <= CHANNEL_KEYS:
        transport = "udp, interface: lo" if "tcp_replay" in code else "capture, paths: [demo.pcap]"
        code += "" if "id" in document else "id: 310\n"
        code += "" if "transport" in document else f"transport: {{kind: {transport}}}\n"
        code, document = f"channels:\n-\n{indent(code, '  ')}", {"channels": []}
    if "version" in document:
        return code
    missing = {
        "version": "1",
        "cme_config": "config.xml",
        "defaults": "{transport: {kind: capture, paths: [demo.pcap]}}",
        "channels": "[{id: 310}]",
    }
    return code + "".join(
        f"{key}: {text}\n" for key, text in missing.items() if key not in document
    )


if __name__ == "__main__":
    sys.path[0] = os.getcwd()
    run_page(Path(sys.argv[1]))
