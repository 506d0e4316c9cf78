"""The uncertainty of the conditional modes, and of their sums over a row."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jax import Array

from jglmm.core import solvers
from jglmm.core.arrangement import build_structure
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Fitted, once_a_fit
from jglmm.inference.working import independent, row_weights, working_problem
from jglmm.specification.model import Model

# New rows are taken this many at a time, or as many as were fitted.
_PASS = 65_536


def _factorise(problem: Problem, covariance: Array) -> solvers.Factor:
    layout = problem.layout
    return solvers.factorise(layout, solvers.assemble(layout, problem.Z, problem.weights), covariance)


def _variances(problem: Problem, kappa: Array, covariance: Array) -> tuple[Array, ...]:
    return solvers.invert(problem.layout, _factorise(independent(problem, kappa), covariance)).variances


@once_a_fit
def conditional_covariances(fit: Fitted) -> dict[str, np.ndarray]:
    """For each factor, (levels, k, k): the covariance of a level's effects given the data and the
    parameters."""
    model, estimates = fit.model, fit.estimates
    if not model.effect_names:
        return {}
    structure = fit.structure()
    root = structure.inverse_basis @ estimates.root
    arguments = working_problem(fit, structure, np.zeros((0, model.rows)), row_weights(fit))
    working = run(_variances, *arguments, root @ root.T)
    result = {}
    for factor, at in zip(structure.factors, structure.user_columns, strict=True):
        basis = structure.basis[at, structure.layout.columns[factor.position]] * estimates.root[at].any(
            1, keepdims=True
        )
        result[factor.name] = basis @ np.moveaxis(working[factor.position], 2, 0)[: factor.levels] @ basis.T
    return result


def ranef_sd(fit: Fitted) -> dict[str, pd.DataFrame]:
    """The conditional SDs of `ranef`, with the parameters taken as known."""
    blocks = conditional_covariances(fit).items()
    return fit.by_level({name: np.sqrt(np.maximum(np.diagonal(own, 0, 1, 2), 0)) for name, own in blocks})


def _absorb(problem: Problem, kappa: Array, covariance: Array) -> tuple[Array, Array]:
    layout, white = problem.layout, independent(problem, kappa)
    factor = _factorise(white, covariance)
    absorbed = solvers.solve(layout, factor, solvers.project(white.layout, white.Z, white.X, white.weights))[
        0
    ]
    selected = solvers.invert(layout, factor).selected
    return solvers.leverage(layout, problem.Z, selected), solvers.expand(layout, problem.Z, absorbed)


def _stand_ins(model: Model, codes: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Fitted levels for the places where a row has none, chosen so that nested factors stay nested."""
    groups = model.frame.groups
    example = {name: np.zeros(len(group.levels), int) for name, group in groups.items()}
    for name, group in groups.items():
        example[name][group.codes] = np.arange(model.rows)
    finest_first = sorted(groups, key=lambda name: -len(groups[name].levels))

    def within(child: str, parent: str) -> bool:
        return np.array_equal(groups[parent].codes[example[child]][groups[child].codes], groups[parent].codes)

    filled = {name: codes[name].copy() if name in codes else np.full(count, -1, np.int32) for name in groups}
    for name in finest_first:
        own = filled[name]
        for other in finest_first:
            gaps = (own < 0) & (filled[other] >= 0)
            if gaps.any() and (within(other, name) or within(name, other)):
                own[gaps] = groups[name].codes[example[other][filled[other][gaps]]]
        own[own < 0] = 0
    return filled


def row_uncertainty(
    fit: Fitted, codes: Mapping[str, np.ndarray], Z: Mapping[str, np.ndarray]
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For a slice of some rows at a time: z'Cz, and z'CZ'WX over the columns that are not aliased.

    C is the covariance of all effects given the data and the parameters, and z a row's (rows, k) entries
    of `Z` at the levels in `codes`; a code of -1, or a factor left out, adds nothing. The rows join the
    fitted ones with weight zero. That changes no equation, and brings the entries of C that they need
    into the pattern that the solver inverts on.
    """
    model, frame, count = fit.model, fit.model.frame, len(next(iter(codes.values())))
    weights, levels = row_weights(fit), _stand_ins(model, codes, count)
    kept, step = np.flatnonzero(~frame.aliased), max(_PASS, model.rows)
    for start in range(0, count, step):
        at = slice(start, min(start + step, count))
        added, factors = at.stop - start, []
        for factor, width in zip(model.factors, model.widths, strict=True):
            name, below = factor.name, np.zeros((added, width))
            if name in codes:
                below = np.where(codes[name][at, None] >= 0, Z[name][at], 0.0)
            parts = np.hsplit(below, np.cumsum([term.shape[1] for term in factor.terms])[:-1])
            terms = [np.vstack(pair) for pair in zip(factor.terms, parts, strict=True)]
            factors.append(factor._replace(codes=np.append(factor.codes, levels[name][at]), terms=terms))
        structure = build_structure(
            factors, model.rows + added, solver=model.solver, seed=model.seed, padded=True, complete=True
        )
        X = np.zeros((model.padded_columns(len(kept)), model.rows + added))
        X[: len(kept), : model.rows] = frame.X.T[kept]
        root = structure.inverse_basis @ fit.estimates.root
        own, absorbed = run(_absorb, *working_problem(fit, structure, X, weights), root @ root.T)
        # Without tiles, the working order of the rows is the given one.
        new = slice(model.rows, model.rows + added)
        yield at, np.maximum(own[new], 0), absorbed[: len(kept), new].T
