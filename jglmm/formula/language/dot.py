"""Writes out the `.` that stands for a table's other columns, so that no later table can change it."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.language.spellings import respell, visible
from jglmm.formula.language.structures import shielded
from jglmm.formula.language.syntax import MAX_LENGTH, check_text, names_in, quoted
from jglmm.formula.language.terms import MAX_TERMS, Formula, parse_formula
from jglmm.formula.tables.table import Table, listing

_ROW_NUMBERS = re.compile(r"Unnamed: \d+|__index_level_\d+__")


def read_formula(text: str, table: Table, env: Any = None, arguments: Iterable[Any] = ()) -> Formula:
    """The formula as it applies to a table. `arguments` are columns with another role, or their names."""
    check_text(text)
    env = env if isinstance(env, Mapping) else {}
    # A column called Q does not hide the function Q().
    text = respell(text, lambda word: word in env or (word != "Q" and table.has(word)))
    formula = parse_formula(shielded(text, env), lambda _: True)
    if not formula.dots:
        return formula
    reserved = table.sources(*arguments)
    sides = [*formula.nodes.values(), *formula.offsets, *([formula.response] if formula.response else [])]
    spelt = {table.find(name): name for name in [*reserved, *names_in(sides)]}
    formula = parse_formula(expand_dots(formula.text, [spelt.get(n, n) for n in table.names], reserved))
    unnamed = [n for n in formula.predictors(formula.random) if _ROW_NUMBERS.fullmatch(n) and n not in spelt]
    if unnamed:
        warn(
            f"'.' includes {listing(unnamed)}, which may be the row numbers of a file. Drop or rename it.",
            DataWarning,
        )
    return formula


def expand_dots(text: str, columns: Iterable[str], reserved: Iterable[str] = ()) -> str:
    """The formula with each `.` replaced by the sum of the columns that have no other role.

    The response, the grouping factors, the offsets and the `reserved` columns have one.
    """
    formula = parse_formula(text)
    text = formula.text
    if not formula.dots:
        return text
    roles = [formula.nodes[part] for bar in formula.random for part in bar.parts]
    roles += [*formula.offsets, *([formula.response] if formula.response else [])]
    taken = set(map(visible, [*reserved, *names_in(roles)]))
    others = [quoted(name) for name in columns if visible(name) not in taken]
    if not others:
        raise InputError("The data has no other column for '.' to stand for. Write 1 in its place.")
    total = " + ".join(others)
    if len(others) > MAX_TERMS or len(total) * len(formula.dots) > MAX_LENGTH:
        raise InputError(
            f"'.' stands for {len(others):,} columns, and so expands too far: the limits are {MAX_TERMS:,} "
            f"terms and {MAX_LENGTH:,} characters. Pass a table with fewer columns."
        )
    edits = [(span, total if added else f"({total})") for span, added in formula.dots]
    # In `. - g + (1 | g)` the subtraction has nothing left to do.
    for span, node in formula.subtractions:
        edits += [(span, "")] * taken.issuperset(map(visible, names_in([node])))
    pieces, done = [], 0
    for (start, end), replacement in sorted(edits):
        if start >= done:
            pieces += [text[done:start], replacement]
            done = end
    return "".join(pieces) + text[done:]
