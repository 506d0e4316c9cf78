"""What the engine asks of a likelihood. A new one supplies `serves` and `value`, and autodiff does the rest.

The optimiser's vector x holds β, θ and δ, less what a likelihood profiles out. Its objective is minus the
log-likelihood. A likelihood is made inside a compiled program, and lives no longer than its trace.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.first_guess import Units, first_vector
from jglmm.core.likelihoods.rows import rows_of
from jglmm.core.numerics import blocks, cholesky
from jglmm.core.optimise import optimiser
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem

# A large change of the log dispersion, or of a shape.
_DISPERSION_SCALE = 2.5


class Start(NamedTuple):
    """The first x, the units in which it moves, and a first `extra` for `evaluate`."""

    x: Array
    units: Units
    extra: Any


class Conclusion(NamedTuple):
    """The end of a search, with the covariance of β, the modes, and the Monte Carlo error of the value."""

    x: Array
    vcov: Array
    effects: Array
    error: Array
    converged: Array
    decrement: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """`reml` is 0 or 1, `nodes` are those of a quadrature, and `reduce` sets `reduced`. `near` is a β,
    perhaps with NaN entries, for a family that cannot guess its own."""

    problem: Problem
    reml: Any = 0.0
    nodes: int = 1
    reduced: Any = None
    near: Any = None

    @staticmethod
    def serves(problem: Problem) -> bool:
        raise NotImplementedError

    def value(self, point: Point) -> Array:
        """The marginal (ML) log-likelihood, differentiable in the point and in the problem's data."""
        raise NotImplementedError

    def effects(self, point: Point) -> Array:
        """The conditional modes, differentiable likewise; NaN if they are not reached."""
        return modes.reach(self.problem, point).effects

    def reduce(self) -> "Likelihood":
        """Ready for `evaluate`: with the passes over the rows made that no parameter changes."""
        return self

    # The parameter vector.

    @property
    def theta_span(self) -> slice:
        return slice(len(self.problem.X), len(self.problem.X) + covariance.count(self.problem.terms))

    def pack(self, point: Point) -> Array:
        """x for a point; a NaN stays one."""
        theta = covariance.to_theta(self.problem.terms, point.covariance)
        return jnp.concatenate([point.beta[: self.theta_span.start], theta, point.log_dispersion])

    def unpack(self, x: Array, extra: Any) -> tuple[Array, Array]:
        """β and δ; `extra` is that of an evaluation at x."""
        return x[: self.theta_span.start], x[self.theta_span.stop :]

    def effect_scale(self, delta: Array) -> Array | float:
        """What multiplies θ, and the effects' units, to give them the units of the linear predictor."""
        return 1.0

    def lower_bounds(self, size: int) -> Array:
        """Those of level priors, and of a family's single dispersion, which no correlation follows."""
        bounds, least = jnp.full(size, -jnp.inf), self.problem.least_dispersion
        if self.problem.layout.bounded:
            at = self.theta_span.stop + np.r_[self.problem.prior_span]
            bounds = bounds.at[at].set(solvers.prior_bounds(self.problem.layout))
        return (
            bounds.at[-1 - self.problem.shapes - self.problem.prior_count].set(math.log(least))
            if least
            else bounds
        )

    def scales(self, units: Units, x: Array) -> Array:
        """How far each entry of x may sensibly move."""
        problem, point = self.problem, self.problem.unpack(x)[1]
        by_beta = jnp.where(problem.used, units.predictor, 1.0)
        by_theta = covariance.scales(problem.terms, point.covariance, units.effects)
        by_delta = jnp.full(problem.dispersions + problem.shapes, _DISPERSION_SCALE)
        by_prior = [solvers.prior_steps(problem.layout)] if problem.prior_count else []
        return jnp.concatenate([by_beta, by_theta, by_delta, *by_prior])

    def frame(self, unit: Array) -> optimiser.Frame | None:
        """The optimiser's frame; only correlated effects need one."""
        terms, at = self.problem.terms, self.theta_span

        def frame(x: Array, scale: Array) -> Array:
            return jnp.diag(scale).at[at, at].set(covariance.frame(terms, x[at], unit))

        return frame if covariance.curved(terms) else None

    @property
    def may_crawl(self) -> bool:
        """Whether the optimiser may need a detour, and so has to compile one."""
        return bool(self.problem.widths) and not self.problem.distribution.least_dispersion

    # The search.

    def begin(self) -> Start:
        """From moments."""
        problem, (x, units) = self.problem, first_vector(self.problem, self.near)
        if problem.prior_count:
            point = problem.unpack(jnp.pad(x, (0, problem.prior_count)))[1]
            score = modes.slopes_at(problem, point, jnp.zeros(problem.layout.size))[0]
            scores = rows_of(problem, point).project(score[None])[0]
            x = jnp.concatenate([x, solvers.first_priors(problem.layout, scores)])
        return Start(x, units, ())

    def start(self, given: Point | None) -> Start:
        """`begin`, with the entries of `given` that are not NaN, and inside the bounds."""
        x, units, extra = dataclasses.replace(self, near=None if given is None else given.beta).begin()
        if given is not None:
            x = jnp.where(jnp.isnan(packed := self.pack(given)), x, packed)
            if covariance.structured(terms := self.problem.terms):
                x = x.at[self.theta_span].set(covariance.inside(terms, x[self.theta_span], units.effects))
        return Start(jnp.maximum(x, self.lower_bounds(len(x))), units, extra)

    def _objective(self, x: Array) -> Array:
        return -self.value(self.problem.unpack(x)[1])

    def evaluate(self, units: Units, x: Array, extra: Any, accuracy: Array) -> Evaluation:
        """The optimiser's objective. Any curvature will do that is near the Hessian."""
        value, gradient = jax.value_and_grad(self._objective)(x)
        noise = 4e-15 * (jnp.abs(value) + 10 * self.problem.rows)
        return Evaluation(value, gradient, self.information(x, extra), self.scales(units, x), noise, extra)

    def resume(self, x: Array, eta: Array) -> Any:
        """The `extra` of an evaluation at x, given a linear predictor near that of its modes."""
        return ()

    def information(self, x: Array, extra: Any) -> Array:
        """The exact Hessian of the objective, with ones for the padding of X."""
        return jax.hessian(self._objective)(x) + self.problem.padding(len(x))

    def invert(self, x: Array, hessian: Array, scale: Array) -> Array:
        """The inverse of a Hessian, with a parameter on its bound held fixed.

        Where the data leave a variance parameter free the Hessian is singular. The smallest ridge that
        makes it positive definite then holds that direction, and changes no other. So it does where a further
        predictor has run to infinity, which may leave some rows nothing to say about their mean.
        """
        free = x > self.lower_bounds(len(x))
        units = jnp.outer(scale * free, scale * free)
        scaled = units * hessian + jnp.diag(~free)
        variance = np.arange(len(x)) >= self.theta_span.start
        if not self.problem.plain and not self.problem.distribution.named:
            variance[: self.theta_span.start] = len(self.problem.x_owners) > 1
        ridge = jnp.diag(variance * (1 + 1e-3 * jnp.abs(blocks.diagonal(lax.stop_gradient(scaled)))))

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return 100 * state[0], cholesky.factor(lax.stop_gradient(scaled) + 100 * state[0] * ridge).root

        def failed(state: tuple[Array, Array]) -> Array:
            return ~jnp.isfinite(state[1].sum()) & (state[0] < 5e-3)

        amount, root = lax.while_loop(failed, attempt, (jnp.array(1e-12), jnp.full(hessian.shape, jnp.nan)))
        return units * cholesky.inverse(cholesky.Factored(scaled + amount * ridge, root))

    def is_real(self, x: Array, extra: Any) -> Array | bool:
        """False where a search has ended at a maximum that only rounding errors make."""
        return True

    def by_products(self, x: Array, extra: Any) -> tuple[Array, Array]:
        """The modes, and the Monte Carlo error of the value."""
        return self.effects(self.problem.unpack(x)[1]), jnp.zeros(())

    def conclude(self, result: optimiser.Result, goal: Array) -> Conclusion:
        """Confirm a search with the exact Hessian, and take its last small step."""
        x, at, columns = result.x, result.evaluation, len(self.problem.X)
        inverse = self.invert(x, self.information(x, at.extra), at.scale)
        move = -inverse @ at.gradient
        decrement = -move @ at.gradient
        converged = result.converged & (decrement <= jnp.maximum(1e3 * goal, 1e-4))
        move = jnp.where(converged & (jnp.abs(move) < 1e-2 * at.scale).all(), move, 0.0)
        end = jnp.maximum(x + move, self.lower_bounds(len(x)))
        return Conclusion(
            end, inverse[:columns, :columns], *self.by_products(x, at.extra), converged, decrement
        )

    # The derivatives of a maximum in the data, given the `extra` that was found there.

    def tracked(self, units: Units, x: Array, extra: Any) -> tuple[Array, Array, Any]:
        """The objective, its gradient and an `extra` for `unpack`, differentiable in x and in the data."""
        return *jax.value_and_grad(self._objective)(x), extra

    # A profile may hold any parameter, so it needs the ML objective in all of β, θ and δ.

    def begin_joint(self) -> tuple[Units, Any]:
        """The units, and a first `extra` for `evaluate_joint`."""
        return self.begin()[1:]

    def evaluate_joint(self, units: Units, x: Array, extra: Any, accuracy: Array) -> Evaluation:
        return self.evaluate(units, x, extra, accuracy)
