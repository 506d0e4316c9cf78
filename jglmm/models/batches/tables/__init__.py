"""A table a replicate: `fit_many(formula, [table, ...])`."""
