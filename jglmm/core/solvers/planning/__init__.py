"""The host's work for a solver: the order of elimination, and its index arrays."""
