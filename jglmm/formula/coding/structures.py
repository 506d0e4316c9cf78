"""The covariance structure of a random term, checked against its columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.coding.matrix import Predictor
from jglmm.formula.language import factors
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.language.terms import Bar, Formula
from jglmm.formula.language.vocabulary import Vocabulary
from jglmm.formula.tables.levels import Grouping, positions
from jglmm.formula.tables.table import listing

IN_TIME = ("ar1", "toep")
KERNELS = ("exponential", "matern32", "matern52", "gaussian")


@dataclass(frozen=True)
class TermStructure:
    """How a term's effects covary, if they are neither unstructured nor independent.

    kind: "cs", "ar1", "toep", "rr" or "spatial".
    rank: that of "rr". kernel: that of "spatial", whose factor has the coordinates as its levels.
    """

    kind: str
    rank: int = 0
    kernel: str = ""


def read_structure(bar: Bar, formula: Formula, scope: Scope, width: int, env: Any) -> TermStructure | None:
    """The structure of a term with so many columns, if it has one."""
    if bar.kind == "us":
        return None
    constants = Vocabulary(constants=dict(env or {}))
    options = {key: constants.option(node) for key, node in bar.options}
    text = formula.spelt(bar)
    if bar.kind == "spatial":
        for name in bar.parts:
            value = scope.variable(formula.nodes[name])
            if not isinstance(value, np.ndarray) or value.dtype == bool:
                raise InputError(f"{text} takes numeric coordinates, and {name} is not one. Convert it.")
        kernel = options.get("kernel", KERNELS[0])
        if not isinstance(kernel, str) or kernel not in KERNELS:
            raise InputError(f"The kernel of {text} must be one of {listing(KERNELS)}.")
        return TermStructure("spatial", kernel=kernel)
    if bar.kind == "rr":
        rank = options.get("d", 2)
        if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or not 1 <= rank <= width:
            raise InputError(
                f"{text} has {width} effect{'s' * (width > 1)}, so its rank d must be a whole number from 1 "
                f"to {width}, not {rank!r}."
            )
        return TermStructure("rr", rank=int(rank)) if width > 1 else None
    return TermStructure(bar.kind) if width > 1 else None


def with_all_times(
    bar: Bar, formula: Formula, scope: Scope, predictors: Mapping[str, Predictor]
) -> Mapping[str, Predictor]:
    """The predictors of a term whose columns are a step apart in time.

    An unused level between used ones stays, as a column of zeros, so that the others keep their distance.
    """
    text, names = formula.spelt(bar), [name for term in bar.terms for name in term]
    timed = {name: own for name in names if isinstance(own := predictors[name].value, Grouping)}
    numeric = len(names) == 1 and isinstance(predictors[names[0]].value, np.ndarray)
    if () in bar.terms or numeric:
        time = formula.nodes[names[0]].text if len(names) == 1 else "time"
        fault = f"{time} is numeric" if numeric else "it has an intercept"
        raise InputError(
            f"{text} needs an effect for each time, but {fault}. "
            f"Write {bar.kind}(0 + {f'factor({time})' if numeric else time} | {bar.factor})."
        )
    if not timed:
        return predictors
    if len(bar.terms) > 1 or len(timed) > 1:
        raise InputError(
            f"{text} must have one factor of times, as in {bar.kind}(0 + time | {bar.factor}). Give other "
            "effects a term of their own; for a series in each level of f, group by f too."
        )
    ((name, times),) = timed.items()
    times = all_times(scope, formula.nodes[name], times)
    warn_of_spacing(times.levels, text, name)
    return {**predictors, name: replace(predictors[name], value=times)}


def all_times(scope: Scope, node: Node, times: Grouping) -> Grouping:
    """With the levels that the user declared between the first and the last that are used."""
    if (declared := _declared_levels(scope, node)) is not None:
        steps = positions(declared, times.levels)
        if steps[-1] - steps[0] >= len(steps):
            return Grouping((steps - steps[0])[times.codes], declared[steps[0] : steps[-1] + 1])
    return times


def _declared_levels(scope: Scope, node: Node) -> pd.Index | None:
    """All levels that the user gave a factor, used or not."""
    if node.kind == "name":
        dtype = scope.columns[node.value].dtype
        return dtype.categories if isinstance(dtype, pd.CategoricalDtype) else None
    if node.value not in ("factor", "ordered", "as.factor", "as.ordered", "C"):
        return None
    if node.value in scope.vocabulary.functions:
        return None
    given = dict(zip(factors.OPTIONS[node.value], node.args[1:], strict=False)) | dict(node.keywords)
    if "labels" in given:
        return pd.Index(scope.vocabulary.option(given["labels"])).unique()
    if "levels" in given:
        return pd.Index(scope.vocabulary.option(given["levels"])).unique()
    return _declared_levels(scope, node.args[0]) if node.args[0].kind in ("name", "call") else None


def warn_of_spacing(levels: pd.Index, text: str, name: str) -> None:
    """Labels with a number in them show when the order of the levels is not that of evenly spaced times."""
    if levels.dtype.kind in "iuf":
        times = levels.to_numpy(float)
    else:
        found = [re.fullmatch(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)", str(label)) for label in levels]
        if len({match and (match[1], match[3]) for match in found}) > 1 or found[0] is None:
            return
        times = np.array([float(match[2]) for match in found if match])
    pace = np.diff(times)
    if not np.allclose(pace, pace[0], rtol=1e-3, atol=0):
        warn(
            f"{text} takes successive levels of {name} as one step apart, but they are "
            f"{listing(levels.tolist(), 8)}. If that is not meant, list every time in order, with those "
            "that have no rows: factor(time, levels=...) or pandas.Categorical.",
            DataWarning,
        )
