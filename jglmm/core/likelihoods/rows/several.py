"""Rows whose density has several predictors, or shapes.

Each entry of β and δ moves one *channel* along a column: a predictor, the rows' log dispersions, or a scalar.
Derivatives are taken once a channel, however many columns it has, and by reverse mode where one will do.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.families.distribution import Distribution
from jglmm.core.likelihoods.rows.interface import Gradient, Hessian, Rows, around_theta, near_responses
from jglmm.core.numerics import blocks
from jglmm.core.problem import Point, Problem

# Steps toward a block's absolute value. They reach eigenvalues down to a fortieth of the block's norm.
_SIGN_STEPS = 9


class Channels(NamedTuple):
    """The predictors that have columns, then the log dispersions if they have columns; and the rest of δ."""

    by_row: tuple[Array, ...]
    scalars: Array


def _by_direction(function: Callable[[Any], Any], at: Any, tangent: Callable[[Any], Any], count: int) -> Any:
    """A function's value, and its derivatives along `tangent` of each of `count` unit vectors, stacked."""
    if count == 1:
        value, change = jax.jvp(function, (at,), (tangent(np.ones(1)),))
        return value, jax.tree.map(lambda leaf: leaf[None], change)
    return jax.vmap(lambda unit: jax.jvp(function, (at,), (tangent(unit),)), 0, (None, 0))(np.eye(count))


def _by_channel(function: Callable[[Channels], Any], at: Channels) -> Any:
    def tangent(unit: Any) -> Channels:
        by_row = tuple(jnp.full_like(values, unit[i]) for i, values in enumerate(at.by_row))
        return Channels(by_row, jnp.asarray(unit[len(by_row) :]))

    return _by_direction(function, at, tangent, len(at.by_row) + len(at.scalars))


def _active(problem: Problem) -> np.ndarray:
    """The first predictor, and the others that are more than an offset."""
    return np.union1d([0], np.flatnonzero(problem.x_owners.any(1) | problem.z_owners.any(1)))


def _bound(problem: Problem, at: Channels) -> tuple[Distribution, Array]:
    """The family at these channels, and the dispersion."""
    active, offsets, zeros = _active(problem).tolist(), problem.offsets or {}, jnp.zeros_like(problem.y)
    eta = [
        at.by_row[active.index(index)] if index in active else offsets.get(name, zeros)
        for index, name in enumerate(problem.distribution.predictors)
    ]
    if len(at.by_row) == len(active):
        return problem.bound(eta, at.scalars), problem.dispersion(at.scalars)
    return problem.bound(eta, jnp.pad(at.scalars, (problem.dispersions, 0))), jnp.exp(at.by_row[-1])


def _density(problem: Problem, at: Channels, kernel: bool, normaliser: bool) -> Array:
    """Each row's weighted kernel, its normaliser or both."""
    (family, dispersion), parts = _bound(problem, at), []
    if kernel:
        parts.append(problem.weights * family.kernel(problem.y, at.by_row[0], dispersion, problem.trials))
    if normaliser:
        parts.append(family.normaliser(problem.y, dispersion, problem.trials, problem.weights))
    return sum(parts[1:], parts[0]) if parts else jnp.zeros_like(problem.y)


def _placed(at: Channels, random: tuple[int, ...], eta: Any) -> Channels:
    by_row = (eta[random.index(i)] if i in random else values for i, values in enumerate(at.by_row))
    return Channels(tuple(by_row), at.scalars)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slopes(problem: Problem, at: Channels, random: tuple[int, ...], whole: bool) -> tuple[Array, Array]:
    def tangent(unit: Any) -> tuple[Array, ...]:
        return tuple(jnp.full_like(problem.y, unit[i]) for i in range(len(random)))

    def kernel(eta: Any) -> Array:
        return _density(problem, _placed(at, random, eta), True, whole)

    def score(eta: Any) -> Array:
        return _by_direction(kernel, eta, tangent, len(random))[1]

    first, second = _by_direction(score, tuple(at.by_row[i] for i in random), tangent, len(random))
    return first, -second


def _absolute(weights: Array) -> Array:
    """Each block with its eigenvalues made positive, by Newton and Schulz's iteration for their signs. The
    predictors are first put in the units of their mean weights."""
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(weights)).mean(0))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    units = jnp.outer(sizes, sizes)[..., None]
    scaled = weights / units
    norm = jnp.sqrt((scaled**2).sum((0, 1)))

    def step(_: int, sign: Array) -> Array:
        return 1.5 * sign - 0.5 * blocks.matmul(sign, blocks.matmul(sign, sign))

    sign = lax.fori_loop(0, _SIGN_STEPS, step, scaled / jnp.where(norm > 0, norm, 1.0))
    return units * blocks.matmul(scaled, sign)


