"""The linear model with an unstructured correlation, whose series are reduced by their pattern of visits.

Series that have the same visits, variances and levels enter the likelihood through their number and through
the sums of products of their rows of X, Z and y. A few pseudo-series, which are a root of those sums, then
stand for them all. They make an ordinary problem, whose size does not grow with the number of series.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from jglmm.core.covariances.residuals.unstructured import Unstructured
from jglmm.core.likelihoods.base import Start
from jglmm.core.likelihoods.first_guess import Units
from jglmm.core.likelihoods.linear.structured import Structured
from jglmm.core.optimise.optimiser import Evaluation
from jglmm.core.problem import Point, Problem
from jglmm.core.solvers import Layout
from jglmm.core.solvers.planning.ordering import bucket

# A sum of squares below this share of the largest is rounding.
_ROUNDING = 1e-13
# Fewer rows than this are not worth a second problem, nor is one that keeps more than this share of them.
_FEW, _MOST_KEPT = 512, 0.6


def _pivoted_root(gram: np.ndarray) -> np.ndarray:
    """R with R'R = gram, and as many rows as its rank, or one."""
    upper, order, rank, _ = lapack.dpstrf(gram, tol=_ROUNDING * gram.diagonal().max())
    return np.triu(upper[:rank])[:, np.argsort(order)] if rank else np.zeros((1, len(gram)))


def _pseudo_series(values: np.ndarray) -> np.ndarray:
    """For (series, visits, columns), as few series as have the same sums of products. The last column is the
    residual, and the others are of one size."""
    squares = np.einsum("svc,svc->vc", values, values)
    squares[:, :-1] = squares[:, :-1].sum(axis=1, keepdims=True)
    scale = np.sqrt(np.where(squares > 0, squares, 1.0))
    flat = (values / scale).reshape(len(values), -1)
    if len(flat) > flat.shape[1]:
        root = _pivoted_root(flat.T @ flat)
    else:
        root = np.linalg.qr(_pivoted_root(flat @ flat.T).T)[0].T @ flat
    return root.reshape(-1, *scale.shape) * scale


def _alike(problem: Problem, row: np.ndarray) -> list[np.ndarray]:
    """The series of each pattern: those that agree at every visit in its presence, variance and levels."""
    layout, D = problem.layout, problem.residuals.D
    traits = [layout.level[None], *([] if D is None else [D])]
    traits += [] if layout.complement is None else [layout.complement.column]
    by_row = np.ascontiguousarray(np.concatenate(traits).T + 0.0)
    keys = np.where((row.T >= 0)[:, :, None], by_row[row.T], np.inf)
    patterns: dict[bytes, list[int]] = {}
    for series in np.flatnonzero((row >= 0).any(axis=0)).tolist():
        patterns.setdefault(keys[series].tobytes(), []).append(series)
    return [np.array(members) for members in patterns.values()]


def _on_rows(layout: Layout, rows: np.ndarray) -> Layout:
    layout = dataclasses.replace(layout, level=layout.level[rows])
    if (own := layout.complement) is None:
        return layout
    entry = None if own.entry is None else own.entry[:, rows]
    return dataclasses.replace(layout, complement=own.with_columns(layout, own.column[:, rows], entry))


