"""The numbers that a fit found, in the user's units."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods.maximum import Solution
from jglmm.core.solvers.layout import spans
from jglmm.inference.uncertainty.term_parameters import idle_parameters
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel


@dataclass(frozen=True, eq=False)
class Estimates:
    """Plain arrays, with nothing left of the engine's whitening or padding.

    beta, vcov: over all coded columns, NaN for the aliased ones.
    root: F with FF' the covariance of the effects, a factor after another as in `Model.effect_names`.
    modes: for each factor, (levels, effects).
    error: the Monte Carlo error of `loglik`; zero unless the solver or the method is random.
    dispersion, delta, details: as in `Solution`. A detail named row_... has the user's rows on its last axis.
    """

    beta: np.ndarray
    vcov: np.ndarray
    root: np.ndarray
    dispersion: float
    modes: dict[str, np.ndarray]
    loglik: float
    error: float
    converged: bool
    singular: bool
    iterations: int
    decrement: float
    solver: str
    delta: np.ndarray
    details: dict[str, np.ndarray] = field(default_factory=dict)


def over_all_columns(model: Model, values: Any, axes: int = 1) -> np.ndarray:
    """Spread the last `axes` axes from the engine's columns to the user's, with NaN where aliased."""
    kept = np.flatnonzero(~model.frame.aliased)
    spread = np.full((*values.shape[: values.ndim - axes], *[len(model.frame.aliased)] * axes), np.nan)
    places: Any = (..., *np.ix_(*[kept] * axes))
    spread[places] = values[(..., *[slice(len(kept))] * axes)]
    return spread


def solver_name(structure: Structure) -> str:
    """The solver that the design's structure led to."""
    layout = structure.layout
    if layout.complement is not None:
        return "crossed" if layout.stages and layout.complement.name == "dense" else layout.complement.name
    return ("none", "one factor", "nested")[min(len(layout.stages), 2)]


def from_solution(model: Model, structure: Structure, solution: Solution) -> Estimates:
    """Read a solution whose arrays are on the host."""
    root, modes = np.asarray(solution.root), structure.by_factor(solution.effects)
    for values, at in zip(modes.values(), structure.user_columns, strict=True):
        values *= root[at].any(axis=1)
    return Estimates(
        beta=over_all_columns(model, solution.beta),
        vcov=over_all_columns(model, 0.5 * (solution.vcov + solution.vcov.T), 2),
        root=root,
        dispersion=float(solution.dispersion),
        modes=modes,
        loglik=float(solution.loglik),
        error=float(solution.error),
        converged=bool(solution.converged),
        singular=bool(solution.singular),
        iterations=int(solution.iterations),
        decrement=float(solution.decrement),
        solver=solver_name(structure),
        delta=np.asarray(solution.delta),
        details={
            name: np.asarray(value)[..., structure.positions()]
            if name.startswith("row_")
            else np.asarray(value)
            for name, value in solution.details.items()
        },
    )


def of_response(model: StackedModel, estimates: Estimates, index: int) -> Estimates:
    """The share of one response. Its `root` keeps the columns of all effects."""
    part, name = model.parts[index], model.names[index]
    columns = spans([len(own.frame.columns) for own in model.parts])[index]
    delta = estimates.delta[spans([own.dispersions for own in model.parts])[index]]
    modes = {
        factor: estimates.modes[factor][
            :, [model.effect_names[factor].index(f"{name}:{effect}") for effect in effects]
        ]
        for factor, effects in part.effect_names.items()
    }
    with np.errstate(all="ignore"):
        dispersion = float(np.exp(np.log(part.dispersion_at(delta)).mean()))
    fixed: Any = {"beta": estimates.beta[columns], "vcov": estimates.vcov[columns, columns]}
    root = estimates.root[model.effect_places[index]]
    return replace(estimates, **fixed, root=root, modes=modes, dispersion=dispersion, delta=delta, details={})


def covariances(model: Model, root: np.ndarray) -> dict[str, np.ndarray]:
    """Each factor's covariance matrix from a root of all of them; leading axes are kept."""
    parts = np.split(root, np.cumsum(model.widths), axis=-2)
    return {name: part @ part.mT for name, part in zip(model.effect_names, parts, strict=False)}


def count_effects(model: Model) -> int:
    """The random effects of all levels."""
    return sum(factor.levels * width for factor, width in zip(model.factors, model.widths, strict=True))


def count_parameters(model: Model) -> int:
    """The coefficients that are not aliased, and the variance parameters of all kinds."""
    of_terms = covariance.free(model.term_covariances) - len(idle_parameters(model))
    return len(model.frame.basis) + of_terms + model.delta_size
