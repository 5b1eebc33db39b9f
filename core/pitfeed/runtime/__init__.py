"""Runs pipelines, in one process or on Ray.

A packet's events go from `channel` through `channel_host` and `delivery` to the sinks. `local`
drives those in one process, and `on_ray` puts them in actors.
"""

from pitfeed.runtime.channel import Channel
from pitfeed.runtime.runner import run

__all__ = ["Channel", "run"]
