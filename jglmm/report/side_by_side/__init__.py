"""Several fits in one table: what it holds, and how each format writes that."""
