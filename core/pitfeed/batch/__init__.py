"""Events packed as records, which become Python objects or Arrow columns only on request."""

from pitfeed.batch.batch import EventBatch

__all__ = ["EventBatch"]
