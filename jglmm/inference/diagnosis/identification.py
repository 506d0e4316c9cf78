"""Variance parameters that no response could determine, from the rank of the derivatives of V.

V is taken on contrasts that are free of the fixed effects, so units and origins do not matter. A
generalised model is judged on the scale of its link, where a binary row hides its own variance.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.solvers.layout import spans
from jglmm.formula.tables.table import listing
from jglmm.inference.diagnosis.derivatives import seen_by_contrasts
from jglmm.inference.uncertainty.information import Parameter, variance_parameters
from jglmm.inference.uncertainty.term_parameters import collective_name, idle_parameters, term_parameters
from jglmm.specification.model import Model

# A combination of the derivatives is flat below this size, and moves a parameter above this cosine.
_FLAT, _MOVED = 1e-9, 1e-5
# The first sample of rows, the runs of neighbours that a sample consists of, and its growth.
_FIRST_ROWS, _RUNS, _GROWTH = 512, 16, 6
_MOST_NAMED = 8


def _samples(model: Model, present: np.ndarray | None) -> Iterator[Any]:
    """More and more rows, and at last all. What some rows determine, all of them do."""
    size = max(_FIRST_ROWS, 8 * len(model.frame.basis))
    count = model.rows if present is None else len(present)
    while 2 * size < count and not model.known:
        starts = np.linspace(0, count - size // _RUNS, _RUNS).astype(int)
        places = (starts[:, None] + np.arange(size // _RUNS)).ravel()
        yield places if present is None else present[places]
        size *= _GROWTH
    yield slice(None) if present is None else present


def _flat(model: Model, rows: Any, linearised: bool, fixed: bool = True) -> tuple[int, np.ndarray]:
    """The number of directions in which V does not change, and which parameters move along them."""
    blocks = seen_by_contrasts(model, rows, fixed, linearised)
    derivatives = np.concatenate([block.derivatives for block in blocks])
    directions, sizes, _ = np.linalg.svd(derivatives.reshape(len(derivatives), -1), full_matrices=False)
    flat, moved = directions[:, sizes < _FLAT], []
    for (_, to_user), at in zip(blocks, spans([len(block.derivatives) for block in blocks]), strict=True):
        moved.append(np.linalg.norm(to_user @ flat[at], axis=1) > _MOVED * np.linalg.norm(to_user, axis=1))
    # Shapes and level priors have no derivatives here.
    place = sum(map(len, moved[: len(model.term_widths)])) + model.dispersions
    without = [place] * (model.prior_span.stop - model.dispersions)
    return flat.shape[1], np.insert(np.concatenate(moved), without, False)


def _parameters(model: Model, moved: np.ndarray) -> list[Parameter]:
    """Those that `_flat` marks. A correlation counts only if its covariance moves."""
    terms, marks = model.term_covariances, {}
    places = spans([term.count for term in terms])
    for (term, at, _), own in zip(covariance.placed(terms), places, strict=True):
        entries = [named.entries[0] for named in term.named()]
        entries = entries if covariance.structured((term,)) else sorted(entries)
        marks[at.start] = dict(zip(entries, moved[own], strict=True))
    of_terms = [marks[each.effects.start][each.named.entries[0]] for each in term_parameters(model)]
    parameters, in_delta = variance_parameters(model), moved[covariance.count(terms) :]
    found = [p for p, marked in zip(parameters, of_terms, strict=False) if marked]
    found += [p for p in parameters[len(of_terms) :] if in_delta[p.row]]
    return sorted(found, key=lambda p: p.kind == "cor")


def _by_visit(model: Model, factors: list[str]) -> str:
    """The advice for a term with an effect for each level of a factor, where a cell has one row."""
    for term in model.frame.terms if model.distribution.linear and model.series is None else ():
        if term.factor in factors and (time := collective_name(term.columns)) in model.frame.coding.levels:
            cure = f"correlation='us({time} | {term.factor})' with dispersion='~ {time}'"
            if (
                len(term.columns) > 1
                and (np.count_nonzero(term.Z, axis=1) == 1).all()
                and not term.independent
            ):
                return f" For repeated measures, drop the term and write {cure}."
    return ""


def _causes(model: Model, rows: Any, linearised: bool, count: int) -> Iterator[str]:
    """Why `count` directions are flat, and the cures."""
    own, moved = _flat(model, rows, linearised, fixed=False)
    if own < count:
        yield (
            "The fixed effects take up the variation that would show them. Keep a grouping as a fixed or as "
            "a random term, not as both; and give each variance more groups or rows than it has coefficients."
        )
    if own <= len(idle_parameters(model)):
        return
    found, owners = _parameters(model, moved), np.repeat(list(model.effect_names), model.widths)
    factors = list(dict.fromkeys(owners[p.row] for p in found if p.kind in ("sd", "cor", "loading")))
    residual = moved[covariance.count(model.term_covariances) :]
    if residual[model.delta_size :].any():
        yield (
            "A binary response does not show a variance of single rows, which only rescales the "
            "coefficients. Remove a term with an effect for each row, or slopes that use up a group's rows."
        )
    elif any(p.kind == "rho" for p in found):
        yield (
            "The series have too few lags to tell the residuals' correlation from the other variances. Leave "
            "out correlation=, or the random term that stands for it."
        )
    elif residual.any() and factors:
        yield (
            "The groups have too few rows to tell their effects from the residuals. Remove a random slope "
            f"or term, or hold the residual variance with dispersion=.{_by_visit(model, factors)}"
        )
    elif len(factors) > 1:
        yield f"The terms of {' and '.join(factors)} describe the same variation. Keep one of them."
    else:
        yield (
            "The effects overlap, or their variable does not vary enough within the groups. Remove the slope "
            "or the repeated effect. For a variance at each level of a factor f that is constant within "
            "groups, write (0 + f || group)."
        )


def messages(model: Model, present: np.ndarray | None = None, linearised: bool = False) -> list[str]:
    """A warning if some variance parameters are not identified. It does not depend on the response.

    present: the positions of the rows that have a response, if not all do.
    linearised: whether the method fits a working linear model, and no likelihood.
    """
    if not model.widths and not (model.structured and model.delta_size):
        return []
    idle = len(idle_parameters(model))
    for rows in _samples(model, present):
        count, moved = _flat(model, rows, linearised)
        if count <= idle:
            return []
    names = [parameter.label for parameter in _parameters(model, moved)]
    if not names:
        return []
    causes = " ".join(_causes(model, rows, linearised, count))
    message = (
        f"The data do not determine {listing(names, _MOST_NAMED)}: other values fit as well, so these "
        f"estimates are arbitrary, and so may be predictions and tests. {causes}"
    )
    return [message]
