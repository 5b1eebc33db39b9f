"""The terminal viewer: a source fills a `WatchedMarket`, and the app draws it."""
