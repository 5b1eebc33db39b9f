"""The built-in sinks. Those that need an extra import it only when they are made."""

import pitfeed
from pitfeed_sinks.jsonl import JsonlSink
from pitfeed_sinks.null import NullSink
from pitfeed_sinks.summary import SummarySink


@pitfeed.hookimpl
def pitfeed_sinks() -> dict[str, type[pitfeed.Sink]]:
    return {"jsonl": JsonlSink, "null": NullSink, "summary": SummarySink}
