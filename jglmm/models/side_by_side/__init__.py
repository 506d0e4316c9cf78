"""`jglmm.table` and its result."""
