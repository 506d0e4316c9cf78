"""Which fixed terms need which, and the formula of a model that holds some of them."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from jglmm.core.selection.candidates import Term
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.formula.language import terms
from jglmm.formula.tables.table import suggestion
from jglmm.specification.model import Model


def _needs(frame: Frame) -> list[tuple[int, ...]]:
    """A term needs the intercept and the terms that it contains. It also needs one that holds a margin
    of its factors, as `f:x` does for `g:x`, since without that term it would be coded otherwise."""
    fixed = terms.parse_formula(frame.coding.formula).fixed
    spanning = set()
    if () not in fixed or len(fixed[-1]) > 1:
        predictors = frame.coding.fixed_predictors(frame.source_columns)[0]
        spanning = {name for name, predictor in predictors.items() if predictor.spans_intercept}
    holders: dict[frozenset[str], int] = {}
    positions = {frozenset(term): index for index, term in enumerate(fixed)}
    needs: list[tuple[int, ...]] = []
    for index, term in enumerate(fixed):
        parts = [frozenset(p) for size in range(len(term) + 1) for p in itertools.combinations(term, size)]
        direct = {positions[part] for part in parts if part in positions}
        direct |= {holders.setdefault(part, index) for part in parts if spanning >= set(term) - part}
        direct.discard(index)
        needs.append(tuple(sorted(direct.union(*(needs[other] for other in direct)))))
    return needs


def _positions(frame: Frame, name: str) -> list[int]:
    """Where the terms that a name or a piece of formula stands for are; none unless all are there."""
    if name in (known := list(frame.coding.term_columns)):
        return [known.index(name)]
    try:
        parsed = terms.parse_formula(f"~ 0 + {name}")
    except InputError:
        return []
    positions = {frozenset(term): index for index, term in enumerate(frame.coding.term_factors.values())}
    written = [] if parsed.random or parsed.offsets else [frozenset(term) for term in parsed.fixed]
    return [positions[term] for term in written] if positions.keys() >= set(written) else []


def term_starts(model: Model) -> list[int]:
    """Where each response's terms begin among those of all, and then their number."""
    return [0, *itertools.accumulate(len(part.frame.coding.term_columns) for part in model.parts)]


def _named(model: Model, unpenalised: Any) -> set[int]:
    """A name without a response applies to each response that has the term."""
    several = isinstance(unpenalised, Iterable) and not isinstance(unpenalised, str | Mapping)
    names = list(unpenalised) if several else [unpenalised]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"unpenalised must be a term's name or a list of them, not {unpenalised!r}.")
    known, found = list(model.frame.coding.term_columns), set()
    for name in names:
        parts = zip(model.parts, term_starts(model), strict=False)
        own = (
            [known.index(name)]
            if name in known
            else [at + j for p, at in parts for j in _positions(p.frame, name)]
        )
        if not own:
            raise InputError(
                f"unpenalised names {name!r}, which is not a fixed term of the formula."
                f"{suggestion(name, known)}"
            )
        found.update(own)
    return found


def read_terms(model: Model, unpenalised: Any) -> list[Term]:
    """The fixed terms. Intercepts are unpenalised, and so are the named terms and all that they need."""
    needs, responses, free = [], [], _named(model, () if unpenalised is None else unpenalised)
    for response, (part, start) in enumerate(zip(model.parts, term_starts(model), strict=False)):
        own = _needs(part.frame)
        needs += [tuple(start + index for index in each) for each in own]
        responses += [response] * len(own)
        free.update([start] * (() in part.frame.coding.term_factors.values()))
    free.update(*(needs[index] for index in free))
    columns = model.frame.coding.term_columns.values()
    return [Term(own, needs[j], j not in free, responses[j]) for j, own in enumerate(columns)]


def reduced_formula(text: str, kept: Collection[int]) -> str:
    """The formula with only the fixed terms at these positions."""
    formula = terms.parse_formula(text)
    assert formula.response is not None
    parts = [formula.spelt_sum([formula.fixed[index] for index in sorted(kept)])]
    parts += [f"offset({node.text})" for node in formula.offsets]
    parts += map(formula.spelt, formula.random)
    return f"{formula.response.text} ~ {' + '.join(parts)}"
