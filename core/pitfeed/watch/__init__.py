"""The terminal viewer: a source fills a `Market`, and the app draws it."""
