"""What follows from a fit: predictions, residuals, tests and intervals."""
