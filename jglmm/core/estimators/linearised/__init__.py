"""PQL and its kin, which fit a linear model to a working response."""
