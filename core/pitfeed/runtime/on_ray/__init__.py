"""The `ray` runtime."""
