"""Live UDP feeds, multicast and unicast."""
