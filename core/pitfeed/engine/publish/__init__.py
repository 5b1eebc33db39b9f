"""Writes events into batches."""
