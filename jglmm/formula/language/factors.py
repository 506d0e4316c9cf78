"""The functions that make, reorder and rename factors. Errors are reported as in `transforms`."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jglmm.formula.coding.contrasts import level_position
from jglmm.formula.language.transforms import MAX_KNOTS, State, flag, whole
from jglmm.formula.tables.labels import spelling
from jglmm.formula.tables.level_json import levels_from_json, levels_to_json
from jglmm.formula.tables.levels import Grouping, find_levels, interact, positions
from jglmm.formula.tables.table import listing

OPTIONS = {
    **dict.fromkeys(("factor", "ordered"), ("levels", "labels", "ordered")),
    **dict.fromkeys(("as.factor",), ("levels",)),
    **dict.fromkeys(("as.ordered", "as.character", "droplevels"), ()),
    "C": ("contrasts", "levels"),
    "relevel": ("ref",),
}
"""The arguments that follow the column, for each function that declares a factor."""


def reorder(found: Grouping, options: dict[str, Any]) -> Grouping:
    """Puts `ref` first, or the levels in the order of `levels`."""
    if "ref" in options:
        rank = np.ones(len(found.levels))
        rank[level_position(found.levels, options["ref"])] = 0
    elif "levels" in options:
        rank = _places(found, pd.Index(options["levels"]).unique())
    else:
        return found
    order = np.argsort(rank, kind="stable")
    return Grouping(np.argsort(order).astype(np.int32)[found.codes], found.levels[order])


def relabel(state: State, found: Grouping, labels: Any, levels: Any = None) -> Grouping:
    """Gives each of `levels`, by default the fitted ones, its label. Levels with one label merge."""
    if not state:
        state["levels"] = levels_to_json(found.levels if levels is None else pd.Index(levels).unique())
    old = levels_from_json(state["levels"])
    return _named(_places(found, old)[found.codes], labels, len(old))


def _places(found: Grouping, levels: pd.Index) -> np.ndarray:
    places = positions(levels, found.levels)
    if (places < 0).any():
        raise ValueError(f"its levels leave out {listing(found.levels[places < 0].tolist())}")
    return places


def _named(codes: np.ndarray, labels: Any, count: int) -> Grouping:
    if not isinstance(labels, list) or len(labels) != count or any(label is None for label in labels):
        raise ValueError(f"labels must be a list of {count}, one for each level")
    merged, names = pd.Index(labels, tupleize_cols=False).factorize()
    return find_levels(pd.Series(pd.Categorical.from_codes(merged[codes], pd.Index(names))), "labels")


def interaction(parts: list[Grouping], /, sep: str = ".", drop: bool = True) -> Grouping:
    """The observed combinations, named and ordered as in R. Unused ones are dropped in any case."""
    flag(drop, "drop")
    if not parts or not isinstance(sep, str):
        raise TypeError("it takes one or more factors, and text as sep")
    joint = interact(parts[::-1], [str(j) for j in range(len(parts))])
    cells = joint.levels if len(parts) > 1 else zip(joint.levels)
    names = pd.Index([sep.join(map(spelling, cell[::-1])) for cell in cells])
    if names.has_duplicates:
        raise ValueError(f"two combinations are both called {names[names.duplicated()][0]!r}; change sep")
    return Grouping(joint.codes, names)


def cut(
    state: State, x: np.ndarray, /, breaks: Any, labels: Any = None, right: bool = True, **r_spellings: Any
) -> Grouping:
    """The intervals between breaks, or a number of equal ones over the fitted range, as in R."""
    closed = flag(r_spellings.pop("include.lowest", False), "include.lowest")
    if r_spellings:
        raise TypeError(f"there is no argument {next(iter(r_spellings))!r}")
    if isinstance(breaks, list):
        edges = np.sort(np.array(breaks, np.float64).ravel())
    else:
        if not state:
            state["range"] = [float(x.min()), float(x.max())]
        low, high = state["range"]
        edges = np.linspace(low, high, whole(breaks, "breaks", 2, MAX_KNOTS) + 1)
        edges[[0, -1]] += np.array([-1e-3, 1e-3]) * (high - low)
    if len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise ValueError("it needs three or more different breaks")
    codes = np.searchsorted(edges, x, "left" if flag(right, "right") else "right") - 1
    if closed:
        codes[x == edges[0]], codes[x == edges[-1]] = 0, len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(f"{x[outside][0]:g} is in no interval; widen the breaks or set include.lowest=TRUE")
    return _named(codes, _intervals(edges, right, closed) if labels is None else labels, len(edges) - 1)


def _intervals(edges: np.ndarray, right: bool, closed: bool) -> list[str]:
    spelt = ([f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges] for digits in range(3, 18))
    ends = next(texts for texts in spelt if len(set(texts)) == len(texts))
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if closed:
        names[0], names[-1] = "[" + names[0][1:], names[-1][:-1] + "]"
    return names
