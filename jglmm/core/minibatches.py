"""Fixed capacities, by which designs with other rows and groups have one shape."""

import dataclasses
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.arrangement import RandomFactor, Structure, build_structure
from jglmm.core.inputs import is_traced
from jglmm.core.solvers import Capacity, Grouping
from jglmm.core.solvers.planning.costs import MOST_ENTRIES
from jglmm.core.solvers.planning.ordering import parent_of
from jglmm.errors import InputError


def _room(given: Any, needed: int, option: str, things: str) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Integral):
        raise InputError(
            f"{option} must give the most {things} that a design may have, as a whole number, not {given!r}. "
            "A fixed capacity needs both max_rows and max_levels."
        )
    if needed > int(given):
        raise InputError(
            f"There are {needed:,} {things}, but {option} leaves room for {given:,}. Raise it, or take fewer."
        )
    return int(given)


def _chain(factors: Sequence[RandomFactor], nested: Any) -> tuple[int, ...]:
    names = [factor.name for factor in factors]
    listed = isinstance(nested, list | tuple) and all(name in names for name in nested)
    if not listed or not 1 < len(nested) == len(set(nested)):
        raise InputError(f"nested must list two or more of {names}, the innermost first, not {nested!r}.")
    chain = tuple(map(names.index, nested))
    for inner, outer in itertools.pairwise(factors[index] for index in chain):
        if parent_of(*(Grouping(factor.codes, factor.levels, 1) for factor in (inner, outer))) is None:
            raise InputError(
                f"A level of {inner.name!r} occurs in several of {outer.name!r}, so it is not nested. List "
                "the innermost factor first and give each of its groups its own label, or leave nested out."
            )
    return chain


def structure_within(
    factors: Sequence[RandomFactor], rows: int, max_rows: Any, max_levels: Any, nested: Any
) -> Structure:
    """A structure whose padding rows and levels are the user's to see, so that nothing static depends on
    the data. Nesting is declared, since crossed factors may look nested in a few rows."""
    names = [factor.name for factor in factors]
    most = max_levels if isinstance(max_levels, Mapping) else dict.fromkeys(names, max_levels)
    if unknown := set(most) - set(names):
        raise InputError(f"max_levels names {unknown.pop()!r}, which is not among the groups {names}.")
    capacity = Capacity(
        _room(max_rows, rows, "max_rows", "rows"),
        tuple(_room(most.get(f.name), f.levels, "max_levels", f"levels of {f.name!r}") for f in factors),
        None if nested is None else _chain(factors, nested),
    )
    widths = [sum(term.shape[1] for term in factor.terms) for factor in factors]
    sizes = [width * levels for width, levels in zip(widths, capacity.levels, strict=True)]
    chained = max(sizes, default=0) if capacity.chain is None else sum(sizes[at] for at in capacity.chain)
    if (sum(sizes) - chained) * max(chained, sum(sizes) - chained) > MOST_ENTRIES:
        raise InputError(
            "With a fixed capacity, crossed factors are solved by dense matrices, and these would be too "
            "large. Lower max_levels, or name the factors that are nested."
        )
    structure = build_structure(factors, rows, capacity=capacity)
    roomy = zip(structure.factors, capacity.levels, strict=True)
    return dataclasses.replace(
        structure, rows=capacity.rows, factors=tuple(factor._replace(levels=room) for factor, room in roomy)
    )


def pad(values: Any, rows: int) -> Any:
    """Copies of the first row follow the others. Only a traced array leaves the host."""
    array = values if is_traced(values) else np.asarray(values)
    return array[np.arange(rows) * (np.arange(rows) < len(array))]


def mend_padding(values: Any, real: Any, weightless: bool = False) -> Any:
    """Whatever the padding rows hold, they become a valid observation that no derivative reaches."""
    real = (real > 0).reshape(-1, *[1] * (values.ndim - 1))
    if isinstance(values, Array) or isinstance(real, Array):
        return jnp.where(real, values, 0.0 if weightless else lax.stop_gradient(values[0]))
    return np.where(real, values, 0.0 if weightless else values[0])
