"""The uncertainty of the modes' sum over a row that need not have been fitted.

With C the covariance of all effects given the data and the parameters, and z the row's entries of Z, that is
z'Cz and z'CZ'WX. Either each row is a right-hand side of the fit's own system, or the rows join the fitted
ones with weight zero. That changes no equation, and brings the entries of C that they need into the
pattern that the solver inverts on; but rows that pair distant levels may fill a sparse factor.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import solvers
from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.core.solvers.layout import spans
from jglmm.core.solvers.planning.ordering import bucket
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.prediction.kriging import Kriging
from jglmm.inference.uncertainty import probes
from jglmm.inference.uncertainty.effects import factorise
from jglmm.inference.uncertainty.row_blocks import Blocks, blocks
from jglmm.inference.working import independent, row_weights, working_problem
from jglmm.specification.model import Model

# New rows are taken this many at a time, or as many as were fitted; and solved for this many at a time.
_PASS, _SIDES = 65_536, 8
# In the units of `Complement.operations`: what a solve spends on a number, and what a new layout must save.
_NUMBER, _NEW_LAYOUT = 400.0, 8e10
# Up to this many rows, conjugate gradients cost about as much as the probes would.
_MOST_ITERATED = 256
# The most numbers in the dense right-hand sides of kriging.
_MOST_LOADS = 2**22


class _Rows(NamedTuple):
    """For every factor: a fitted level for each row, and the (rows, k) entries of Z. Then whether the modes'
    dependence on δ is wanted."""

    levels: list[np.ndarray]
    Z: list[np.ndarray]
    in_delta: bool


def _absorb(problem: Problem | Blocks, kappa: Array, covariance: Array) -> tuple[solvers.Factor, Array]:
    if isinstance(problem, Blocks):
        factor = problem.factorise(covariance)
        return factor, solvers.solve(problem.layout, factor, problem.projected())[0]
    white = independent(problem, kappa)
    factor, loads = (
        factorise(white, covariance),
        solvers.project(white.layout, white.Z, white.X, white.weights),
    )
    return factor, solvers.solve(problem.layout, factor, loads)[0]


def _invert(problem: Problem | Blocks, kappa: Array, covariance: Array) -> tuple[Array, Array]:
    layout, (factor, absorbed) = problem.layout, _absorb(problem, kappa, covariance)
    selected = solvers.invert(layout, factor).selected
    return solvers.leverage(layout, problem.Z, selected), solvers.expand(layout, problem.Z, absorbed)


def _solve(
    problem: Problem | Blocks, kappa: Array, covariance: Array, columns: Array, Z: Array, chunks: Array
) -> tuple[Array, Array]:
    """`columns` and `Z` are (rows, K), of which so many chunks count."""
    layout, (factor, absorbed) = problem.layout, _absorb(problem, kappa, covariance)

    def chunk(index: Array, own: Array) -> Array:
        at, z = (lax.dynamic_slice_in_dim(part, index * _SIDES, _SIDES) for part in (columns, Z))
        load = jax.vmap(lambda at, z: jnp.zeros(layout.size).at[at].add(z))(at, z)
        found = (jnp.take_along_axis(solvers.solve(layout, factor, load)[0], at, 1) * z).sum(axis=1)
        return lax.dynamic_update_slice_in_dim(own, found, index * _SIDES, 0)

    return lax.fori_loop(0, chunks, chunk, jnp.zeros(len(Z))), (absorbed[:, columns] * Z).sum(axis=2)


def _solve_loads(
    problem: Problem | Blocks, kappa: Array, covariance: Array, loads: Array
) -> tuple[Array, Array]:
    factor, absorbed = _absorb(problem, kappa, covariance)
    return (solvers.solve(problem.layout, factor, loads)[0] * loads).sum(axis=1), absorbed @ loads.T


def _system(
    fit: Fitted, structure: Structure, rows: _Rows
) -> tuple[Problem | Blocks, np.ndarray, np.ndarray]:
    model, root = fit.model, structure.inverse_basis @ fit.estimates.root
    kept = np.flatnonzero(~model.frame.aliased)
    if rows.in_delta:
        return blocks(fit, structure, model.frame.X.T[kept]), np.zeros(0), root @ root.T
    X = np.zeros((model.padded_columns(len(kept)), structure.rows))
    X[: len(kept), : model.rows] = model.frame.X.T[kept]
    return *working_problem(fit, structure, X, row_weights(fit)), root @ root.T


def _by_solves(fit: Fitted, rows: _Rows) -> np.ndarray:
    structure, count = fit.structure(), len(rows.levels[0])
    layout, Z = structure.layout, np.zeros((bucket(count, 1024), len(structure.Z)))
    Z = np.pad(Z, ((0, -len(Z) % _SIDES), (0, 0)))
    Z[:count], columns = np.hstack(rows.Z) @ structure.basis, np.zeros(Z.shape, np.int32)
    places = spans([shape.size for shape in layout.shapes])
    for factor, levels in zip(structure.factors, rows.levels, strict=True):
        at, shape = factor.position, layout.shapes[factor.position]
        columns[:count, layout.columns[at]] = levels[:, None] + np.r_[places[at]][:: shape.levels]
    return np.vstack(run(_solve, *_system(fit, structure, rows), columns, Z, np.int64(-(-count // _SIDES))))[
        :, :count
    ]


def _with_kriging(fit: Fitted, rows: _Rows, places: Mapping[str, Kriging], start: int) -> np.ndarray:
    """`_uncertainty`, where z has the kriging weights of a new place. The rows begin at `start` among all."""
    structure, count = fit.structure(), len(rows.levels[0])
    layout, working, found = structure.layout, np.hstack(rows.Z) @ structure.basis, []
    sides = min(bucket(count, 16), max(_MOST_LOADS // layout.size, _SIDES))
    system, effects = _system(fit, structure, rows), spans([shape.size for shape in layout.shapes])
    for first in range(0, count, sides):
        at, loads = np.arange(first, min(first + sides, count)), np.zeros((sides, layout.size))
        for factor, levels in zip(structure.factors, rows.levels, strict=True):
            span, z = effects[factor.position], working[at, layout.columns[factor.position]]
            columns = levels[at, None] + np.r_[span][:: layout.shapes[factor.position].levels]
            loads[at[:, None] - first, columns] = z
            if (kriging := places.get(factor.name)) is not None:
                new = np.flatnonzero(np.isin(start + at, kriging.rows))
                loads[new, span.start : span.start + factor.levels] = z[new] * kriging.weights(
                    start + at[new]
                )
        found.append(np.vstack(run(_solve_loads, *system, loads))[:, : len(at)])
    return np.hstack(found)


def _joined(fit: Fitted, rows: _Rows, solver: str) -> Structure:
    model, factors = fit.model, []
    for factor, levels, below in zip(model.factors, rows.levels, rows.Z, strict=True):
        parts = np.hsplit(below, np.cumsum([term.shape[1] for term in factor.terms])[:-1])
        terms = [np.vstack(pair) for pair in zip(factor.terms, parts, strict=True)]
        factors.append(factor._replace(codes=np.append(factor.codes, levels), terms=terms))
    count = model.rows + len(rows.levels[0])
    options = {"solver": solver, "seed": model.seed, "padded": True, "complete": True}
    return fit.bound(build_structure(factors, count, **options))


def _by_inverse(fit: Fitted, structure: Structure, rows: _Rows) -> np.ndarray:
    # Without tiles, the working order of the rows is the given one.
    return np.vstack(run(_invert, *_system(fit, structure, rows)))[:, fit.model.rows : structure.rows]


def _exactly(fit: Fitted, rows: _Rows) -> np.ndarray:
    """By the cheaper of the two ways."""
    layout = fit.structure().layout
    if layout.complement is None:
        return _by_inverse(fit, _joined(fit, rows, "direct"), rows)
    borders = sum(math.prod(stage.border.shape) for stage in layout.stages if stage.border is not None)
    numbers = layout.complement.numbers(layout) + layout.chain_width * borders + layout.size
    if (solves := _NUMBER * numbers * len(rows.levels[0])) > _NEW_LAYOUT:
        with contextlib.suppress(InputError):
            wider = (structure := _joined(fit, rows, "direct")).layout
            if wider.complement is None or wider.complement.operations(wider) < solves:
                return _by_inverse(fit, structure, rows)
    return _by_solves(fit, rows)


def _uncertainty(fit: Fitted, rows: _Rows) -> np.ndarray:
    """(1 + padded columns, rows): z'Cz, then z'CZ'WX."""
    if (twin := probes.exact_twin(fit)) is not None or not probes.is_probed(fit):
        return _exactly(twin or fit, rows)
    if len(rows.levels[0]) <= _MOST_ITERATED:
        return _by_solves(fit, rows)
    return probes.refined(
        fit,
        lambda fit: _by_inverse(fit, _joined(fit, rows, "iterative"), rows),
        lambda mean: probes.excess_of_sd(mean.value[0], mean.error[0]),
        f"the standard errors of over {_MOST_ITERATED} predictions a Monte Carlo error over "
        f"{probes.TOLERANCE:.0%}",
    )


