"""Pipelines: their resolved form, and how a file becomes one."""
