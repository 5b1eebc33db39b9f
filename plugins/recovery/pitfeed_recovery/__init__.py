"""The three recovery strategies."""

import pitfeed
from pitfeed_recovery.strategies import InstrumentSequencing, NaturalRefresh, SnapshotQueueing

__all__ = ["InstrumentSequencing", "NaturalRefresh", "SnapshotQueueing"]


@pitfeed.hookimpl
def pitfeed_recovery_strategies() -> dict[str, type[pitfeed.RecoveryStrategy]]:
    return {
        "snapshot_queueing": SnapshotQueueing,
        "instrument_sequencing": InstrumentSequencing,
        "natural_refresh": NaturalRefresh,
    }
