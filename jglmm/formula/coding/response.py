"""Reads the response, and checks it against what the family admits."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jglmm.core.families.distribution import Support
from jglmm.errors import InputError
from jglmm.formula.coding.categories import read_categories
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import Node
from jglmm.formula.tables.labels import refuse_numbers_as_text, warn_of_labels
from jglmm.formula.tables.levels import Grouping, positions
from jglmm.formula.tables.table import first_row, listing

_PROPORTION_CURE = "Write cbind(successes, failures), or give a proportion with the trials as weights."
_TRUNCATED_CURE = (
    "A truncated family has no zeros. Add zero_inflation='~ 1' for a hurdle model, drop those rows, or use "
    "poisson or negbin."
)


class Response(NamedTuple):
    y: np.ndarray | None
    trials: np.ndarray | None
    weights: np.ndarray | None
    success: Any = None
    categories: pd.Index | None = None


def response_expressions(node: Node | None, support: Support, wanted: bool) -> tuple[Node, ...]:
    """What is evaluated of the left side: one expression, successes and failures, or nothing."""
    if node is None:
        if wanted:
            raise InputError("The formula has no response. Name it to the left of the '~'.")
        return ()
    if not node.calls("cbind"):
        return (node,) if wanted else ()
    if support != "binomial":
        formulas = [f"{each.text} ~ ..." for each in node.children]
        raise InputError(
            f"{node.text} gives successes and failures, so it needs a binomial family. For several "
            f"responses, give jglmm.fit a list of formulas: {formulas}."
        )
    if len(node.args) + len(node.keywords) != 2:
        raise InputError(f"{node.text} must have two arguments: cbind(successes, failures).")
    if node.args and node.keywords:
        raise InputError(f"Name both arguments of {node.text} or neither: cbind(successes, failures).")
    return node.args or tuple(value for _, value in node.keywords)


def read_counts(scope: Scope, nodes: tuple[Node, ...], fractions: bool) -> tuple[np.ndarray, np.ndarray]:
    """The successes and trials of `cbind(successes, failures)`."""
    successes, failures = nodes
    y = _counts(scope, scope.numbers(successes), f"The count of successes, {successes.text},", fractions)
    rest = scope.numbers(failures)
    name = f"The count of failures, {failures.text},"
    _require(scope, rest >= 0, rest, name, "Successes cannot exceed the trials.")
    return y, y + _counts(scope, rest, name, fractions)


def read_response(
    scope: Scope,
    nodes: tuple[Node, ...],
    support: Support,
    weights: np.ndarray | None,
    wanted: bool,
    labels: pd.Index | None = None,
    fractions: bool = False,
    zeros: bool | None = None,
) -> Response:
    """On new rows a response may be constant, and `labels` are the two that it had in the fit, if any.
    `zeros` says whether a zero is admitted, where that is not left to the support."""
    if len(nodes) == 2:
        y, trials = read_counts(scope, nodes, fractions)
        if wanted and scope.fitting:
            _require_both_outcomes(y, trials, f"The response cbind({nodes[0].text}, {nodes[1].text})")
        return Response(y if wanted else None, trials, weights)
    if not nodes:
        if support != "binomial":
            return Response(None, None, weights)
        return Response(None, np.ones(len(scope.index)) if weights is None else _trials(scope, weights), None)

    name = f"The response {nodes[0].text}"
    if support == "ordinal":
        scores, categories = read_categories(scope, nodes[0], name)
        return Response(scores, None, weights, categories=categories)
    y, success = (
        _values(scope, nodes[0], support, name)
        if scope.fitting
        else (_as_fitted(scope, nodes[0], labels), None)
    )
    if support == "binomial":
        return _binomial(scope, y, weights, name, fractions)._replace(success=success)
    if support == "count":
        y = _counts(scope, y, name, fractions)
        if zeros is False:
            _require(scope, y > 0, y, name, _TRUNCATED_CURE)
    elif support in ("positive", "unit"):
        _require_inside(scope, y, name, support == "unit", bool(zeros))
    if scope.fitting and y.min() == y.max():
        raise InputError(f"{name} is constant ({y[0]:g}) in the rows used, so there is nothing to explain.")
    return Response(y, None, weights, success)


def _require_inside(scope: Scope, y: np.ndarray, name: str, unit: bool, zeros: bool) -> None:
    inside = (y > 0) & (y < (1 if unit else np.inf))
    if zeros:
        cure = f"This model needs values from zero up{', and below 1' * unit}."
    else:
        cure = f"This family needs values {'strictly between 0 and 1' if unit else 'above zero'}"
        if (inside | (y == 0)).all():
            cure += f". For exact zeros, add zero_inflation='~ 1'{'' if unit else ' or use tweedie'}."
        else:
            cure += "." if unit else "; choose another."
    _require(scope, inside | ((y == 0) & zeros), y, name, cure)


def _values(scope: Scope, node: Node, support: Support, name: str) -> tuple[np.ndarray, Any]:
    value = scope.variable(node)
    if isinstance(value, np.ndarray):
        return value.astype(np.float64), True if value.dtype == bool else None
    if not isinstance(value, Grouping):
        raise InputError(f"{name} has several columns. Fit each response on its own.")
    levels = value.levels
    two_labels = support == "binomial" and len(levels) == 2
    if levels.dtype.kind in "OU" and scope.is_plain_column(node):
        cure = f", or write factor({node.text}) if these are labels" if two_labels else ""
        refuse_numbers_as_text(levels, name, cure)
    warn_of_labels(levels, name)
    if two_labels:
        return value.codes.astype(np.float64), levels.tolist()[1]
    if len(levels) == 1:
        raise InputError(f"{name} is constant ({listing(levels.tolist())}), so there is nothing to explain.")
    cure = "Recode it to two." if support == "binomial" else "Convert it to numbers."
    cure += " For ordered categories, use family='ordinal'."
    if len(levels) == 2:
        cure = "Use family='binomial', or convert it to numbers."
    raise InputError(f"{name} holds {len(levels):,} labels: {listing(levels.tolist())}. {cure}")


def _as_fitted(scope: Scope, node: Node, labels: pd.Index | None) -> np.ndarray:
    if labels is None or not isinstance(value := scope.variable(node), Grouping):
        return scope.numbers(node)
    found = positions(labels, value.levels)
    if (found < 0).any():
        unknown = listing(value.levels[found < 0].tolist())
        raise InputError(f"The response has the labels {unknown}. Use {listing(labels.tolist())}.")
    return found[value.codes].astype(float)


def _binomial(
    scope: Scope, share: np.ndarray, weights: np.ndarray | None, name: str, fractions: bool
) -> Response:
    binary = (share == 0) | (share == 1)
    if not binary.all():
        cure = f"It must be in [0, 1]. {_PROPORTION_CURE} If it codes two outcomes, put it in factor()."
        _require(scope, (share >= 0) & (share <= 1), share, name, cure)
    single = fractions or binary.all()
    if weights is None and not single:
        cure = f"A proportion needs its trials. {_PROPORTION_CURE} Without trials, use quasibinomial or beta."
        _require(scope, binary, share, name, cure)
    if weights is None or (scope.fitting and single and not _is_whole(weights).all()):
        # Fractional weights on single outcomes are case weights: the likelihood has the same kernel.
        y, trials = share, np.ones(len(share))
    elif fractions:
        y, trials, weights = share * np.rint(weights), np.rint(weights), None
    else:
        trials, weights = _trials(scope, weights), None
        y = np.rint(share * trials)
        near = np.abs(share * trials - y) <= 1.001e-3 + 2e-7 * trials
        _require(scope, near, share * trials, f"{name} times its trials", "Successes must be whole numbers.")
    if scope.fitting:
        _require_both_outcomes(y, trials, name)
    return Response(y, trials, weights)


def _trials(scope: Scope, weights: np.ndarray) -> np.ndarray:
    cure = "With a binomial family, weights are numbers of trials and must be whole."
    _require(scope, _is_whole(weights), weights, "The weight", cure)
    return np.rint(weights)


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.rint(values)) <= 1e-8


def _counts(scope: Scope, values: np.ndarray, name: str, fractions: bool) -> np.ndarray:
    if fractions:
        _require(scope, values >= -1e-8, values, name, "This family needs values from zero up.")
        return np.maximum(values, 0)
    cure = "Counts must be whole numbers from zero up; for a rate, use the count and an offset."
    cure += " A quasi family takes fractions." * bool(values.min() >= 0)
    _require(scope, (values >= 0) & _is_whole(values), values, name, cure)
    return np.rint(values)


def _require_both_outcomes(y: np.ndarray, trials: np.ndarray, name: str) -> None:
    if not y.any() or np.array_equal(y, trials):
        outcome = "successes" if y.any() else "failures"
        raise InputError(f"{name} is constant (only {outcome}), so there is nothing to explain.")
    if not _is_whole(y).all() and np.ptp(y / trials) < 1e-15:
        raise InputError(f"{name} is constant ({y[0] / trials[0]:g}), so there is nothing to explain.")


def _require(scope: Scope, holds: np.ndarray, values: np.ndarray, name: str, cure: str) -> None:
    if not holds.all():
        raise InputError(
            f"{name} is {values[np.argmin(holds)]:.10g} in {first_row(scope.index, ~holds)}. {cure}"
        )
