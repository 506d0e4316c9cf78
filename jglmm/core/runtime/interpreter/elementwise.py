"""Rules for the primitives that work entry by entry."""

import functools
import operator
from typing import Any

import numpy as np

from jglmm.core.runtime.interpreter.graph import Function, Step
from jglmm.core.runtime.interpreter.rules import RULES, Site, rule

# Python's operators are several times quicker than NumPy's functions on scalars.
_CHEAP: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ["add", "sub", "mul", "neg", "abs", "xor"]},
    **{name: getattr(operator, name) for name in ["eq", "ne", "lt", "le", "gt", "ge"]},
    **{name: getattr(np, name) for name in ["sign", "floor", "ceil", "square", "sqrt", "nextafter"]},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_CIRCULAR = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
_DEAR: dict[str, Function] = {
    **{name: getattr(np, name) for name in ["exp", "exp2", "expm1", "log", "log2", "log1p", *_CIRCULAR]},
    **{f"a{name}": getattr(np, f"arc{name}") for name in [*_CIRCULAR, "tan2"]},
    "rem": np.fmod,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}
# SciPy's name, and the cost of an entry.
_SPECIAL = {
    "erf": ("erf", 15),
    "erfc": ("erfc", 15),
    "erf_inv": ("erfinv", 30),
    "bessel_i0e": ("i0e", 30),
    "bessel_i1e": ("i1e", 30),
    "lgamma": ("gammaln", 20),
    "digamma": ("digamma", 20),
    "polygamma": ("polygamma", 200),
    "igamma": ("gammainc", 200),
    "igammac": ("gammaincc", 200),
    "regularized_incomplete_beta": ("betainc", 400),
}


def _plain(function: Function, passes: float, site: Site) -> Step:
    return site.step(function, 0.5, passes)


def _special(name: str, passes: float, site: Site) -> Step:
    from scipy import special

    function, dtype = getattr(special, name), site.result.dtype
    return site.step(lambda *parts: np.asarray(function(*parts), dtype), 2 + passes / 30, passes)


RULES.update({name: functools.partial(_plain, function, 1) for name, function in _CHEAP.items()})
RULES.update({name: functools.partial(_plain, function, 6) for name, function in _DEAR.items()})
RULES.update({name: functools.partial(_special, *entry) for name, entry in _SPECIAL.items()})


@rule("div")
def _divide(site: Site) -> Step:
    if site.result.dtype.kind == "f":
        return site.step(operator.truediv, 0.5)
    # Integers round toward zero.
    return site.step(lambda a, b: (a - np.fmod(a, b)) // b, 3, 10)


def _in_total_order(function: Function, site: Site) -> Step:
    if site.inputs[0].dtype.kind not in "biu":
        raise NotImplementedError("NumPy orders neither NaNs nor signed zeros")
    return _plain(function, 1, site)


RULES.update({f"{name}_to": functools.partial(_in_total_order, _CHEAP[name]) for name in ["eq", "lt", "le"]})


@rule("integer_pow")
def _integer_power(site: Site, *, y: int) -> Step:
    def power(x: Any) -> Any:
        product = functools.reduce(operator.mul, [x] * abs(y)) if y else np.ones_like(x)
        return product if y >= 0 else 1 / product

    return site.step(power, abs(y), abs(y))


@rule("polynomial")
def _polynomial(site: Site, *, unroll: int = 0) -> Step:
    def horner(x: Any, *coefficients: Any) -> Any:
        return functools.reduce(lambda total, own: total * x + own, coefficients[::-1])

    return site.step(horner, len(site.inputs), 2 * len(site.inputs))


@rule("select_n")
def _select(site: Site) -> Step:
    if not site.inputs[0].shape:
        return Step(lambda which, *cases: cases[int(which)])
    if site.inputs[0].dtype == bool:
        return site.step(lambda which, if_false, if_true: np.where(which, if_true, if_false), 1, 2)
    return site.step(lambda which, *cases: np.choose(which, cases, mode="clip"), 3, 8)


@rule("convert_element_type")
def _convert(site: Site, *, new_dtype: Any) -> Step:
    if site.inputs[0].dtype.kind != "f" or new_dtype.kind not in "iu":
        return site.step(lambda x: x.astype(new_dtype))
    least, most = np.iinfo(new_dtype).min, np.iinfo(new_dtype).max

    def saturated(x: Any) -> Any:
        inside = np.where((x > least) & (x < most), x, 0).astype(new_dtype)
        return np.where(x >= most, most, np.where(x <= least, least, inside))

    return site.step(saturated, 8, 8)


@rule("bitcast_convert_type")
def _bitcast(site: Site, *, new_dtype: Any) -> Step:
    return site.step(lambda x: np.ravel(x).view(new_dtype).reshape(site.result.shape), 2)
