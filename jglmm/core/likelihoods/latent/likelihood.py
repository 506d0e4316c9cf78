"""Laplace's approximation with reduced-rank terms, at a cost that follows their ranks and not their widths.

The loadings act on the narrow problem through its Z. With the scores held they are coefficients, so
`laplace.differentiate` gives most of their curvature; the rest comes from their part in Z'WZ and in Z's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.likelihoods import laplace, modes
from jglmm.core.likelihoods.base import Conclusion, Likelihood, Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.latent.narrowing import Latent, Narrowing, latent_terms
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.likelihoods.rows import Rows, rows_of
from jglmm.core.numerics import blocks
from jglmm.core.numerics.indexing import gather, scatter
from jglmm.core.optimise import optimiser
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime.resumable import may_pause

_ROUNDING = 4e-15


def _by_loadings(maps: Narrowing, x: Array, rows: Rows, mode: Mode, slope: laplace.Slope) -> Array:
    """The objective's gradient in x through the narrow Z alone."""
    (score, weights), reply = rows.slopes(mode.eta), slope.sensitivity.effects[-1]
    by_eta = slope.pull - rows.times(weights, rows.expand(reply[None])[0]) - score

    def through(x: Array) -> Array:
        Z = maps.columns(x)
        moved = solvers.expand(maps.layout, Z, jnp.stack([mode.effects, reply]), rows.owners)
        leverage = solvers.leverage(maps.layout, Z, slope.inverse.selected, rows.owners)
        return (by_eta * moved[0] + score * moved[1]).sum() + 0.5 * (weights * leverage).sum()

    return jax.grad(through)(x)


def _beyond_coefficients(
    maps: Narrowing, own: Latent, rows: Rows, mode: Mode, slope: laplace.Slope
) -> tuple[Array, Array]:
    """With W held, what a term's loadings add to the curvature: against each parameter of `slope`, by moving
    the load Z's, and among themselves. Only a level's own block of C is counted."""
    layout, Z, codes, at = maps.layout, maps.wide.Z[own.wide], maps.levels(own), maps.place(own)
    columns, levels, count = layout.columns[own.factor], layout.shapes[own.factor].levels, own.term.count
    score, weights = rows.slopes(mode.eta)
    across = weights
    if rows.owners is not None:
        owner = rows.owners[own.narrow.start]
        across = weights[owner, np.array(rows.owners[columns])]
        score, weights = score[owner], weights[owner, owner]
    loads = scatter(Z * score, codes, levels)
    mixed = jnp.einsum("jl,qkl->jkq", loads, maps.scores(own, slope.sensitivity.effects[:-1]))

    whole = slope.inverse.variances[own.factor]
    inner, grams = whole[at, at], scatter(Z[:, None] * (across * rows.problem.Z[columns]), codes, levels)
    shared = jnp.einsum("jal,abl->jbl", grams, whole)
    direct = (Z[:, None, None] * (weights * gather(inner, codes))) @ Z.T
    explained = jnp.einsum("jal,ial->jil", shared, grams) + loads[:, None] * loads
    among = direct.transpose(0, 1, 3, 2) - jnp.einsum("jil,kml->jkim", explained, inner)
    among -= jnp.einsum("jml,ikl->jkim", shared[:, at], shared[:, at])
    return -mixed.reshape(count, -1), among.reshape(count, count)


