"""Correlated residuals: a class a kind, each with the filter that makes the rows independent."""
