"""The `null` sink."""

import pitfeed


class NullSink(pitfeed.Sink):
    """Takes every batch and does nothing with it."""

    def write(self, batch: pitfeed.EventBatch) -> None:
        pass
