"""Tests, marginal means and information criteria."""
