"""Holds the books by price and by order."""
