"""Failures, residuals and the effect of deleting rows."""
