"""The built-in sinks, and the subscriber to the `zeromq` sink."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pitfeed

if TYPE_CHECKING:
    from pitfeed_sinks.bus.subscriber import Subscriber
else:

    def __getattr__(name: str) -> object:
        if name != "Subscriber":
            raise AttributeError(f"module 'pitfeed_sinks' has no attribute {name!r}")
        from pitfeed_sinks.bus.subscriber import Subscriber

        return Subscriber


__all__ = ["Subscriber"]


@pitfeed.hookimpl
def pitfeed_sinks() -> dict[str, type[pitfeed.Sink]]:
    from pitfeed_sinks.bus.sink import ZeromqSink
    from pitfeed_sinks.dbn.sink import DbnSink
    from pitfeed_sinks.jsonl import JsonlSink
    from pitfeed_sinks.null import NullSink
    from pitfeed_sinks.parquet import ParquetSink
    from pitfeed_sinks.summary import SummarySink

    return {
        "dbn": DbnSink,
        "jsonl": JsonlSink,
        "null": NullSink,
        "parquet": ParquetSink,
        "summary": SummarySink,
        "zeromq": ZeromqSink,
    }
