"""Predictions, their intervals, and explained variance."""
