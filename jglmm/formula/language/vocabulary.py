"""The allow-list: which functions a formula may call, and what each of its names stands for."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jglmm.alignment import is_numbered, labels_of
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.coding.contrasts import CONTRASTS, Contrast, make_contrast
from jglmm.formula.language import factors, transforms
from jglmm.formula.language.syntax import BARS, Node
from jglmm.formula.tables.table import suggestion

MAX_RANGE = 1000

_NUMPY_NAMES = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "abs", "sign"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh"),
    *("floor", "ceil", "trunc", "power", "minimum", "maximum"),
)
_R_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh", "atanh": "arctanh"}
_R_NAMES |= {"ceiling": "ceil", "pmin": "minimum", "pmax": "maximum", "as.integer": "trunc"}


def _ufunc(name: str) -> Callable[..., Any]:
    """Without its further arguments, of which the first would be an array to overwrite."""
    function = getattr(np, name)
    return (lambda x: function(x)) if function.nin == 1 else (lambda x, y: function(x, y))


def _round(x: np.ndarray, digits: Any = 0) -> np.ndarray:
    if np.ndim(digits) or not abs(digits) <= 308:
        raise ValueError("digits must be one number from -308 to 308")
    return np.round(x, int(digits))


_OTHERS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("round", "np.round"): _round,
    ("clip", "np.clip"): lambda x, low, high: np.clip(x, low, high),
    ("logit", "qlogis"): lambda x: np.log(x) - np.log1p(-x),
    ("expit", "plogis"): lambda x: 1 / (1 + np.exp(-x)),
    ("log",): lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    ("as.numeric", "as.double"): lambda x: x,
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{prefix + name: _ufunc(name) for name in _NUMPY_NAMES for prefix in ("", "np.")},
    **{alias: _ufunc(name) for alias, name in _R_NAMES.items()},
    **{name: function for names, function in _OTHERS.items() for name in names},
}
TRANSFORMS = {**transforms.TRANSFORMS, "cut": factors.cut}
FACTORS = tuple(factors.OPTIONS)
CHOICES = ("ifelse", "np.where")
_BUILT_IN = ("I", "interaction", *FACTORS, *TRANSFORMS, *CHOICES, *ELEMENTWISE)
_CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "np.e": math.e}
_OPTION_WORDS = {"T": True, "F": False, "None": None, "NULL": None, "Inf": math.inf, "np.inf": math.inf}
BAR_CURE = (
    "A random term stands in parentheses of its own: (x | g) for correlated effects, and (x || g) for "
    "independent ones. The covariance structures are us, diag, cs, ar1, toep, rr and spatial."
)
_ELSEWHERE = {
    ("s", "te", "ti", "t2", "gp", "lo", "pb", "cr", "cc", "rcs", "pspline", "nsk", "mSpline"): (
        "For a smooth term, use ns(x, df=4) or bs(x, df=4)."
    ),
    ("Error", "frailty", "random", "re"): "Write the grouping factor as the random term (1 | g).",
    ("cluster",): "Write the random term (1 | g), or call fit.robust_vcov('g') after the fit.",
    ("dummy",): "Write dummy(f, 'a') as I(f == 'a').",
    ("trials",): "Write y | trials(n) as cbind(y, n - y).",
    ("weights", "se"): "Give weights=. Known standard errors take dispersion=1, and 1 / se^2 as weights.",
    ("us", "diag", "cs", "ar1", "toep", "rr"): (
        "A covariance structure holds a random term and is added to the fixed terms, as in "
        "y ~ x + ar1(0 + time | g). Residuals in a series take correlation='ar1(time | g)' or 'cs(g)'."
    ),
    ("spatial", "ou", "gau", "mat", "Matern"): (
        "A spatial term is added to the fixed terms, as in y ~ x + spatial(east, north, kernel='matern32')."
    ),
    ("homdiag",): "Write homdiag(0 + f | g) as (1 | g:f).",
    ("homcs",): "With a positive correlation, homcs(0 + f | g) is (1 | g) + (1 | g:f).",
    ("propto",): "Write (1 | g), and give the matrix as covariance={'g': matrix}.",
    ("is.na", "np.isnan"): "Rows with a missing value are dropped first, so compute a column beforehand.",
    ("offset",): "An offset is added to the fixed terms.",
    ("cbind",): "cbind(successes, failures) must be the whole left side.",
    ("mvbind",): "For several responses, give jglmm.fit a list of formulas.",
    ("standardize", "zscore"): "Write scale(x).",
    ("ln",): "Write log(x).",
    ("Surv",): "There are no models for censored times.",
}
_ADVICE = {name: f" {advice}" for names, advice in _ELSEWHERE.items() for name in names}


@dataclass(frozen=True)
class Vocabulary:
    """What a formula takes from `env`: the user's functions, and constants as plain JSON."""

    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)

    def option(self, node: Node) -> Any:
        """The value of an argument that is not data, such as a degree or a list of knots."""
        if node.kind == "literal":
            return node.value
        if node.kind == "name" and node.value in (known := _OPTION_WORDS | self.constants):
            return known[node.value]
        if node.kind == "parentheses" or (node.kind == "list" and _is_one_range(node)):
            return self.option(node.args[0])
        if node.kind == "list" and not node.keywords and not any(map(_is_range, node.args)):
            return [self.option(item) for item in node.args]
        if _is_range(node):
            first, last = map(self.option, node.args)
            if type(first) is type(last) is int and abs(last - first) < MAX_RANGE:
                return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
            raise InputError(f"The range {node.text} must span at most {MAX_RANGE:,} whole numbers.")
        if (
            node.kind == "prefix"
            and node.value == "-"
            and type(n := self.option(node.args[0])) in (int, float)
        ):
            return -n
        raise InputError(f"'{node.text}' must be a constant here: a number, text, a list, or a name in env.")

    def columns(self, nodes: Iterable[Node], function_names: Iterable[str]) -> list[str]:
        """The columns that fitted expressions read. The user's functions are needed by name only."""
        env = self.constants | dict.fromkeys(function_names, id)
        return resolve(nodes, _CONSTANTS.keys() - self.constants.keys(), env)[0]

    def contrast(self, node: Node) -> Contrast | None:
        """The contrast that a predictor asks for, as in `C(x, contr.sum)`."""
        if not node.calls("C") or "C" in self.functions:
            return None
        named = dict(node.keywords)
        choice = node.args[1] if len(node.args) > 1 else named.get("contrasts", named.get("contr"))
        if choice is None:
            return None
        if choice.kind in ("name", "call", "literal") and choice.value in CONTRASTS:
            options = {key: self.option(value) for key, value in choice.keywords}
            return make_contrast(CONTRASTS[choice.value], *map(self.option, choice.args), **options)
        if choice.kind == "list" or choice.text in self.constants:
            return make_contrast("custom", self.option(choice))
        if choice.kind == "name" and f"contr.{choice.value}" in CONTRASTS:
            return make_contrast(choice.value)
        raise InputError(f"'{choice.text}' is not a contrast.{suggestion(choice.text, list(CONTRASTS))}")


