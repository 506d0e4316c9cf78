"""The conjugate prior, which is the likelihood of pseudo-observations."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jglmm.alignment import check_rows, labels_of
from jglmm.core.bayesian.target import Target
from jglmm.core.families.discrete.poisson import Poisson
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import Table, first_row
from jglmm.models.bayesian.likelihood import typical_predictor, whitened

_INSTEAD = (
    "Give pseudo-observations instead, such as prior={'kind': 'conjugate', 'size': 2}, or prior='normal'."
)


def numbers(value: Any, key: str, shapes: tuple[tuple[int, ...], ...], wanted: str) -> np.ndarray:
    """An entry of a prior as an array of one of the shapes."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iufO" and array.shape in shapes and np.isfinite(array.astype(float)).all():
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The prior's {key!r} must be {wanted}, with nothing missing or infinite.")


def _rows(data: Target, X: np.ndarray, offset: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> Target:
    trials = None if data.trials is None else np.ones(len(means))
    return dataclasses.replace(
        data, y=means, weights=sizes, observed=np.zeros(len(means)), offset=offset, trials=trials, X=X
    )


def _recipe(frame: Frame, data: Target) -> tuple[Target, str]:
    """Vachon's prior exp((δ + 1)α + δβ/2 - exp(α + δβ/2) - f exp(α)), for log μ = α + βx.

    That is a count of 1 at x = δ/2, and a count of δ over an exposure f at x = 0. The least-squares line
    of log y sets both: it predicts 1 at δ/2, and δ/f at zero.
    """
    if not data.y.all():
        raise InputError(
            f"The recipe for the conjugate prior takes log y, and the count is 0 in "
            f"{first_row(frame.index, data.y == 0)}. {_INSTEAD}"
        )
    root = np.sqrt(data.weights)
    line = np.linalg.lstsq((data.X * root).T, root * (np.log(data.y) - data.offset))[0]
    intercept, slope = frame.basis @ line
    with np.errstate(all="ignore"):
        delta = -2 * intercept / slope
        exposure = delta * np.exp(-intercept)
    if not (0 < delta < math.inf and 0 < exposure < math.inf):
        raise InputError(
            f"The recipe for the conjugate prior gives delta = {delta:.5g} and f = {exposure:.4g}, and is a "
            f"distribution only if both are positive: the line of log y must cross zero at a positive "
            f"{frame.columns[1]}. {_INSTEAD}"
        )
    X = whitened(frame, np.array([[1, delta / 2], [1, 0]]), free=False).T
    rows = _rows(data, X, np.zeros(2), np.array([1, delta / exposure]), np.array([1, exposure]))
    return dataclasses.replace(rows, start=line), f"conjugate, delta = {delta:.5g} and f = {exposure:.4g}"


def _places(frame: Frame, data: Target, table: Any) -> tuple[np.ndarray, np.ndarray]:
    if table is None:
        return data.X, data.offset
    zeros = np.zeros(len(Table(table).index)) if frame.coding.offset_argument is True else None
    new = frame.coding.encode(table, factors=(), offset=zeros)
    if not new.complete.all():
        raise InputError(
            f"The prior's 'data' has a missing value in {first_row(new.index, ~new.complete)}. Fill it in."
        )
    return whitened(frame, new.X, free=False).T, np.zeros(len(new.X)) if new.offset is None else new.offset


def pseudo_observations(frame: Frame, data: Target, options: Mapping[str, Any]) -> tuple[Target, str]:
    """The prior as a target, and a description of it."""
    family = data.distribution
    if data.free:
        raise InputError(
            f"The conjugate prior is for a known dispersion. Hold that of the {family.name} family with "
            "dispersion=, or use prior='normal'."
        )
    simple = len(frame.columns) == data.size == 2 and frame.columns[0] == "Intercept"
    if simple and not options and isinstance(family, Poisson) and family.link == "log":
        return _recipe(frame, data)
    X, offset = _places(frame, data, options.get("data"))
    index = frame.index if options.get("data") is None else Table(options["data"]).labels
    for key in ("mean", "size"):
        check_rows(labels_of(options.get(key)), index, f"The prior's {key!r}")
    shapes = (), offset.shape
    wanted = f"a number, or one for each of the {len(offset):,} pseudo-observations"
    means = family.transform.host_mean(typical_predictor(data) + offset)
    means = np.broadcast_to(numbers(options.get("mean", means), "mean", shapes, wanted), offset.shape).copy()
    top = 1 if family.support in ("binomial", "unit") else math.inf
    if family.support != "real" and not ((means > 0) & (means < top)).all():
        raise InputError(
            f"The prior's 'mean' must lie strictly between 0 and {top} for the {family.name} family."
        )
    sizes = numbers(options.get("size", data.size), "size", shapes, wanted)
    if (sizes <= 0).any():
        raise InputError(
            "The prior's 'size' is the number of observations that it is worth. Make it positive."
        )
    sizes = sizes if sizes.ndim else np.full(len(offset), sizes / len(offset))
    words = f"conjugate, {len(offset):,} pseudo-observations worth {sizes.sum():.4g} rows"
    # Repeated rows, as the levels of a factor give, need to be evaluated only once.
    distinct, place = np.unique(np.vstack([X, offset, means]), axis=1, return_inverse=True)
    return _rows(data, distinct[:-2], distinct[-2], distinct[-1], np.bincount(place.ravel(), sizes)), words
