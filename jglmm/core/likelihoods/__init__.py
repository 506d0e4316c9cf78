"""The marginal likelihoods, and their maximum."""
