"""Optional dependencies."""

from importlib import import_module
from typing import Any

from pitfeed.errors import InputError


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say which of pitfeed's extras installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which cannot be imported ({error}): "
            f"run `pip install '.[{extra}]'` in pitfeed's source folder"
        ) from error
