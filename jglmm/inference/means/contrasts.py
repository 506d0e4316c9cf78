"""The coefficients and labels of a family of contrasts among some means."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jglmm.errors import InputError
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.table import as_numbers, listing

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


class Contrasts(NamedTuple):
    """A row of `matrix` for each. `labels` has one column, or for an interaction one for each factor."""

    matrix: sparse.csr_array
    labels: pd.DataFrame


class Levels(NamedTuple):
    """The levels of the means that are compared, and the user's `control` among them.

    sign: what stands between two in a label. width: the number of coefficients that a mean depends on.
    """

    table: pd.DataFrame
    control: Any
    sign: str
    width: int

    @property
    def names(self) -> list[str]:
        return [" ".join(map(str, cell)) for cell in self.table.itertuples(index=False)]

    @property
    def positions(self) -> dict[Any, int]:
        """A mean is known by its level, its tuple of levels, or its name."""
        cells = [cell if len(cell) > 1 else cell[0] for cell in self.table.itertuples(False, None)]
        return {key: place for keys in (self.names, cells) for place, key in enumerate(keys)}

    def find(self, labels: list[Any]) -> list[int]:
        positions = self.positions
        for label in labels:
            if not pd.api.types.is_hashable(label) or label not in positions:
                factors = " and ".join(self.table.columns)
                raise InputError(
                    f"The means of {factors} have no level {label!r}. They have {listing(self.names, 12)}."
                )
        return [positions[label] for label in labels]


def _labelled(matrix: Any, names: Any) -> Contrasts:
    return Contrasts(sparse.csr_array(matrix), pd.DataFrame({"contrast": list(names)}))


def _differences(levels: Levels, first: np.ndarray, second: np.ndarray) -> Contrasts:
    names, each = levels.names, sparse.eye_array(len(levels.table), format="csr")
    labels = [f"{names[i]} {levels.sign} {names[j]}" for i, j in zip(first, second, strict=True)]
    return _labelled(each[first] - each[second], labels)


def _pairwise(levels: Levels) -> Contrasts:
    size = len(levels.table)
    check_size(math.comb(size, 2), levels.width, "The comparisons", "Choose levels with at=.", 1)
    return _differences(levels, *np.triu_indices(size, 1))


def _against_control(levels: Levels) -> Contrasts:
    control, size = levels.control, len(levels.table)
    if isinstance(control, Mapping):
        control = [control.get(name, own.iloc[0]) for name, own in levels.table.items()]
    if isinstance(control, list | tuple):
        control = control[0] if len(control) == 1 else tuple(control)
    place = 0 if control is None else levels.find([control])[0]
    return _differences(levels, np.delete(np.arange(size), place), np.full(size - 1, place))


def _consecutive(levels: Levels) -> Contrasts:
    places = np.arange(len(levels.table))
    return _differences(levels, places[1:], places[:-1])


def _polynomial(levels: Levels) -> Contrasts:
    """Orthogonal, in the usual whole numbers; of length one if the levels are unevenly spaced numbers."""
    if levels.table.shape[1] > 1:
        raise InputError(
            "Polynomial contrasts follow the levels of one factor. Move the others to by=, or give a list "
            "with a kind of contrast for each factor."
        )
    size, numbers = len(levels.table), as_numbers(pd.Series(levels.table.iloc[:, 0].tolist()))
    scores = np.arange(size) if numbers is None else numbers.astype(float)
    gaps = np.diff(np.sort(scores))
    even = np.allclose(gaps, gaps[:1], rtol=1e-8, atol=0)
    x = np.array([Fraction(score) for score in (scores.argsort().argsort() if even else scores).tolist()])
    found, rows = [x**0], []
    for _ in _DEGREES[: size - 1]:
        raised = x * found[-1]
        found.append(raised - sum(lower * (raised @ lower / (lower @ lower)) for lower in found[-2:]))
        if even:
            whole = found[-1] * math.lcm(*(value.denominator for value in found[-1]))
            rows.append((whole / math.gcd(*map(int, whole))).astype(float))
        else:
            rows.append((row := found[-1].astype(float)) / np.linalg.norm(row))
    return _labelled(np.reshape(rows, (-1, size)), _DEGREES[: size - 1])


def _coefficients(levels: Levels, name: Any, given: Any) -> np.ndarray:
    """One of the user's contrasts: by level, with zero for those not named, or a number for each in order."""
    row = np.zeros(len(levels.table))
    if isinstance(given, Mapping | pd.Series):
        places, given = levels.find(list(given.keys())), [value for _, value in given.items()]
    else:
        places = list(range(len(row)))
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(set(places)),) or not np.isfinite(values).all() or not values.any():
        raise InputError(
            f"The contrast {name!r} needs a finite number for each of {listing(levels.names, 12)}, not all "
            f"zero, or a dict from levels to numbers. Write contrasts={{'name': coefficients}}."
        )
    row[places] = values
    return row


