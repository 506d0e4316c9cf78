"""A coded table with its family, dispersion, correlation and known covariances, and a fit's options."""
