"""The rows' part of Laplace's approximation: their densities, derivatives and products with Z."""

from jglmm.core.likelihoods.rows.interface import Rows
from jglmm.core.likelihoods.rows.plain import Plain
from jglmm.core.likelihoods.rows.several import Several
from jglmm.core.problem import Point, Problem

__all__ = ["Rows", "rows_of"]


def rows_of(problem: Problem, point: Point) -> Rows:
    """The rows of a problem at a point's β and δ."""
    return (Plain if problem.plain else Several)(problem, point)
