"""From paths to decompressed bytes."""
