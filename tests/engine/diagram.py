"""Draws the manual's state diagrams from the table of trust: `python -m tests.engine.diagram`."""

import re
from collections import defaultdict
from pathlib import Path

from pitfeed.engine import trust

PAGE = Path(__file__).resolve().parents[2] / "docs/recovery.md"
DRAWN = re.compile(r"(?<=<!-- Drawn from engine/trust.pyx -->\n).*?(?=<!-- End -->)", re.DOTALL)


def words(name):
    return name.lower().replace("rpt_seq", "RptSeq").replace("_", " ")


def arrows(part):
    """The causes of each change that the part's states can reach."""
    rows = [(cause, states, results[part]) for cause, states, *results in trust.rows()]
    reached = {"any", *(result for _, _, result in rows)}
    found = defaultdict(list)
    for cause, states, result in rows:
        if result == "-":
            continue
        if states[0] == "any":
            exceptions = "".join(f" (not {words(each)})" for each in states[2:])
            found["any", result].append(words(cause) + exceptions)
            continue
        for state in states:
            if state in reached and state != result:
                found[state, result].append(words(cause))
    return found


def diagram(part):
    found = arrows(part)
    used = {state for pair in found for state in pair}
    lines = ["```mermaid", "flowchart LR", "  any([any state but gone])"]
    for published in ("live", "provisional", "stale"):
        states = [s for s, (shown, _) in trust.MEANINGS.items() if shown == published and s in used]
        lines += [f"  subgraph {published}", *(f"    {words(each)}" for each in states), "  end"]
    for (start, end), causes in found.items():
        lines.append(f'  {words(start)} -- "{", ".join(causes)}" --> {words(end)}')
    return "\n".join([*lines, "```"])


def drawn():
    table = [f"| {words(s)} | `{shown}` | {text} |" for s, (shown, text) in trust.MEANINGS.items()]
    states = "\n".join(["| State | Published as | Meaning |", "|---|---|---|", *table])
    return f"\n{states}\n\nPrices:\n\n{diagram(0)}\n\nOrders:\n\n{diagram(1)}\n\n"


if __name__ == "__main__":
    PAGE.write_text(DRAWN.sub(lambda _: drawn(), PAGE.read_text()))
