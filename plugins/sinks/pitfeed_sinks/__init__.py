"""The built-in sinks. Those that need an extra import it only when they are made."""

import pitfeed


@pitfeed.hookimpl
def pitfeed_sinks() -> "dict[str, type[pitfeed.Sink]]":
    from pitfeed_sinks.jsonl import JsonlSink
    from pitfeed_sinks.null import NullSink
    from pitfeed_sinks.parquet import ParquetSink
    from pitfeed_sinks.summary import SummarySink

    return {
        "jsonl": JsonlSink,
        "null": NullSink,
        "parquet": ParquetSink,
        "summary": SummarySink,
    }
