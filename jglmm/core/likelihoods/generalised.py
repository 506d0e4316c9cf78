"""The likelihood of a generalised model: Laplace's approximation, with quadrature's correction if asked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jglmm.core.likelihoods import laplace, modes
from jglmm.core.likelihoods.base import Likelihood, Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.hessian import second_derivatives
from jglmm.core.likelihoods.rows import Rows, rows_of
from jglmm.core.numerics.pytree import select
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem

_ROUNDING = 4e-15
# A change of the linear predictor over which the modes are nearly linear in the parameters.
_NEAR = 1.0


class Extra(NamedTuple):
    """The mode, the Monte Carlo error of the value, and the sensitivity, all at `x`."""

    mode: modes.Mode
    error: Array
    sensitivity: laplace.Sensitivity
    x: Array


class Laplace(Likelihood):
    """The gradient and the Hessian are adjoint formulas, and each search for the modes starts at the last."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        return True

    def value(self, point: Point) -> Array:
        value = laplace.value(self.problem, point, self.nodes, modes.reach(self.problem, point))
        return value * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

    def begin(self) -> Start:
        problem, (x, units, _) = self.problem, super().begin()
        rows = rows_of(problem, problem.unpack(x)[1])
        mode = modes.at_zero(problem, rows.first_predictor())
        responses = jnp.zeros((len(x) + 1, problem.layout.size))
        leverage = jnp.zeros((*mode.eta.shape[:-1], *mode.eta.shape))
        blank = laplace.Sensitivity(
            responses, responses, leverage, jnp.zeros((rows.thetas - problem.prior_count,) * 2)
        )
        return Start(x, units, Extra(mode, jnp.zeros(()), blank, x))

    def _predicted(self, rows: Rows, x: Array, extra: Extra) -> modes.Mode:
        """The last mode, moved to first order unless that is far. It saves a Newton step."""
        step, old = x - extra.x, extra.mode
        if rows.problem.prior_count:
            step = step[laplace.inner_order(rows.problem)]
        effects = old.effects + step @ extra.sensitivity.effects[:-1]
        eta = rows.predictor(effects)
        new = modes.Mode(eta, effects, old.duals + step @ extra.sensitivity.duals[:-1])
        return select(step.any() & (jnp.abs(eta - old.eta).max() < _NEAR), new, old)

    def evaluate(self, units: Units, x: Array, extra: Extra, accuracy: Array) -> Evaluation:
        point = self.problem.unpack(x)[1]
        problem = self.problem.at(point.log_dispersion)
        rows = rows_of(problem, point)
        found = modes.find(problem, point, self._predicted(rows, x, extra), accuracy)
        slope = laplace.differentiate(rows, x, found.mode, found.factor, curvature=True)
        # The factor is one Newton step old; the pull brings its determinant up to date.
        update = jnp.tensordot(slope.pull, found.move, slope.pull.ndim)
        determinant = 0.5 * slope.inverse.log_determinant + update
        constant = rows.normaliser()
        value, gradient = determinant - found.penalised - constant, slope.gradient
        if self.nodes > 1:
            added, its_gradient = laplace.correction(problem, x, found.mode, self.nodes)
            value, gradient = value + added, gradient + its_gradient
        error = 0.5 * slope.inverse.error
        noise = _ROUNDING * (jnp.abs(found.penalised) + jnp.abs(constant) + problem.rows) + accuracy + error
        assert slope.curvature is not None
        extra, noise = Extra(found.mode, error, slope.sensitivity, x), noise + problem.layout.rounding
        return Evaluation(value, gradient, slope.curvature, self.scales(units, x), noise, extra)

    def _slope(self, x: Array, mode: modes.Mode, curvature: bool) -> laplace.Slope:
        point = self.problem.unpack(x)[1]
        rows = rows_of(self.problem.at(point.log_dispersion), point)
        return laplace.differentiate(rows, x, mode, rows.factorise(rows.slopes(mode.eta)[1]), curvature)

    def resume(self, x: Array, eta: Array) -> Extra:
        mode = modes.locate(self.problem, self.problem.unpack(x)[1], eta)
        return Extra(mode, jnp.zeros(()), self._slope(x, mode, curvature=True).sensitivity, x)

    def information(self, x: Array, extra: Extra) -> Array:
        return second_derivatives(self.problem, self.nodes, x, extra.mode, extra.sensitivity)

    def by_products(self, x: Array, extra: Extra) -> tuple[Array, Array]:
        return extra.mode.effects, extra.error

    def tracked(self, units: Units, x: Array, extra: Extra) -> tuple[Array, Array, Extra]:
        problem, point = self.problem, self.problem.unpack(x)[1]
        mode = modes.track(problem, point, extra.mode)
        value, gradient = -laplace.value(problem, point, 1, mode), self._slope(x, mode, False).gradient
        if self.nodes > 1:
            added, its_gradient = laplace.correction(problem, x, extra.mode, self.nodes)
            value, gradient = value + added, gradient + its_gradient
        return value, gradient, extra