def condensed(problem: Problem) -> Problem:
    """On the host: a problem with the same likelihood and derivatives, and fewer rows where that pays.

    Its rows are not those of the data, so it serves no residuals, scores or other responses.
    """
    grid, own, present = problem.correlation, problem.residuals, problem.weights > 0
    if not isinstance(grid, Unstructured) or not problem.distribution.linear or present.sum() < _FEW:
        return problem
    row = np.where((grid.row >= 0) & present[grid.row], grid.row, -1)
    patterns = _alike(problem, row)
    least = sum(min(len(members), seen := (row[:, members[0]] >= 0).sum()) * seen for members in patterns)
    if least > _MOST_KEPT * present.sum():
        return problem

    # The weights and any known variances go into the rows. Taking a fit out of y keeps its digits.
    weights, X = problem.weights * np.exp(-(0.0 if own.known is None else own.known)), problem.X
    y = problem.y if problem.offset is None else problem.y - problem.offset
    centre = np.linalg.lstsq((X * weights) @ X.T, X @ (weights * y))[0]
    scaled = np.ascontiguousarray(
        (np.concatenate([X, problem.Z, (y - centre @ X)[None]]) * np.sqrt(weights)).T
    )
    kept, copies = np.zeros(row.shape[1], bool), np.zeros(row.shape[1])
    for members in patterns:
        rows = row[:, members][row[:, members[0]] >= 0].T
        count = len(members)
        if count > rows.shape[1]:
            count = len(pseudo := _pseudo_series(scaled[rows]))
            scaled[rows[:count]] = pseudo
        kept[members[:count]], copies[members[:count]] = True, len(members) / count
    row, copies = row[:, kept], copies[kept]
    if (count := int((row >= 0).sum())) > _MOST_KEPT * present.sum():
        return problem

    spare = bucket(len(copies), 16) - len(copies)
    row = np.pad(row, ((0, 0), (0, spare)), constant_values=-1)
    slot, size = np.flatnonzero(row >= 0), bucket(count, 256)
    source, real = np.pad(row.flat[slot], (0, size - count), "edge"), np.arange(size) < count
    row.flat[slot] = np.arange(count)
    slot = np.pad(slot, (0, size - count), constant_values=-1).astype(np.int32)
    D = np.ones((problem.dispersions, len(y))) if own.D is None else own.D
    constant = (present.sum() - count) * math.log(2 * math.pi) - np.log(weights[present]).sum()
    residuals = dataclasses.replace(
        own,
        D=None if own.D is None else own.D[:, source],
        known=None if own.known is None else np.float64(0),
        correlation=Unstructured(row, slot, grid.crossed, np.pad(copies, (0, spare))),
        member=None,
        omitted=np.append(constant, D @ present - D[:, source] @ real),
    )
    X, Z, residual = np.split(np.ascontiguousarray(scaled[source].T), [len(X), len(X) + len(problem.Z)])
    data: dict[str, Any] = {
        "X": X,
        "Z": Z,
        "y": residual[0] + centre @ X,
        "weights": 1.0 * real,
        "offset": None,
    }
    return dataclasses.replace(problem, layout=_on_rows(problem.layout, source), residuals=residuals, **data)


def with_condensed(problem: Problem) -> Problem:
    """For a search on just these data: with `condensed` inside, to be evaluated in place of the rows."""
    if not isinstance(grid := problem.correlation, Unstructured) or (small := condensed(problem)) is problem:
        return problem
    residuals = dataclasses.replace(problem.residuals, correlation=dataclasses.replace(grid, condensed=small))
    return dataclasses.replace(problem, residuals=residuals)


class Patterned(Structured):
    """x ends with partial correlations in place of κ, so that no step leaves the definite matrices."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        return problem.distribution.linear and isinstance(problem.correlation, Unstructured)

    @property
    def _grid(self) -> Unstructured:
        assert isinstance(self.problem.correlation, Unstructured)
        return self.problem.correlation

    @property
    def _evaluated(self) -> Structured:
        small = self._grid.condensed or self.problem
        return Structured(dataclasses.replace(small, generators=self.problem.generators), self.reml)

    def _mapped(self, change: Any, x: Array) -> Array:
        return jnp.concatenate([x[: -self._grid.count], change(x[-self._grid.count :])])

    def pack(self, point: Point) -> Array:
        return self._mapped(self._grid.to_partial, super().pack(point))

    def unpack(self, x: Array, extra: Any) -> tuple[Array, Array]:
        return super().unpack(self._mapped(self._grid.from_partial, x), extra)

    def begin(self) -> Start:
        start = super().begin()
        return start._replace(x=self._mapped(self._grid.to_partial, start.x))

    def evaluate(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        grid, first = self._grid, len(x) - self._grid.count
        at = self._evaluated.evaluate(units, self._mapped(grid.from_partial, x), extra, accuracy)
        jacobian = jnp.eye(len(x)).at[first:, first:].set(jax.jacfwd(grid.from_partial)(x[first:]))
        gradient = at.gradient @ jacobian
        # The curvature of tanh, with which a search reaches a singular matrix, at infinity.
        bend = jnp.pad(jnp.maximum(-2 * jnp.tanh(x) * gradient, 0)[first:], (first, 0))
        return at._replace(gradient=gradient, curvature=jacobian.T @ at.curvature @ jacobian + jnp.diag(bend))

    def evaluate_joint(self, units: Units, x: Array, extra: Any, accuracy: Any) -> Evaluation:
        return self._evaluated.evaluate_joint(units, x, extra, accuracy)
