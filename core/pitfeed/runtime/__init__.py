"""Runs pipelines, in one process or on Ray.

A packet's events go from `channel` through `channel_host` and an `outlet` to a `sink_host`. `local`
drives those in one process; `supervisor` puts them in Ray `actors`.
"""

from pitfeed.runtime.channel import Channel
from pitfeed.runtime.runner import run

__all__ = ["Channel", "run"]
