"""From a channel's batches to its sinks: each event once, or counted as dropped."""
