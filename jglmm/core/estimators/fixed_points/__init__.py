"""EM and Harville's iteration for the linear model."""
