"""`spatial(x, y)`: from the levels of its factor, which are places, to their prior."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.covariances.levels.spatial import Spatial
from jglmm.core.runtime import targets
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.formula.coding.coding import coordinates
from jglmm.formula.tables.table import suggestion
from jglmm.specification.model import Model

# The most places on any machine, and the bytes that a fit and its standard errors take for each pair.
MOST_PLACES, _BYTES_A_PAIR = 10_000, 256


def _kernels(frame: Frame) -> dict[str, str]:
    return {
        t.factor: t.structure.kernel for t in frame.terms if t.structure and t.structure.kind == "spatial"
    }


def spatial_priors(frame: Frame) -> dict[str, Spatial]:
    """One for each spatial term."""
    pairs = _kernels(frame).items()
    return {name: Spatial.of(coordinates(frame.groups[name].levels), kernel) for name, kernel in pairs}


def check_places(frame: Frame, known: Mapping[str, Any]) -> None:
    """Refuse spatial terms that cannot be fitted, before any matrix is made."""
    counts = {name: len(frame.groups[name].levels) for name in _kernels(frame)}
    for name, count in counts.items():
        if name in known:
            raise InputError(f"{name} has a covariance of its own. Leave it out of covariance=.")
        if count < 3:
            raise InputError(
                f"{name} has {count} distinct places, and a range needs at least three. Remove the term."
            )
        with np.errstate(over="ignore"):
            extent = np.ptp(coordinates(frame.groups[name].levels), axis=1).max()
        if not 1e-100 < extent < 1e100:
            raise InputError(f"The places of {name} span {extent:.3g}. Centre and rescale the coordinates.")
    if counts and sum(counts.values()) > (most := _most_places()):
        raise InputError(
            f"The model has {sum(counts.values()):,} distinct places in {' and '.join(counts)}, and their "
            f"dense covariance matrix allows {most:,} here. Round the coordinates to a coarser grid, since "
            "rows at one place share an effect; or give a sparse precision matrix, as covariance={factor: "
            "jglmm.precision(...)}."
        )


def _most_places() -> int:
    return min(MOST_PLACES, math.isqrt(int(targets.current().memory) // _BYTES_A_PAIR))


def spatial_terms(model: Model) -> dict[str, Spatial]:
    return {name: prior for name, prior in model.priors.items() if isinstance(prior, Spatial)}


def ranges_of(model: Model, root: np.ndarray, delta: np.ndarray) -> dict[str, np.ndarray]:
    """Each spatial term's range, NaN where its variance is zero; the leading axes of a batch are kept."""
    first = dict(zip(model.effect_names, np.cumsum([0, *model.widths]), strict=False))
    return {
        name: np.where(
            root[..., first[name], :].any(axis=-1),
            prior.natural(delta[..., model.prior_spans[name].start]),
            np.nan,
        )
        for name, prior in spatial_terms(model).items()
    }


def read_ranges(model: Model, given: Any, needed: bool = False) -> np.ndarray:
    """The level priors' part of δ, from one range or `{term: range}`; NaN for what is not given."""
    terms, delta = spatial_terms(model), np.full(model.delta_size, np.nan)
    if not isinstance(given, Mapping | pd.Series):
        if given is not None and not terms:
            raise InputError("ranges= belongs to a term such as spatial(x, y). Add one, or leave it out.")
        given = {} if given is None else dict.fromkeys(terms, given)
    for name, value in given.items():
        if name not in terms:
            raise InputError(
                f"ranges names {name!r}, which is no spatial term.{suggestion(str(name), [*terms])}"
            )
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.number)
            or not 0 < value < np.inf
        ):
            raise InputError(f"The range of {name} must be a finite number above zero, not {value!r}.")
        delta[model.prior_spans[name]] = terms[name].unconstrained(np.array(value, float))
    for name in (name for name in terms if needed and name not in given):
        raise InputError(f"To simulate, {name} needs its range, as in ranges={{{name!r}: 2.5}}.")
    return delta[model.prior_span]
