"""Reading captures: the `capture` transport, and finding out which channels a capture holds."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["CaptureTransport", "Discovery", "discover", "expand", "rereadable"]

if TYPE_CHECKING:
    from pitfeed.capture.discovery.channels import Discovery, discover
    from pitfeed.capture.files.paths import expand, rereadable
    from pitfeed.capture.transport import CaptureTransport
else:
    _MODULES = {
        "CaptureTransport": "transport",
        "Discovery": "discovery.channels",
        "discover": "discovery.channels",
        "expand": "files.paths",
        "rereadable": "files.paths",
    }

    def __getattr__(name: str) -> object:
        # Loaded on first use: `pitfeed decode` needs none of them and must start quickly.
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
