"""Reads the user's prior, and multiplies the likelihood by it."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from jglmm.alignment import by_name
from jglmm.core.bayesian.approximation import lower_root
from jglmm.core.bayesian.target import Target
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import listing, suggestion
from jglmm.models.bayesian.conjugate import numbers, pseudo_observations
from jglmm.models.bayesian.likelihood import predictor_unit

_KEYS = {"flat": (), "normal": ("mean", "sd", "cov"), "conjugate": ("data", "mean", "size")}
# The default SDs: of η's change over one SD of a column, of the mean η, and of the log dispersion.
_SLOPE_SD, _INTERCEPT_SD, _DISPERSION_SD = 2.5, 10.0, 3.0


class Prior(NamedTuple):
    """`rows` holds a conjugate prior's pseudo-observations, and `lines` describes the prior."""

    kind: str
    rows: Target | None
    lines: list[str]


def _read(prior: Any) -> tuple[str, dict[str, Any]]:
    options = dict(prior) if isinstance(prior, Mapping) else {"kind": prior}
    kind = options.pop("kind", None)
    if not isinstance(kind, str) or kind not in _KEYS:
        raise InputError(
            "prior must be 'flat', 'normal' or 'conjugate', or a dict that has one of these as its 'kind', "
            f"such as {{'kind': 'normal', 'sd': 2}}; the kind here is {kind!r}."
        )
    for key in options:
        if key not in (known := [*_KEYS[kind], "log_dispersion"]):
            raise InputError(f"A {kind} prior takes no {key!r}.{suggestion(str(key), known)}")
    return kind, options


def _by_column(frame: Frame, value: Any, key: str, default: float | None) -> np.ndarray:
    """A value for each column that is not aliased."""
    columns = list(frame.columns)
    if isinstance(value, Mapping | pd.Series):
        given = dict(value)
        if len(given) < len(value):
            raise InputError(f"The prior's {key!r} names a coefficient twice. Keep one value for each.")
        for name in given:
            if name not in columns:
                raise InputError(f"The model has no coefficient {name!r}.{suggestion(str(name), columns)}")
        kept = [name for name, aliased in zip(columns, frame.aliased, strict=True) if not aliased]
        if default is None and (lacking := [name for name in kept if name not in given]):
            raise InputError(f"The prior's {key!r} lacks {listing(lacking)}. Give every coefficient one.")
        value = [given.get(name, default) if name in kept else 1.0 for name in columns]
    wanted = f"a number, a dict by name, or a number for each of the {len(columns)} coefficients"
    return np.broadcast_to(numbers(value, key, ((), (len(columns),)), wanted), len(columns))[~frame.aliased]


def _lower_factor(frame: Frame, options: Mapping[str, Any]) -> np.ndarray:
    if ("sd" in options) == ("cov" in options):
        raise InputError("A normal prior with parameters needs either 'sd' or 'cov'. Give one of them.")
    if "sd" in options:
        if ((sd := _by_column(frame, options["sd"], "sd", None)) <= 0).any():
            raise InputError("The prior's 'sd' must be positive. To hold a coefficient, use an offset.")
        return np.diag(sd)
    columns, cov = list(frame.columns), options["cov"]
    if isinstance(cov, pd.DataFrame):
        if cov.index.has_duplicates or cov.columns.has_duplicates:
            raise InputError("The prior's 'cov' names a coefficient twice. Keep one row and column for each.")
        cov = cov.reindex(index=columns, columns=columns)
        cov = np.where(frame.aliased | frame.aliased[:, None], 0.0, cov)
    elif isinstance(cov, list | tuple) and any(isinstance(row, pd.Series) for row in cov):
        raise InputError("The prior's 'cov' is a list of Series. Join them into a frame labelled both ways.")
    cov = numbers(cov, "cov", ((len(columns),) * 2,), f"a square matrix over {listing(columns)}")
    cov = cov[np.ix_(~frame.aliased, ~frame.aliased)]
    lower = lower_root(cov)
    if lower is None or (np.abs(cov - cov.T) > 1e-8 * np.sqrt(np.outer(np.diag(cov), np.diag(cov)))).any():
        raise InputError("The prior's 'cov' must be symmetric and positive definite.")
    return lower


def _normal(frame: Frame, data: Target, options: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, str]:
    """R and c such that Rβ - c is standard normal, for the user's coefficients β; and a description."""
    if options:
        lower = _lower_factor(frame, options)
        root = solve_triangular(lower, np.eye(len(lower)), lower=True)
        return root, root @ _by_column(frame, options.get("mean", 0.0), "mean", 0.0), "normal, as given"
    X, unit = frame.X[:, ~frame.aliased], predictor_unit(data)
    # On the identity's scale zero is no special place, so the prior follows the response.
    level = data.y.mean() if data.distribution.link == "identity" and data.trials is None else 0.0
    if frame.columns[:1] != ("Intercept",):
        sizes = np.sqrt((X**2).mean(axis=0)) / (_INTERCEPT_SD * math.hypot(unit, level))
        return np.diag(sizes), np.zeros(len(sizes)), "normal, scaled to the columns"
    root, centre = np.diag(X.std(axis=0) / (_SLOPE_SD * unit)), np.zeros(X.shape[1])
    root[0] = X.mean(axis=0) / (_INTERCEPT_SD * unit)
    centre[0] = (level - data.offset.mean()) / (_INTERCEPT_SD * unit)
    return root, centre, "normal, scaled to the columns"


def _log_dispersion(data: Target, given: Any) -> tuple[float, float]:
    if given is None:
        return math.log(data.y.var()) if data.distribution.has_sigma else 0.0, _DISPERSION_SD
    given = by_name(given, ("mean", "sd"), "The prior's 'log_dispersion'")
    mean, sd = numbers(given, "log_dispersion", ((2,),), "a mean and an SD")
    if sd <= 0:
        raise InputError("The SD of the log dispersion must be positive. To hold it, use dispersion=.")
    return mean, sd


def _joined(data: Target, rows: Target) -> Target:
    names = ["y", "weights", "observed", "offset", "X", *(["trials"] * (data.trials is not None))]
    both: dict[str, Any] = {name: np.hstack([getattr(data, name), getattr(rows, name)]) for name in names}
    return dataclasses.replace(data, **both)


def apply_prior(frame: Frame, data: Target, prior: Any) -> tuple[Target, Prior]:
    """The posterior's target, for the likelihood `data` and the user's `prior`."""
    kind, options = _read(prior)
    given, first = options.pop("log_dispersion", None), int(data.free)
    if given is not None and not data.free:
        raise InputError("This model has no free dispersion. Leave 'log_dispersion' out of the prior.")
    if kind == "conjugate":
        rows, words = pseudo_observations(frame, data, options)
        return _joined(data, rows), Prior(kind, rows, [f"Prior: {words}"])
    root, centre, start, words = data.root.copy(), data.centre.copy(), data.start.copy(), "flat"
    if kind == "normal" and len(frame.basis):
        factor, centre[first:], words = _normal(frame, data, options)
        root[first:, first:] = factor @ frame.basis
    lines = [f"Prior: {words}"]
    if data.free:
        mean, sd = _log_dispersion(data, given)
        root[0, 0], centre[0], start[0] = 1 / sd, mean / sd, _log_dispersion(data, None)[0]
        least = data.distribution.least_dispersion
        what = f"log(dispersion - {least:g})" if least else "log(dispersion)"
        lines.append(f"Prior of {what}: normal with mean {mean:.4g} and SD {sd:.4g}")
    return dataclasses.replace(data, root=root, centre=centre, start=start), Prior(kind, None, lines)