def _own(given: Mapping[Any, Any] | pd.DataFrame, levels: Levels) -> Contrasts:
    if isinstance(given, pd.DataFrame):
        known = levels.positions.keys()
        as_in_r = known >= {*given.index} and not known >= {*given.columns}
        pairs = list(given.items() if as_in_r else given.iterrows())
    else:
        pairs = list(given.items())
    if not pairs:
        raise InputError("contrasts is empty. Write contrasts={'name': coefficients}.")
    return _labelled(np.array([_coefficients(levels, *pair) for pair in pairs]), [name for name, _ in pairs])


# Each kind, with its default adjustment.
KINDS: dict[str, tuple[Callable[[Levels], Contrasts], str]] = {
    "pairwise": (_pairwise, "tukey"),
    "control": (_against_control, "dunnett"),
    "consecutive": (_consecutive, "dunnett"),
    "polynomial": (_polynomial, "none"),
}


def _of_kind(kind: Any, levels: Levels) -> Contrasts:
    return KINDS[kind][0](levels) if isinstance(kind, str) else _own(kind, levels)


def _interaction(kinds: list[Any], levels: Levels) -> Contrasts:
    """The products of one contrast of each factor."""
    table = levels.table
    if len(kinds) != table.shape[1]:
        raise InputError(
            f"A list of contrasts needs one kind for each of the factors {listing(list(table.columns))}, but "
            f"has {len(kinds)}."
        )
    margins = [table[[name]].drop_duplicates() for name in table.columns]
    if math.prod(map(len, margins)) != len(table):
        raise InputError("Interaction contrasts need crossed factors, and these are nested. Use by= instead.")
    parts = [_of_kind(kind, levels._replace(table=own)) for kind, own in zip(kinds, margins, strict=True)]
    count = math.prod(len(part.labels) for part in parts)
    check_size(count, levels.width, "The comparisons", "Choose levels with at=.", 1)
    matrix = functools.reduce(functools.partial(sparse.kron, format="csr"), (part.matrix for part in parts))
    labels = list(itertools.product(*(part.labels["contrast"] for part in parts)))
    return Contrasts(matrix, pd.DataFrame(labels, columns=table.columns))


class Comparison(NamedTuple):
    """What the user asks to compare: one kind of contrast, or with `crossed` one for each factor."""

    kinds: list[Any]
    crossed: bool
    control: Any

    @property
    def named(self) -> list[str]:
        return [kind for kind in self.kinds if isinstance(kind, str)]

    @property
    def default_adjustment(self) -> str:
        return KINDS[self.named[0]][1] if self.named and len(self.kinds) == 1 else "none"

    def among(self, table: pd.DataFrame, sign: str, width: int) -> Contrasts:
        """For one family of means, whose levels are the rows of `table`."""
        if isinstance(self.control, Mapping):
            kinds = self.kinds if self.crossed else self.kinds * table.shape[1]
            takers = [
                name for name, k in zip(table, kinds, strict=False) if isinstance(k, str) and k == "control"
            ]
            if unknown := [name for name in self.control if name not in takers]:
                raise InputError(
                    f"control names {listing(unknown)}, but only {listing(takers)} can have one."
                )
        levels = Levels(table, self.control, sign, width)
        return _interaction(self.kinds, levels) if self.crossed else _of_kind(self.kinds[0], levels)


def read_comparison(pairwise: Any, contrasts: Any, control: Any) -> Comparison | None:
    """The user's arguments, checked. None if the means themselves are wanted."""
    if not isinstance(pairwise, bool | np.bool_):
        raise InputError(f"pairwise must be True or False, not {pairwise!r}. Other kinds go in contrasts=.")
    if pairwise and contrasts is not None:
        raise InputError("Give pairwise=True or contrasts=, not both.")
    contrasts = "pairwise" if pairwise else contrasts
    kinds = list(contrasts) if isinstance(contrasts, list | tuple) else [contrasts] * (contrasts is not None)
    for kind in kinds or [contrasts] * (contrasts is not None):
        if not (kind in KINDS if isinstance(kind, str) else isinstance(kind, Mapping | pd.DataFrame)):
            raise InputError(
                f"Unknown contrasts {kind!r}. Choose one of: {', '.join(KINDS)}; or name your own, as in "
                "contrasts={'A vs rest': [1, -0.5, -0.5]}."
            )
    found = Comparison(kinds, isinstance(contrasts, list | tuple), control)
    if control is not None and "control" not in found.named:
        raise InputError("control applies to contrasts='control'. Add that, or leave it out.")
    if control is not None and found.named.count("control") > 1 and not isinstance(control, Mapping):
        raise InputError("Several factors have a control. Name each, as in control={'arm': 'placebo'}.")
    return found if kinds else None
