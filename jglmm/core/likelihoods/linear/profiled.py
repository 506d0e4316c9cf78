"""The linear mixed model with one residual variance: β and σ² are profiled out, and Σ is relative to σ².

The rows are reduced to cross-products once, so an evaluation costs nothing in their number.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import moments
from jglmm.core.likelihoods.base import Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear import gaussian
from jglmm.core.likelihoods.linear.filtering import decorrelate
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem


class Profiled(gaussian.Gaussian):
    """x is θ alone."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        return problem.distribution.linear and not problem.structured

    def reduce(self) -> "Profiled":
        return dataclasses.replace(self, reduced=gaussian.reduce(self.problem))

    def pack(self, point: Point) -> Array:
        rough = self.reduced.squares[-1, -1] / self.reduced.rows
        dispersion = jnp.where(jnp.isnan(point.dispersion), rough, point.dispersion)
        return covariance.to_theta(self.problem.terms, point.covariance / dispersion)

    def unpack(self, x: Array, extra: gaussian.Profile) -> tuple[Array, Array]:
        return extra.beta, jnp.log(extra.dispersion)[None]

    def effect_scale(self, delta: Array) -> Array:
        return jnp.exp(0.5 * delta[0])

    def _independent(self, point: Point) -> tuple[Problem, Array, Array]:
        """σ² stays out of the rows, so that a derivative in it makes no pass over them."""
        return *decorrelate(self.problem, jnp.zeros(1)), point.dispersion

    def begin(self) -> Start:
        problem, reduced = self.problem, self.reduced
        information = solvers.diagonal(problem.layout, reduced.gram)
        found = moments.moments(problem, information, reduced.loads[-1], reduced.squares[-1, -1])
        theta = moments.first_theta(problem, found.variances / found.residual, found.unit)
        spread = jnp.sqrt(reduced.squares[-1, -1] / problem.weights.sum())
        return Start(theta, Units(2 * spread, found.unit), gaussian.blank_profile(problem))

    def _answers(self, at: gaussian.Marginal, moves: Array) -> Array:
        """-Z'V⁻¹Z moves."""
        return solvers.solve(self.problem.layout, at.factor, jnp.zeros_like(moves), moves)[1]

    def evaluate(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        terms, relative = self.problem.terms, covariance.from_theta(self.problem.terms, x)
        at = gaussian.marginal(self.problem, self.reduced, self.reml, relative, dispersion=None)
        gradient, bend = covariance.pull_back(terms, x, at.slope)

        # Average information: v'Pv / 2σ² for v = (∂V) V⁻¹r, less what re-estimating σ² takes back.
        moves = solvers.mix(self.problem.layout, covariance.derivatives(terms, x), at.residual @ at.duals)
        along, dispersion = moves @ at.duals.T, at.profile.dispersion
        profiled = jnp.pad(at.profile.vcov, (0, 1)) + jnp.outer(at.residual, at.residual) / at.misfit
        information = -moves @ self._answers(at, moves).T - along @ profiled @ along.T / dispersion
        scale = covariance.scales(terms, relative, units.effects)
        return Evaluation(
            at.value, gradient, information / (2 * dispersion) + bend, scale, at.noise, at.profile
        )

    def is_real(self, x: Array, extra: gaussian.Profile) -> Array:
        problem = self.problem
        floor = 1e-28 * (problem.weights * problem.y) @ problem.y + 1e-12 * self.reduced.squares[-1, -1]
        return extra.dispersion * problem.rows > floor

    def evaluate_joint(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        """Σ is not relative here: holding an SD ties Σ/σ² to σ²."""
        problem, (theta, point) = self.problem, self.problem.unpack(x)
        dispersion, columns, relative = point.dispersion, len(point.beta), point.covariance / point.dispersion
        at = gaussian.marginal(problem, self.reduced, 0.0, relative, point.beta, dispersion)
        by_theta, bend = covariance.pull_back(problem.terms, theta, at.slope / dispersion, problem.generators)
        by_dispersion = 0.5 * (problem.rows - at.misfit) - jnp.vdot(at.slope, relative)
        by_beta = -(at.squares @ at.residual)[:-1] / dispersion

        # J'V⁻¹J, where J is X for β and (∂V)V⁻¹r / √2 for the rest. Each is [X e] `direct` + Z `moves`.
        changes = covariance.derivatives(problem.terms, theta, problem.generators) / dispersion
        changes = jnp.concatenate([changes, -relative[None]]) / 2**0.5
        moves = solvers.mix(problem.layout, changes, at.residual @ at.duals)
        direct = jnp.eye(len(x), columns + 1).at[columns:].set(0.0).at[-1].set(at.residual / 2**0.5)
        mixed = jnp.pad(moves @ at.duals.T @ direct.T, ((columns, 0), (0, 0)))
        own = jnp.pad(moves @ self._answers(at, moves).T, (columns, 0))
        curvature = (direct @ at.squares @ direct.T + mixed + mixed.T - own) / dispersion
        gradient = jnp.concatenate([by_beta, by_theta, by_dispersion[None]])
        return Evaluation(
            at.value, gradient, curvature + jnp.pad(bend, (columns, 1)), jnp.ones_like(x), at.noise, ()
        )
