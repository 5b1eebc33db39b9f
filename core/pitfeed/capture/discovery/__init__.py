"""Finding out which channels a capture holds."""
