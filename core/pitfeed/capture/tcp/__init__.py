"""Conflated TCP sessions in a capture."""
