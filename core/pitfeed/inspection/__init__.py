"""`pitfeed inspect`: what a capture holds and whether it can be trusted."""
