"""Makes books whole again, from snapshots and queued entries."""
