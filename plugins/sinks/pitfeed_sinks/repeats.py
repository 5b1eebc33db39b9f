"""Telling events that were sent again after a crash from new ones."""

import pitfeed


def unseen(batch: pitfeed.EventBatch, last_number: int) -> pitfeed.EventBatch:
    """The events after that number. A batch that no host has numbered is all new."""
    before = batch.number - len(batch)
    return batch.skip(last_number - before) if 0 <= before < last_number else batch
