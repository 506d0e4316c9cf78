"""Whether one model is a special case of another, and whether it lies on the other's boundary.

The answer comes from the matrices and not from the formulas, so it holds under any coding and for any
names: `(1 | g) + (1 | g:f)` is found within `(0 + f | g)`, and `x` within `poly(x, 2)`.
"""

import dataclasses
import itertools

import numpy as np

from jglmm.core.arrangement import RandomFactor
from jglmm.core.covariances.terms.registry import STRUCTURES
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.nonlinear import curve_of
from jglmm.formula import Frame
from jglmm.inference.testing.ratios import ChiBar
from jglmm.inference.testing.term_nesting import Edge, term_edges
from jglmm.specification.correlations.base import first_rows
from jglmm.specification.correlations.unstructured import Visits
from jglmm.specification.dispersion import constant_dispersion
from jglmm.specification.model import Model

# The share of a vector's length that rounding may leave unexplained.
_LEFT = 1e-7


def fixed_within(small: Model, large: Model) -> bool:
    """Whether every fixed part that a linear predictor of `small` can have, that of `large` can have too."""
    pairs = ((part, large.predictors.get(name)) for name, part in small.predictors.items() if part.fixed)
    return all(other is not None and _frame_within(own.frame, other.frame) for own, other in pairs)


def _frame_within(small: Frame, large: Frame) -> bool:
    own, other = (frame.whitened_columns().T for frame in (small, large))
    first, second = (np.zeros(len(own)) if frame.offset is None else frame.offset for frame in (small, large))
    sizes = np.append(np.linalg.norm(own, axis=0), np.linalg.norm(first) + np.linalg.norm(second))
    left = np.column_stack([own, first - second])
    left -= other @ np.linalg.solve(other.T @ other, other.T @ left)
    return bool((np.linalg.norm(left, axis=0) <= _LEFT * sizes).all())


def _family_edges(small: Distribution, large: Distribution) -> list[int] | None:
    """Those of the families that the user named, which must have the same nonlinear mean if any."""
    curves = [(own.expression, own.parameters) if (own := curve_of(f)) else None for f in (small, large)]
    small, large = small.innermost, large.innermost
    if curves[0] != curves[1] or small.link != large.link:
        return None
    if dataclasses.replace(small, name=large.name) == large:
        return []
    return [1] * large.at_boundary if registry.extends(large, small) else None


def _added_zeros(small: Model, large: Model) -> Frame | None:
    """The frame of a zero inflation that only `large` has."""
    own = large.predictors.get("zero")
    return own.frame if own and own.separate and "zero" not in small.predictors else None


def _zero_edges(small: Model, large: Model) -> list[int] | None:
    """An inflation vanishes where its intercept runs to minus infinity."""
    if (frame := _added_zeros(small, large)) is None:
        return []
    columns = frame.whitened_columns()
    return [1] if np.abs(columns.mean(axis=1) @ columns - 1).max() < 1e-6 else None


def is_irregular(small: Model, large: Model) -> bool:
    """Whether some parameters of `large` have no meaning under `small`, as the terms of an inflation have
    none where it vanishes. The likelihood ratio then has no chi-square limit (Davies 1977)."""
    if small.series is None and large.series is not None and large.series.loses_meaning(large.factors):
        return True
    frame = _added_zeros(small, large)
    unseen = bool(large.priors and (found := _of_terms(small, large)) and found[1])
    return unseen or (frame is not None and (len(frame.basis) > 1 or bool(frame.terms)))


def _on_all_predictors(model: Model, names: list[str]) -> list[RandomFactor]:
    """The factors on a copy of the rows for each of these predictors, where only its own effects act."""
    if len(names) == 1:
        return model.factors
    places, found = np.array([names.index(name) for name in model.predictors]), []
    for factor in model.factors:
        owners = np.split(places[list(factor.owners)], np.cumsum([Z.shape[1] for Z in factor.terms])[:-1])
        terms = [
            np.vstack([Z * (own == index) for index in range(len(names))])
            for Z, own in zip(factor.terms, owners, strict=True)
        ]
        found.append(factor._replace(codes=np.tile(factor.codes, len(names)), terms=terms))
    return found


