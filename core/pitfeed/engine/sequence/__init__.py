"""Puts incremental packets in order, and finds the gaps."""
