"""From a packet's bytes to entries."""