def _as_block(model: Model, factor: RandomFactor) -> RandomFactor:
    """A wide `ar1` term as one of a column a time."""
    times = len(model.wide[factor.name].columns)
    groups, at = np.divmod(factor.codes, times)
    Z, structures = factor.terms[0] * (at[:, None] == np.arange(times)), (STRUCTURES["ar1"](times),)
    return RandomFactor(factor.name, groups, factor.levels // times, [Z], structures=structures)


def _special_cases(model: Model, factor: RandomFactor) -> list[tuple[RandomFactor, list[Edge]]]:
    """A wide `ar1` term as it is; then at a correlation of 0, and at 1, which is an edge."""
    times, plain = len(model.wide[factor.name].columns), factor._replace(known=None)
    whole = plain._replace(codes=factor.codes // times, levels=factor.levels // times)
    return [(factor, []), (plain, []), (whole, [Edge(1)])]


def _by_relation(small: list[RandomFactor], large: list[RandomFactor]) -> list[Edge] | None:
    """`term_edges`, where a factor with a known covariance can stand only for itself with the same one."""
    found, known = [], {factor.name: factor.known for factor in large if factor.known}
    if any(f.known and not (f.name in known and f.known.equals(known[f.name])) for f in small):
        return None
    for related in (None, *known):
        inner, outer = (
            [f for f in own if (f.name if f.known else None) == related] for own in (small, large)
        )
        if (lost := term_edges(inner, outer)) is None:
            return None
        found += lost
    return found


def _in_residuals(small: Model, large: Model) -> set[str]:
    """The factors of `small` whose effects an unstructured residual covariance of `large` takes in: those of
    the subjects, on columns that depend on the visit alone, if `large` has the variances that they add."""
    if not isinstance(series := large.series, Visits) or not large.distribution.linear:
        return set()
    own, other = (m.log_dispersion or constant_dispersion(m.distribution, m.rows) for m in (small, large))
    weights = np.ones(small.rows) if small.frame.weights is None else small.frame.weights
    first, whitened = first_rows(series.visit), other.X @ other.basis

    def within_visits(values: np.ndarray) -> bool:
        return bool(np.allclose(values, values[first], 1e-9, 0))

    variances = np.column_stack([own.X, own.known - np.log(weights)])
    found = {
        factor.name: np.hstack(factor.terms)
        for factor in small.factors
        if factor.known is None
        and factor.name not in large.frame.groups
        and np.array_equal(first_rows(factor.codes), series.link)
        and all(map(within_visits, factor.terms))
    }
    if not found or not within_visits(variances):
        return set()
    # The sum of two variances is constant if both are, and otherwise needs a coefficient a visit.
    constant = not np.ptp(np.hstack([variances, *found.values()]), axis=0).any()
    needed = np.ones((small.rows, 1)) if constant else np.eye(len(series.names))[series.visit]
    left = needed - whitened @ (whitened.T @ needed) / small.rows
    return set(found) if np.abs(left).max() < 1e-6 else set()


def _of_terms(small: Model, large: Model) -> tuple[list[Edge], set[str]] | None:
    """The edges of the random terms, and the level priors that have no meaning under `small`."""
    names, widest = list({**large.predictors, **small.predictors}), max(large.widths, default=0)
    inner, outer = (_on_all_predictors(model, names) for model in (small, large))
    absorbed = _in_residuals(small, large)
    inner = [factor for factor in inner if factor.name not in absorbed]
    dense = [key for key, term in small.wide.items() if key not in large.wide and len(term.columns) <= widest]
    inner = [_as_block(small, factor) if factor.name in dense else factor for factor in inner]
    added = large.wide.keys() - small.wide.keys()
    cases: list[list[tuple[RandomFactor, list[Edge]]]] = [
        _special_cases(large, factor) if factor.name in added else [(factor, [])] for factor in outer
    ]
    for chosen in itertools.product(*cases):
        factors = [factor for factor, _ in chosen]
        if (found := _by_relation(inner, factors)) is not None:
            unseen = {f.name for f in factors if f.known} & (large.priors.keys() - small.priors.keys())
            return found + [edge for _, own in chosen for edge in own], unseen
    return None


def _dispersion_within(small: Model, large: Model) -> bool:
    """Whether every pattern of the log dispersion that `small` can have, `large` can have too."""
    if small.log_dispersion is None and large.log_dispersion is None:
        return True
    own, other = (m.log_dispersion or constant_dispersion(m.distribution, m.rows) for m in (small, large))
    left = np.column_stack([own.X @ own.basis, np.broadcast_to(own.known - other.known, small.rows)])
    whitened = other.X @ other.basis
    return bool(np.abs(left - whitened @ (whitened.T @ left) / small.rows).max() < 1e-6)


def _series_edges(small: Model, large: Model) -> list[int] | None:
    if large.series is None:
        return [] if small.series is None else None
    return large.series.edges(small.series)


def _edges(small: Model, large: Model) -> list[Edge] | None:
    of_family = _family_edges(small.distribution, large.distribution)
    of_series, of_zeros = _series_edges(small, large), _zero_edges(small, large)
    if of_family is None or of_series is None or of_zeros is None or not fixed_within(small, large):
        return None
    # A Poisson is the limit of a negative binomial with one free dispersion.
    as_limit = of_family and not small.distribution.has_dispersion
    if not _dispersion_within(small, large) or (as_limit and large.structured):
        return None
    of_terms = _of_terms(small, large)
    return None if of_terms is None else [*map(Edge, of_family + of_zeros + of_series), *of_terms[0]]


def null_distribution(small: Model, large: Model, df: int) -> ChiBar | None:
    """That of the likelihood ratio for `df` added parameters; None unless `small` is nested in `large`,
    which has the same rows."""
    if (edges := _edges(small, large)) is None:
        return None
    return ChiBar(df + sum(edge.spare for edge in edges), [edge.lost for edge in edges if edge.lost])


def boundaries(small: Model, large: Model) -> list[int] | None:
    """For each random term or dispersion of `large` that `small` puts on its boundary, how many of its
    variances are then zero; None unless it is nested."""
    null = null_distribution(small, large, 0)
    return None if null is None else null.lost
