"""Finite mixtures of GLMs, LMMs and GLMMs.

A *unit* is what belongs to one component as a whole: a group of rows, or a single row. It holds whole
levels of the random factor. Without random terms each row counts as a level.
"""