class Several(Rows):
    """With no random term, the first predictor stands in as one whose effects are none."""

    cautious = True

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        family, active = problem.distribution, _active(problem)
        self.x_owners, owners = problem.x_owners[active], problem.z_owners[active].argmax(0).tolist()
        self.random = tuple(sorted(set(owners))) or (0,)
        self.owners = tuple(self.random.index(owner) for owner in owners)
        self.places = active[list(self.random)].tolist()
        # Whether the normaliser changes with the effects, and so counts as part of the kernel.
        self.whole = any(list(family.predictors)[index] in family.normalised_by for index in self.places)
        self.modelled = 0 if problem.residuals.D is None else problem.dispersions
        eta, logs = problem.fixed_predictors(point.beta), [jnp.log(self.dispersion)] * bool(self.modelled)
        self.fixed = Channels(
            (*(eta[index] for index in active), *logs),
            point.log_dispersion[self.modelled : problem.prior_span.start],
        )

    def _at(self, eta: Array) -> Channels:
        return _placed(self.fixed, self.random, eta)

    def _kernel(self, at: Channels) -> Array:
        return _density(self.problem, at, True, self.whole)

    def _normalisers(self, at: Channels) -> Array:
        return _density(self.problem, at, False, not self.whole)

    def _slopes(self, at: Channels) -> tuple[Array, Array]:
        return _slopes(self.problem, at, self.random, self.whole)

    def _random(self, by_row: Any, axis: int = 0) -> Array:
        return jnp.stack([by_row[index] for index in self.random], axis)

    def kernel(self, eta: Array) -> Array:
        return self._kernel(self._at(eta))

    def normaliser(self) -> Array:
        return self._normalisers(self.fixed).sum()

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        return self._slopes(self._at(eta))

    def predictor(self, effects: Array) -> Array:
        return self._random(self.fixed.by_row) + self.expand(effects[None])[0]

    def first_predictor(self, near: Array | None = None) -> Array:
        if near is not None:
            return jnp.stack([jnp.atleast_2d(near)[index] for index in self.places])
        problem, (first, *further) = self.problem, self.fixed.by_row
        if not problem.distribution.named:
            first = near_responses(problem, _bound(problem, self.fixed)[0])
        return self._random([first, *further])

    @property
    def steep(self) -> Any:
        links = list(self.problem.distribution.predictors.values())
        steep = np.array([links[index].steep for index in self.places])
        return steep[:, None] if steep.any() else False

    def times(self, weights: Array, vector: Array) -> Array:
        return blocks.dot(weights, vector[:, None])

    def safe(self, weights: Array, wanted: Array) -> Array:
        if len(weights) == 1:
            return jnp.where(wanted, jnp.abs(weights), weights)
        return lax.cond(wanted, _absolute, lambda weights: weights, weights)

    def length(self, weights: Array, vector: Array) -> Array:
        return jnp.vdot(jnp.abs(vector), self.times(jnp.abs(weights), jnp.abs(vector)))

    def expansion(self, score: Array, weights: Array, shift: Array) -> Array:
        return blocks.dot(shift, score - 0.5 * self.times(weights, shift))

    def reach(self, root: Array) -> Array:
        own = np.equal.outer(self.owners or (), range(len(self.random)))
        by_row = solvers.spread_to_rows(self.problem.layout, root)
        return blocks.matmul(by_row, self.problem.Z[:, None] * own[..., None])

    # From channels to the entries of β and δ.

    def _columns(self) -> tuple[Array, np.ndarray]:
        """Each entry's column and channel."""
        problem, (by_row, scalars) = self.problem, self.fixed
        columns = [problem.X, *[problem.dispersion_columns] * bool(self.modelled)]
        channels = [self.x_owners.argmax(0), np.full(self.modelled, len(by_row) - 1)]
        return (
            jnp.concatenate([*columns, jnp.ones((len(scalars), len(problem.y)))]),
            np.concatenate([*channels, len(by_row) + np.arange(len(scalars))]),
        )

    def _in_entries(self, slopes: Channels) -> Array:
        problem, count = self.problem, len(self.x_owners)
        by_beta = (self.x_owners * (jnp.stack(slopes.by_row[:count]) @ problem.X.T)).sum(0)
        by_gamma = [problem.dispersion_columns @ logs for logs in slopes.by_row[count:]]
        return jnp.concatenate([by_beta, *by_gamma, slopes.scalars])

    def _mixed(self, second: Channels) -> Array:
        """(entries, R, rows): a sum's second derivatives in each entry and in η."""
        columns, channels = self._columns()
        return columns[:, None] * self._random(second.by_row, 1)[channels]

    def _direct(self, second: Channels) -> Array:
        """A sum's second derivatives in all of x, with η's random part held."""
        (columns, channels), count = self._columns(), len(second.by_row)
        owned = [np.flatnonzero(channels == index) for index in range(count)]
        parts = [
            (columns * own[channels]) @ columns[at].T for own, at in zip(second.by_row, owned, strict=True)
        ]
        left = jnp.hstack(parts)[:, np.argsort(np.concatenate(owned))]
        matrix = jnp.hstack([left, jnp.vstack([left[left.shape[1] :].T, second.scalars[count:]])])
        return self._around_theta(self._around_theta(matrix).T)

    def _around_theta(self, values: Array) -> Array:
        return around_theta(values, len(self.problem.X), self.thetas)

    def _second(self, function: Callable[[Channels], Array], at: Channels) -> tuple[Channels, Channels]:
        """The first derivatives of a sum, and their derivatives with a leading axis for the channels."""
        return _by_channel(jax.grad(lambda at: function(at).sum()), at)

    def gradient(self, eta: Array, leverage: Array) -> Gradient:
        problem, at = self.problem, self._at(eta)
        pulls = jax.grad(lambda at: 0.5 * (leverage * self._slopes(at)[1]).sum())(at)
        own, rest = self._second(self._kernel, at), self._second(self._normalisers, at)
        first, second = jax.tree.map(jnp.add, own, rest)
        pull = self._random(pulls.by_row)

        def gradient(absorbed: Array) -> list[Array]:
            moved = blocks.dot(self._random(own[1].by_row), absorbed[:, None])
            through = Channels(tuple(moved[: len(at.by_row)]), moved[len(at.by_row) :].sum(1))
            found = self._in_entries(jax.tree.map(lambda a, b, c: a + b - c, pulls, through, first))
            return [found[: len(problem.X)], found[len(problem.X) :]]

        def scores() -> Array:
            return jnp.concatenate([self._mixed(own[1]), pull[None]])

        # Beside random effects of its own, the log dispersion is a position.
        spreads = np.arange(problem.dispersions + problem.shapes) < problem.dispersions * (not self.whole)
        return Gradient(pull, scores, gradient, lambda _: -self._direct(second), spreads)

    def hessian(self, eta: Array, leverage: Array, effects: Array) -> Hessian:
        at, expanded, (columns, channels) = self._at(eta), self.expand(effects), self._columns()
        moved, absorbed, count = expanded[:-1], expanded[-1], len(at.by_row)

        def terms(at: Channels) -> Array:
            score, weights = self._slopes(at)
            held = blocks.dot(absorbed, score) + 0.5 * (leverage * weights).sum((0, 1))
            return held - self._kernel(at) - self._normalisers(at)

        second = self._second(terms, at)[1]
        curvature = self._random(self._random(second.by_row, 1))
        weights, skews = _by_channel(lambda at: self._slopes(at)[1], at)
        in_x = jnp.asarray(np.insert(channels, len(self.problem.X), np.zeros(self.thetas, int)))
        padded = self._around_theta(columns)

        def change(index: Array) -> Array:
            return (
                blocks.dot(self._random(skews), moved[index][:, None, None])
                + skews[in_x[index]] * padded[index]
            )

        def column(index: Array, of_leverage: Array) -> Array:
            pulls = 0.5 * (skews * of_leverage).sum((1, 2))
            direct = self._in_entries(Channels(tuple(pulls[:count]), pulls[count:].sum(1)))
            by_eta = self.times(curvature, moved[index]) + self._random(pulls)
            return jnp.tensordot(moved, by_eta) + self._around_theta(direct[:, None])[:, 0]

        def add_rest(matrix: Array) -> Array:
            mixed = jnp.tensordot(self._mixed(second), moved, ([1, 2], [1, 2]))
            return matrix + 2 * self._around_theta(mixed) + self._direct(second)

        return Hessian(weights, change, column, add_rest)
