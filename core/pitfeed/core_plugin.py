"""Registers the stages that live in the core, through the same hooks as any other plugin.

Each hook imports its own classes, so that a command loads only the stages it looks up.
"""
