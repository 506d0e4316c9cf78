"""A fitted mixture as a record, and what is computed from it."""
