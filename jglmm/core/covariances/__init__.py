"""The covariance of a term's effects, and the correlation of the residuals."""
