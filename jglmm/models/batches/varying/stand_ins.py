"""The model of a batch whose columns vary. It is coded once, on values that stand for any replicate's."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jglmm.errors import InputError
from jglmm.formula.language.syntax import names_in
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.table import Table, suggestion
from jglmm.models.batches.many_responses import frames_of
from jglmm.models.batches.varying.arrays import ByReplicate
from jglmm.models.batches.varying.terms import VaryingTerms, calls
from jglmm.specification.correlations.registry import parse_correlation
from jglmm.specification.correlations.responses import is_across_responses
from jglmm.specification.model import Model

# So many distinct values of a column are kept, and so many may be the levels of a factor.
_MOST_VALUES, _MOST_LEVELS = 1000, 100
_DRAWS, _REAL = 4, 8
_TABLES = "Give fit_many a list of tables, one for each replicate."


def check_uses(formulas: list[str], correlation: Any, names: Mapping[str, Any]) -> None:
    """Refuse a varying column where the replicates must agree."""

    def refuse(used: Any, role: str, cure: str) -> None:
        for name in (name for name in used if name in names):
            raise InputError(f"columns[{name!r}] varies between replicates, so it cannot {role}. {cure}")

    for formula in map(parse_formula, formulas):
        cure = "Pass the outcomes as responses=; binomial ones as shares, with their trials as weights=."
        refuse(names_in([formula.response] if formula.response else []), "be on the left side", cure)
        groups = [formula.nodes[part] for bar in formula.random for part in bar.parts]
        refuse(names_in(groups), "be a grouping factor", _TABLES)
        cut = [call for node in formula.nodes.values() for call in calls(node) if call.value == "cut"]
        refuse(names_in(cut), "be cut in the formula", "Pass the numbers of its intervals, and use factor().")
    if correlation is not None and not is_across_responses(correlation):
        time, series = parse_correlation(correlation)
        refuse([time, *series], "define the series of correlation=", _TABLES)


def _distinct(array: ByReplicate, sample: bool) -> np.ndarray:
    """The finite values, thinned evenly if they are many. There are at least two."""
    found = np.zeros(0)
    for _, values in array.blocks(sample):
        found = np.union1d(found, values[np.isfinite(values)])
        found = found[np.linspace(0, len(found) - 1, min(len(found), _MOST_VALUES)).round().astype(int)]
    if len(found) > 1:
        return found
    return _distinct(array, False) if sample else np.union1d(found, [1.0, 2.0])


def _varying_terms(model: Model, names: Mapping[str, Any]) -> list[VaryingTerms]:
    return [VaryingTerms(frame, names) for part in model.parts for frame in frames_of(part)]


def _aliased(terms: list[VaryingTerms]) -> int:
    return sum(int(own.frame.aliased[own.x_columns].sum()) for own in terms)


def model_on_stand_ins(build: Callable[[Any], Model], data: Any, columns: Mapping[str, ByReplicate]) -> Model:
    """`build` for the table with the columns filled in, so that no column is aliased by their accident."""
    table, generator = Table(data), np.random.default_rng(0)
    rows = len(table.index)

    def drawn(pools: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        shuffled = generator.permutation
        return {name: shuffled(np.resize(shuffled(pool), rows)) for name, pool in pools.items()}

    def admissible(pools: Mapping[str, np.ndarray]) -> Iterator[dict[str, np.ndarray]]:
        """One replicate's value outside the domain of a function must not stop the others."""
        yield drawn(pools)
        yield drawn({name: pool[pool > 0] if pool[-1] > 0 else pool for name, pool in pools.items()})
        count = len(next(iter(columns.values())).labels)
        for position in np.unique(np.linspace(0, count - 1, _REAL).astype(int))[::-1]:
            own = {name: array.read(np.array([position]))[0] for name, array in columns.items()}
            if (
                finite := np.isfinite([np.resize(values, rows) for values in own.values()]).all(axis=0)
            ).any():
                yield {name: np.resize(np.resize(values, rows)[finite], rows) for name, values in own.items()}

    def first_of(candidates: Iterator[dict[str, np.ndarray]]) -> Model:
        for values in candidates:
            try:
                return build(table.with_columns(values))
            except InputError as error:
                last = error
        raise last

    model = first_of(admissible({name: _distinct(array, True) for name, array in columns.items()}))
    terms = _varying_terms(model, columns)
    read = [name for part in model.parts for name in part.frame.source_columns]
    for name in columns.keys() - {name for own in terms for name in own.names}:
        others = suggestion(name, [other for other in read if other not in columns])
        raise InputError(f"No term of the model reads columns[{name!r}]. Add it, or leave it out.{others}")
    if len(model.parts) > 1 and any(own.names and own.frame.response_name is None for own in terms):
        raise InputError(
            "With several responses a dispersion formula cannot read a column that varies. Fit the responses "
            "one at a time."
        )
    factors = {name: own.frame.coding.sources[name] for own in terms for name in own.categorical}
    if not factors and not _aliased(terms):
        return model
    # A rare value may make a level, or keep a column from being aliased.
    pools = {name: _distinct(array, False) for name, array in columns.items()}
    for factor, sources in factors.items():
        most = max(len(own.frame.coding.levels.get(factor, ())) for own in terms)
        if most > min(_MOST_LEVELS, rows // 2) and any(name in columns for name in sources):
            raise InputError(
                f"{factor} has too many levels over all replicates to be coded once. Use it as a number."
            )
    best, fewest = model, np.inf if factors else _aliased(terms)
    for draw in range(_DRAWS):
        between = {name: generator.uniform(pool[0], pool[-1], rows) for name, pool in pools.items()}
        try:
            model = build(table.with_columns(between if draw % 2 and not factors else drawn(pools)))
        except InputError:
            continue
        if (count := _aliased(_varying_terms(model, columns))) < fewest:
            best, fewest = model, count
        if not fewest:
            break
    return best
