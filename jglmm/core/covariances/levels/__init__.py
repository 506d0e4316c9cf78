"""Correlations among the levels of a factor that have parameters, one `LevelPrior` a kind."""
