"""Models with several linear predictors."""
