"""Reads a user's linear hypothesis. Text is parsed and never run."""

import ast
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.alignment import by_name
from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion


class Equations(NamedTuple):
    """rows @ β = target, over all coded columns."""

    rows: np.ndarray
    target: np.ndarray
    labels: pd.Index


def _unknown(name: Any, columns: Sequence[str]) -> InputError:
    return InputError(f"The model has no coefficient {name!r}.{suggestion(str(name), list(columns))}")


def _affine(node: ast.expr, size: int) -> np.ndarray:
    """An expression's weights on the coefficients, and last its constant."""
    match node:
        case ast.Name(id=name):
            return np.eye(1, size + 1, int(name[1:]))[0]
        case ast.Constant(value=int() | float() as number):
            return float(number) * np.eye(1, size + 1, size)[0]
        case ast.UnaryOp(op=ast.UAdd() | ast.USub()):
            return _affine(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp():
            left, right = _affine(node.left, size), _affine(node.right, size)
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else left[-1] * right
            if isinstance(node.op, ast.Div) and not right[:-1].any() and right[-1]:
                return left / right[-1]
    raise SyntaxError


def _from_text(text: str, columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Rows as `_affine` gives them, with a label each."""
    # Spaces within a name are optional, since the formula's own may have been respaced.
    spaced = (r"\s*".join(map(re.escape, name.split())) for name in sorted(columns, key=len, reverse=True))
    names, packed = "|".join(spaced) or "(?!)", {"".join(name.split()): name for name in columns}
    # The last alternative catches whatever else looks like a name.
    pattern = rf"(?<![\w.])(?:({names})(?![\w.\[:(])|`([^`]*)`|([^\W\d](?:[\w.:]|\[[^\]]*\])*))"

    def numbered(match: re.Match[str]) -> str:
        name = match[match.lastindex or 0]
        if name not in columns and (name := packed.get("".join(name.split()), name)) not in columns:
            raise _unknown(name, columns)
        return f"b{columns.index(name)}"

    rows, labels = [], []
    try:
        source = re.sub("=+", "==", re.sub(pattern, numbered, text))
        tree = ast.parse(" ".join(source.split()), mode="eval").body
        for part in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
            sides: list[ast.expr] = [part, ast.Constant(0)]
            if isinstance(part, ast.Compare) and all(isinstance(op, ast.Eq) for op in part.ops):
                sides = [part.left, *part.comparators]
            for left, right in itertools.pairwise(sides):
                rows.append(_affine(left, len(columns)) - _affine(right, len(columns)))
                label = f"{ast.unparse(left)} = {ast.unparse(right)}"
                labels.append(re.sub(r"b(\d+)", lambda match: columns[int(match[1])], label))
    except (SyntaxError, ValueError, RecursionError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Cannot read {text!r} as linear equations in the coefficients. Write them as 'a - 2 * b = 1', "
            "with commas between several."
        ) from None
    return np.reshape(rows, (len(rows), len(columns) + 1)), labels


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers only, in rows of one length.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} has a missing or infinite value. Use 0 for a coefficient left out.")
    return array


def _from_table(contrast: Any, columns: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    if isinstance(contrast, Mapping | pd.Series):
        contrast = [contrast]
    if isinstance(contrast, list | tuple) and all(isinstance(row, Mapping | pd.Series) for row in contrast):
        names = dict.fromkeys(name for row in contrast for name in dict(row))
        contrast = pd.DataFrame([[row.get(name, 0) for name in names] for row in contrast], columns=[*names])
    elif isinstance(contrast, list | tuple):
        contrast = [by_name(row, columns, "A row of the contrast") for row in contrast]
    if isinstance(contrast, pd.DataFrame):
        for name in contrast.columns:
            if name not in columns:
                raise _unknown(name, columns)
        if contrast.columns.has_duplicates:
            raise InputError("The contrast names a coefficient twice. Give each one column.")
        return _numbers(contrast.reindex(columns=[*columns], fill_value=0), "The contrast"), contrast.index
    rows = np.atleast_2d(_numbers(contrast, "The contrast"))
    if rows.shape[1:] != (len(columns),):
        raise InputError(
            f"The contrast has shape {np.shape(contrast)}, but each row needs a weight for each of the "
            f"{len(columns)} coefficients. A dict may leave some out."
        )
    return rows, pd.RangeIndex(len(rows))


def read_equations(contrast: Any, rhs: Any, columns: Sequence[str]) -> Equations:
    """`contrast` and `rhs` as `Fit.test` takes them."""
    texts = [contrast] if isinstance(contrast, str) else contrast
    if isinstance(texts, list | tuple | pd.Index) and len(texts) and all(isinstance(t, str) for t in texts):
        if rhs is not None:
            raise InputError("A hypothesis in text has its own right side, as in 'a - b = 1'. Leave rhs out.")
        parts, names = zip(*(_from_text(text, columns) for text in texts), strict=True)
        affine = _numbers(np.concatenate(parts), "The contrast")
        found = Equations(affine[:, :-1], -affine[:, -1], pd.Index([*itertools.chain(*names)]))
    else:
        rows, labels = _from_table(contrast, columns)
        target = _numbers(0.0 if rhs is None else by_name(rhs, labels.tolist(), "rhs"), "rhs")
        if target.shape not in ((), (len(rows),)):
            raise InputError(
                f"rhs must be one number, or one for each of the {len(rows)} rows of the contrast."
            )
        found = Equations(rows, np.broadcast_to(target, len(rows)), labels)
    if not len(found.rows) or not found.rows.any(axis=1).all():
        raise InputError("The contrast, or a row of it, involves no coefficient. Give each row a weight.")
    return found