class LatentLaplace(Likelihood):
    """`extra` is the narrow problem's mode. At a given Σ the wide problem gives the same value."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        layout = problem.layout
        return bool(latent_terms(problem)) and layout.shards == 1 and not (layout.iterative or layout.known)

    def value(self, point: Point) -> Array:
        value = laplace.value(self.problem, point, 1, modes.reach(self.problem, point))
        return value * jnp.where(jnp.isfinite(value), 1.0, jnp.nan)

    def _narrow(self, x: Array) -> tuple[Narrowing, Problem, Point]:
        maps = Narrowing(self.problem, len(x))
        narrow = maps.problem(x)
        return maps, narrow, narrow.unpack(x[maps.rest])[1]

    def begin(self) -> Start:
        x, units, _ = super().begin()
        _, narrow, point = self._narrow(x)
        return Start(x, units, modes.at_zero(narrow, rows_of(narrow, point).first_predictor()))

    def _held(self, maps: Narrowing, x: Array, curvature: Array) -> Array:
        """With the rotations of the loadings about as stiff as their other moves."""
        for own in maps.latent:
            size = jnp.abs(blocks.diagonal(curvature)[own.at]).mean()
            curvature = curvature.at[own.at, own.at].add(size * own.term.holding(x[own.at]))
        return curvature

    def evaluate(self, units: Units, x: Array, extra: Mode, accuracy: Array) -> Evaluation:
        maps, narrow, point = self._narrow(x)
        found, columns = modes.find(narrow, point, extra, accuracy), len(narrow.X)
        mode, longer = found.mode, maps.with_loadings(narrow, found.mode.effects)
        order = np.insert(maps.rest, columns, maps.loaded)
        vector, back = x.at[maps.loaded].set(0.0)[order], np.argsort(order)
        rows = rows_of(longer, longer.unpack(vector)[1])
        slope = laplace.differentiate(rows, vector, mode, found.factor, curvature=True)
        assert slope.curvature is not None
        gradient = slope.gradient[back].at[maps.loaded].set(0.0) + _by_loadings(maps, x, rows, mode, slope)
        curvature = slope.curvature[np.ix_(back, back)]
        for own in maps.latent:
            mixed, among = _beyond_coefficients(maps, own, rows, mode, slope)
            curvature = curvature.at[own.at].add(mixed[:, back]).at[:, own.at].add(mixed[:, back].T)
            curvature = curvature.at[own.at, own.at].add(among)
        # The factor is one Newton step old; the pull brings its determinant up to date.
        determinant = 0.5 * slope.inverse.log_determinant + jnp.vdot(slope.pull, found.move)
        constant = rows.normaliser()
        noise = _ROUNDING * (jnp.abs(found.penalised) + jnp.abs(constant) + narrow.rows) + accuracy
        value = determinant - found.penalised - constant
        return Evaluation(value, gradient, self._held(maps, x, curvature), self.scales(units, x), noise, mode)

    def resume(self, x: Array, eta: Array) -> Mode:
        return modes.locate(*self._narrow(x)[1:], eta)

    def tracked(self, units: Units | None, x: Array, extra: Mode) -> tuple[Array, Array, Mode]:
        maps, narrow, point = self._narrow(x)
        mode, rows = modes.track(narrow, point, extra), rows_of(narrow, point)
        factor = rows.factorise(rows.slopes(mode.eta)[1])
        slope = laplace.differentiate(rows, x[maps.rest], mode, factor, curvature=False)
        gradient = _by_loadings(maps, x, rows, mode, slope).at[maps.rest].add(slope.gradient)
        return -laplace.value(narrow, point, 1, mode), gradient, extra

    def information(self, x: Array, extra: Mode) -> Array:
        change, size = jax.linearize(lambda x: self.tracked(None, x, extra)[1], x)[1], len(x)

        def fill(index: Array, matrix: Array) -> Array:
            may_pause(size, repeats_setup=True, directions=index)
            return matrix.at[index].add(change((jnp.arange(size) == index).astype(float)))

        matrix = lax.fori_loop(0, size, fill, self.problem.padding(size).astype(float))
        return self._held(Narrowing(self.problem, size), x, 0.5 * (matrix + matrix.T))

    def conclude(self, result: optimiser.Result, goal: Array) -> Conclusion:
        """With large loadings the search's curvature is too rough to confirm a maximum; the Hessian can."""
        end = super().conclude(result._replace(converged=jnp.array(True)), goal)
        reached = result.converged | (jnp.abs(end.decrement) <= optimiser.ROUNDING_GOAL)
        return end._replace(converged=end.converged & reached)

    def by_products(self, x: Array, extra: Mode) -> tuple[Array, Array]:
        return Narrowing(self.problem, len(x)).effects(x, extra.effects), jnp.zeros(())
