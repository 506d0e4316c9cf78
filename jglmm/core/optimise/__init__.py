"""The one optimiser."""
