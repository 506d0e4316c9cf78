"""Which fixed terms need which, and the formula of a model that holds some of them."""

import itertools
from collections.abc import Collection, Iterable
from typing import Any

from jglmm.core.penalised.candidates import Term
from jglmm.errors import InputError
from jglmm.formula import Frame, terms
from jglmm.formula.table import suggestion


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


def _named(frame: Frame, unpenalised: Any) -> set[int]:
    several = isinstance(unpenalised, Iterable) and not isinstance(unpenalised, str)
    names = list(unpenalised) if several else [unpenalised]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"unpenalised must be a term's name or a list of them, not {unpenalised!r}.")
    known = {name: index for index, name in enumerate(frame.coding.term_columns)}
    positions = {frozenset(term): index for index, term in enumerate(frame.coding.term_factors.values())}
    found = set()
    for name in names:
        if name in known:
            found.add(known[name])
            continue
        try:
            parsed = terms.parse_formula(f"~ 0 + {name}")
            written = [] if parsed.random or parsed.offsets else [frozenset(term) for term in parsed.fixed]
        except InputError:
            written = []
        if not written or not all(term in positions for term in written):
            raise InputError(
                f"unpenalised names {name!r}, which is not a fixed term of the formula."
                f"{suggestion(name, list(known))}"
            )
        found.update(positions[term] for term in written)
    return found


def read_terms(frame: Frame, unpenalised: Any) -> list[Term]:
    """The fixed terms. The intercept is unpenalised, and so are the named terms and all that they need."""
    needs, free = _needs(frame), _named(frame, () if unpenalised is None else unpenalised)
    free.update(*(needs[index] for index in free))
    free.update(index for index, term in enumerate(frame.coding.term_factors.values()) if not term)
    columns = frame.coding.term_columns.values()
    return [Term(own, needs[index], index not in free) for index, own in enumerate(columns)]


def reduced_formula(text: str, kept: Collection[int]) -> str:
    """The formula with only the fixed terms at these positions."""
    formula = terms.parse_formula(text)
    assert formula.response is not None

    def product(term: terms.Term) -> str:
        return ":".join(formula.nodes[name].text for name in term)

    def total(chosen: Collection[terms.Term]) -> str:
        parts = [product(term) for term in chosen if term]
        return " + ".join((parts or ["1"]) if () in chosen else ["0", *parts])

    parts = [total([formula.fixed[index] for index in sorted(kept)])]
    parts += [f"offset({node.text})" for node in formula.offsets]
    for bar in formula.random:
        parts.append(f"({total(bar.terms)} {'||' if bar.independent else '|'} {product(bar.parts)})")
    return f"{formula.response.text} ~ {' + '.join(parts)}"
