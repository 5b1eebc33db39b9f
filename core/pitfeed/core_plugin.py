"""Registers the stages that live in the core, through the same hooks as any other plugin.

Each hook imports its own classes, so that a command loads only the stages it looks up.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from pitfeed.hooks import hookimpl

if TYPE_CHECKING:
    from pitfeed.transport import Transport


@hookimpl
def pitfeed_transports() -> dict[str, type[Transport]]:
    from pitfeed.capture import CaptureTransport

    return {"capture": CaptureTransport}
