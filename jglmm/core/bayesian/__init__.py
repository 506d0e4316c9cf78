"""Integrals of the posterior of a generalised linear model.

`target` holds the density, and `kernels` the compiled programs that evaluate it. Each other module is
a method: a host loop over those programs that returns an `Approximation`.
"""
