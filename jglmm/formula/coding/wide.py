"""An `ar1` term of many times is coded as one effect of a factor of its own, with a level a group and time.

That factor is named like "ar1(time | g)". `shown_terms` leads back to the term that the user wrote.
"""

from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.structures import all_times, warn_of_spacing
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.terms import Bar, Formula
from jglmm.formula.tables.levels import Grouping, combinations, interact, positions
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.table import listing

# Up to this many times a dense block a group has the quicker first call, and more methods serve it.
# Later calls take it 2.5 times as long as a sparse precision at 6 times, and that grows.
MOST_NARROW = 7


def _time(bar: Bar) -> str | None:
    """The one predictor of an `ar1` term."""
    alone = bar.kind == "ar1" and len(bar.terms) == len(bar.terms[0]) == 1
    return bar.terms[0][0] if alone else None


def _name(bar: Bar) -> str:
    return f"ar1({_time(bar)} | {bar.factor})"


def grids(formula: Formula, scope: Scope, narrow: Container[str]) -> dict[str, Grouping]:
    """The factor of each wide term; those on the factors in `narrow` have none. One series is always wide."""
    found = {}
    for bar in formula.random:
        if (name := _time(bar)) is None or bar.factor in narrow or name in bar.parts:
            continue
        if not isinstance(times := scope.variable(formula.nodes[name]), Grouping) or len(times.levels) < 2:
            continue
        times = all_times(scope, formula.nodes[name], times)
        groups = interact([scope.labels(formula.nodes[part]) for part in bar.parts], bar.parts)
        count, length = len(groups.levels), len(times.levels)
        if length <= MOST_NARROW and count > 1:
            continue
        warn_of_spacing(times.levels, formula.spelt(bar), name)
        cure = "Number each group's times from its own start, or use coarser times."
        check_size(count * length, 100, f"The effects of {_name(bar)}, one a group and time,", cure)
        outer = groups.levels
        if not isinstance(outer, pd.MultiIndex) or len(bar.parts) == 1:
            outer = combinations([outer], [np.arange(count)])
        codes = [*(np.repeat(own, length) for own in outer.codes), np.tile(np.arange(length), count)]
        levels = combinations([*outer.levels, times.levels], codes, [*bar.parts, name])
        found[_name(bar)] = Grouping((groups.codes * length + times.codes).astype(np.int32), levels)
    return found


def widened(formula: Formula, factors: Collection[str]) -> Formula:
    """With the terms rewritten whose own factors are among these."""

    def rewritten(bar: Bar) -> Bar:
        if (time := _time(bar)) is None or _name(bar) not in factors:
            return bar
        return Bar(_name(bar), (*bar.parts, time), ((),), False, "ar1")

    return replace(formula, random=tuple(map(rewritten, formula.random)))


def is_wide(bar: Bar) -> bool:
    """Whether `widened` has rewritten it."""
    return bar.kind == "ar1" and bar.factor.startswith("ar1(") and bar.terms == ((),)


def check_times(levels: pd.Index, new: Grouping, name: str) -> None:
    """Refuse new rows at times that are not among those of a wide term's levels."""
    assert isinstance(levels, pd.MultiIndex)
    if (unknown := positions(times := levels.levels[-1], new.levels) < 0).any():
        raise InputError(
            f"{name} has levels that the fit never saw: {listing(new.levels[unknown].tolist())}. "
            f"Only groups may be new; use one of {listing(times.tolist(), 12)}."
        )


class Shown(NamedTuple):
    """A term as the user wrote it: its factor, that factor's levels, and its effects' names.

    key, place: the factor that holds it, and where it stands among that one's effects.
    time: the name of its times if it is wide.
    """

    factor: str
    levels: pd.Index
    columns: list[str]
    key: str
    place: slice
    time: str | None = None


def _unfolded(term: Any, levels: pd.MultiIndex) -> Shown:
    time, times = str(levels.names[-1]), levels.levels[-1]
    prefix, _, factor = term.factor.partition(f"ar1({time} | ")
    owner = term.columns[0].removesuffix("Intercept")
    columns = [f"{owner}{time}[{label}]" for label in times.to_numpy(object)]
    groups = levels[:: len(times)].droplevel(-1)
    groups = groups if isinstance(groups, pd.MultiIndex) else groups.rename(None)
    return Shown(prefix + factor[:-1], groups, columns, term.factor, slice(0, 1), time)


def shown_terms(terms: Iterable[Any], groups: Mapping[str, Grouping]) -> list[Shown]:
    """For the random terms of a frame."""
    shown, taken = [], dict.fromkeys(groups, 0)
    for term in terms:
        levels: Any = groups[term.factor].levels
        place = slice(start := taken[term.factor], start + len(term.columns))
        taken[term.factor] = place.stop
        if term.structure and term.structure.kind == "ar1" and len(term.columns) == 1:
            shown.append(_unfolded(term, levels))
        else:
            shown.append(Shown(term.factor, levels, list(term.columns), term.factor, place))
    for index, own in enumerate(shown):
        others = (set(term.columns) for term in shown if term.factor == own.factor and term.time is None)
        if own.time is not None and any(own.columns[0] in names for names in others):
            shown[index] = own._replace(columns=[f"ar1:{name}" for name in own.columns])
    return shown
