"""From bytes to frames, in time order and sorted by feed."""
