"""The sink stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import msgspec

if TYPE_CHECKING:
    from pitfeed.batch import EventBatch


class Sink(ABC):
    """Consumes events. Its methods are called from one thread, in order."""

    class Options(msgspec.Struct):
        pass

    def __init__(self, options: Any) -> None:  # noqa: B027
        pass

    @classmethod
    def reopen(cls, options: Any) -> Sink:
        """Make the sink again after a crash. Override it if the constructor truncates output."""
        return cls(options)

    @abstractmethod
    def write(self, batch: EventBatch) -> None:
        """Take one channel's next events. The batch stays valid if kept."""

    def flush(self) -> bool | None:  # noqa: B027
        """Called at least once a second, busy or idle: push buffered output out.

        Batches are acknowledged when this returns, unless it returns False to say that some of
        them would not yet survive a crash.
        """

    def close(self) -> None:  # noqa: B027
        """Finish the output."""