def _stand_ins(model: Model, codes: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Fitted levels for the places where a row has none. They have been seen with one of the row's other
    levels, so that nested factors stay nested and crossed ones get no new link."""
    groups = model.frame.groups
    example = {name: np.zeros(len(group.levels), int) for name, group in groups.items()}
    for name, group in groups.items():
        example[name][group.codes] = np.arange(model.rows)
    finest_first = sorted(groups, key=lambda name: -len(groups[name].levels))

    def within(child: str, parent: str) -> bool:
        return np.array_equal(groups[parent].codes[example[child]][groups[child].codes], groups[parent].codes)

    filled = {name: codes[name].copy() if name in codes else np.full(count, -1, np.int32) for name in groups}
    for name in finest_first:
        if ((own := filled[name]) >= 0).all():
            continue
        for other in sorted(finest_first, key=lambda other: not (within(other, name) or within(name, other))):
            gaps = (own < 0) & (filled[other] >= 0)
            own[gaps] = groups[name].codes[example[other][filled[other][gaps]]]
        own[own < 0] = 0
    return filled


def row_uncertainty(
    fit: Fitted,
    codes: Mapping[str, np.ndarray],
    Z: Mapping[str, np.ndarray],
    in_delta: bool,
    places: Mapping[str, Kriging],
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For a slice of some rows at a time: z'Cz, and z'CZ'WX over the columns that are not aliased.

    z is a row's (rows, k) entries of `Z` at the levels in `codes`; a code of -1, or a factor left out, adds
    nothing, unless `places` has the row. With `in_delta`, columns for δ follow those of X, if the fit's
    information relates the two.
    """
    in_delta = in_delta and fit.uncertainty is Uncertainty.OBSERVED
    columns = len(fit.model.frame.basis) + in_delta * fit.model.delta_size
    model, count = fit.model, len(next(iter(codes.values())))
    levels, step = _stand_ins(model, codes, count), max(_PASS, model.rows)
    used = {name: own >= 0 for name, own in codes.items()}
    for name, kriging in places.items():
        used[name][kriging.rows] = True
    for start in range(0, count, step):
        at = slice(start, min(start + step, count))
        below = [
            np.where(used[name][at, None], Z[name][at], 0.0)
            if name in codes
            else np.zeros((at.stop - start, len(effects)))
            for name, effects in model.effect_names.items()
        ]
        rows = _Rows([levels[name][at] for name in model.effect_names], below, in_delta)
        found = _with_kriging(fit, rows, places, start) if places else _uncertainty(fit, rows)
        yield at, np.maximum(found[0], 0), found[1 : 1 + columns].T
