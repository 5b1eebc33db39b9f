"""Output as Databento Binary Encoding."""
