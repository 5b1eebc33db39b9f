"""A live bus on ZeroMQ."""
