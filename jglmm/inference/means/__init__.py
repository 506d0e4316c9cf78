"""Estimated marginal means and slopes, and contrasts among them."""
