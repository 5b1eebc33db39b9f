"""The three recovery strategies."""
