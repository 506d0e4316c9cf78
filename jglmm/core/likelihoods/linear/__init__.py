"""The likelihoods of linear models, which need no approximation."""
