"""Applies entries to the books, and tells trust what they show."""
