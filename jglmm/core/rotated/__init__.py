"""A linear model with one known covariance, in the eigenvectors that make its rows independent."""
