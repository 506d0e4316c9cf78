"""The parts of Monte Carlo EM and of its stochastic approximation; `estimators.sampled` drives them."""
