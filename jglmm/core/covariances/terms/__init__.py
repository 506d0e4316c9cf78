"""The covariance structures of a random term, one class each."""
