"""Writes out the `.` that stands for a table's other columns, so that no later table can change it."""

from collections.abc import Iterable

from jglmm.errors import InputError
from jglmm.formula.syntax import MAX_LENGTH, names_in, quoted
from jglmm.formula.terms import MAX_TERMS, parse_formula


def expand_dots(text: str, columns: Iterable[str], reserved: Iterable[str] = ()) -> str:
    """The formula with each `.` replaced by the sum of the columns that have no other role.

    The response, the grouping factors, the offsets and the `reserved` columns have one.
    """
    formula = parse_formula(text)
    if not formula.dots:
        return text
    roles = [formula.nodes[part] for bar in formula.random for part in bar.parts]
    roles += [*formula.offsets, *([formula.response] if formula.response else [])]
    taken = {*reserved, *names_in(roles)}
    columns = list(columns)
    others = [quoted(name) for name in columns if name not in taken]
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
    absent = taken.intersection(columns)
    edits += [(span, "") for span, node in formula.subtractions if absent.issuperset(names_in([node]))]
    pieces, done = [], 0
    for (start, end), replacement in sorted(edits):
        if start >= done:
            pieces += [text[done:start], replacement]
            done = end
    return "".join(pieces) + text[done:]
