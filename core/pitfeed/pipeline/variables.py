"""`${NAME}` in the values of a pipeline."""

import os
import re
from collections.abc import Mapping
from typing import Any

from pitfeed.plugin.options import Text

_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}|\$\{")


def expand(written: str, line: int, quoted: bool) -> Text:
    problems = []

    def value(found: re.Match[str]) -> str:
        name, default = found.groups()
        if found[0] == "$${":
            return "${"
        if name is None:
            problems.append("write a variable as ${NAME}, and a literal ${ as $${")
        elif default is not None:
            return os.environ.get(name) or default
        elif not os.environ.get(name):
            state = "empty" if name in os.environ else "not set"
            problems.append(f"the environment variable {name} is {state}: export {name}=...")
        return os.environ.get(name or "", "")

    text = Text(_VARIABLE.sub(value, written), line, quoted, written)
    text.problem = "; ".join(problems) or None
    return text


def expand_all(value: Any) -> Any:
    """A pipeline, or a part of one, that was given in Python."""
    if isinstance(value, Mapping):
        return {key: expand_all(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(expand_all, value))
    return expand(value, 0, False) if isinstance(value, str) and "${" in value else value