def _is_range(node: Node) -> bool:
    return node.kind == "chain" and node.value == (":",)


def _is_one_range(node: Node) -> bool:
    return len(node.args) == 1 and not node.keywords and _is_range(node.args[0])


def _advice(call: Node) -> str:
    """What to write in place of a function that is not allowed."""
    if call.value in _ADVICE:
        return _ADVICE[call.value]
    if any(each.kind == "chain" and each.value[0] in BARS for each in call.args):
        return f" {BAR_CURE}"
    return suggestion(call.value, list(_BUILT_IN))


def resolve(
    nodes: Iterable[Node], columns: Collection[str], env: Mapping[str, Any] | None
) -> tuple[list[str], Vocabulary]:
    """Checks expressions against the allow-list, evaluating nothing; gives the columns they read.

    A name is a column if the table has it, else a constant in `env`; else it is listed as a column, so
    that reading it reports the nearest name.
    """
    if env is not None and not isinstance(env, Mapping):
        raise InputError(f"env must be a dict of functions and constants, not {type(env).__name__}.")
    known: dict[str, Any] = {**_CONSTANTS, **(env or {})}
    read: dict[str, None] = {}
    vocabulary = Vocabulary()

    def visit(node: Node, is_data: bool) -> None:
        data_arguments = len(node.children)
        if node.kind == "name":
            is_column = is_data and node.value in columns
            if not is_column and node.value in known and not callable(known[node.value]):
                vocabulary.constants[node.value] = _constant(node.value, known[node.value])
            elif is_data:
                read[node.value] = None
        elif node.kind == "call" and callable(known.get(node.value)):
            vocabulary.functions[node.value] = known[node.value]
        elif node.kind == "call":
            if node.value not in _BUILT_IN and (is_data or node.value not in CONTRASTS):
                advice = _advice(node)
                raise InputError(
                    f"The formula calls {node.value}(), which is not allowed there.{advice} Pass a function "
                    f"of your own as env={{{node.value!r}: function}}."
                )
            _warn_of_labels(node, known)
            if node.value in TRANSFORMS or node.value in FACTORS:
                data_arguments = 1
            elif node.value == "interaction":
                data_arguments = len(node.args)
        for position, child in enumerate(node.children):
            visit(child, is_data and position < data_arguments)

    for node in nodes:
        visit(node, True)
    return list(read), vocabulary


def _warn_of_labels(call: Node, known: Mapping[str, Any]) -> None:
    """A constant is kept as a plain list, which matters where it has an entry for each level."""
    by_level = [value for key, value in call.keywords if key in ("labels", "contrasts", "contr")]
    first = {"contr.custom": 0, "C": 1, "factor": 2}.get(call.value, len(call.args))
    for node in [*by_level, *call.args[first : first + 1]]:
        labels = labels_of(known.get(node.value)) if node.kind == "name" else None
        if labels is not None and labels_of(known[node.value], 1) is None and not is_numbered(labels):
            warn(
                f"env[{node.value!r}] is taken in the order of the levels, and its index is not read. Pass a "
                "list in that order.",
                DataWarning,
            )


def _constant(name: str, value: Any) -> Any:
    if labels_of(value, 1) is not None:
        raise InputError(
            f"env[{name!r}] is a frame, whose labels would not be read. Pass an array; a contrast has a row "
            "for each level, in their order."
        )
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_constant(name, item) for item in value]
    if isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise InputError(f"env[{name!r}] must be a function, a finite number, text or a list of them.")
