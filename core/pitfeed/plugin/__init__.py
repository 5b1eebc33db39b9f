"""Hooks, the registry, options, and the base classes of transports and sinks."""
