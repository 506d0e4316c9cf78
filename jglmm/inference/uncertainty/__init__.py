"""The covariances of the estimates and of the effects."""
