"""`pitfeed.replay`: captures as events, current books and tables, in the caller's own process."""
