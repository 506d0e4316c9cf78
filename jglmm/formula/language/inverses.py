"""Undoes the functions that a formula applies to its response, from the outermost inward."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jglmm.errors import InputError
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import COMPARISONS, Node, names_in


class Step(NamedTuple):
    """A monotone inverse, and the range of the function that it undoes. It must take complex numbers."""

    undo: Callable[[np.ndarray], np.ndarray]
    low: float = -math.inf
    high: float = math.inf


def _expit(z: np.ndarray) -> np.ndarray:
    negative = z.real < 0
    small = np.exp(np.where(negative, z, -z))
    return np.where(negative, small, 1) / (1 + small)


_QUARTER = math.pi / 2
_STEPS = {
    ("log",): Step(np.exp),
    ("log2",): Step(lambda z: np.exp(z * math.log(2))),
    ("log10",): Step(lambda z: np.exp(z * math.log(10))),
    ("log1p",): Step(np.expm1),
    ("exp",): Step(np.log, 0),
    ("exp2",): Step(np.log2, 0),
    ("expm1",): Step(np.log1p, -1),
    ("logit", "qlogis"): Step(_expit),
    ("expit", "plogis"): Step(lambda z: np.log(z) - np.log1p(-z), 0, 1),
    ("asin", "arcsin"): Step(np.sin, -_QUARTER, _QUARTER),
    ("acos", "arccos"): Step(np.cos, 0, math.pi),
    ("atan", "arctan"): Step(np.tan, -_QUARTER, _QUARTER),
    ("asinh", "arcsinh"): Step(np.sinh),
    ("atanh", "arctanh"): Step(np.tanh),
    ("sinh",): Step(np.arcsinh),
    ("tanh",): Step(np.arctanh, -1, 1),
}
_FUNCTIONS = {name: step for names, step in _STEPS.items() for name in names}
_POWERS = {"sqrt": 1 / 2, "cbrt": 1 / 3, "square": 2.0}


@dataclasses.dataclass(frozen=True)
class Inverse:
    """The steps back from a response. `stuck` is the expression at which they end, if they end too soon."""

    steps: tuple[Step, ...] = ()
    stuck: str | None = None

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """A value beyond the range of a function counts as at its end."""
        with np.errstate(all="ignore"):
            for undo, low, high in self.steps:
                z = undo(np.clip(z, low, high))
        return z

    def slope(self, z: np.ndarray) -> np.ndarray:
        """The derivative, by an imaginary step that is exact to rounding; NaN beyond a function's range."""
        total = np.ones_like(z)
        with np.errstate(all="ignore"):
            for undo, low, high in self.steps:
                step = 1e-20 * np.where(z == 0, 1.0, np.abs(z)).clip(1e-200, 1)
                total = total * np.where((z < low) | (z > high), np.nan, undo(z + 1j * step).imag / step)
                z = undo(np.clip(z, low, high))
        return total


def _power(exponent: float, x: np.ndarray, factor: float = 1.0) -> Step | None:
    """Undoes factor * x ** exponent, on the side of zero where the values are. An odd power may have both."""
    if x.min() < 0 < x.max():
        odd = Step(lambda z: np.sign(z.real) * (np.sign(z.real) * z) ** (1 / exponent))
        return odd if exponent > 0 else None
    sign = 1.0 if x.min() >= 0 else -1.0
    unit = factor * (sign if exponent % 2 else 1)
    # Adding zero turns -0.0 into 0.0, so that a pole is met from the proper side.
    return Step(lambda z: sign * (z / unit + 0.0) ** (1 / exponent), *sorted([0, unit * math.inf]))


def _linear(slope: float, shift: float) -> Step:
    return Step(lambda z: (z - shift) / slope)


def _arithmetic(node: Node, place: int, values: list[np.ndarray]) -> Step | None:
    """For a chain of operations in which only the operand at `place` varies."""
    operators, x = node.value, values[place]
    numbers = np.array([value[0] for value in values])
    others = np.arange(len(values)) != place
    signs = np.array([1, *(-1 if operator in ("-", "/") else 1 for operator in operators)])
    if set(operators) <= {"+", "-"}:
        return _linear(signs[place], signs[others] @ numbers[others])
    if set(operators) <= {"*", "/"}:
        factor = np.prod(numbers[others] ** signs[others])
        return _linear(factor, 0.0) if signs[place] > 0 else _power(-1, x, factor)
    if operators[0] in ("^", "**"):
        return Step(lambda z: np.log(z) / np.log(numbers[0]), 0) if place else _power(numbers[1], x)
    return None


def _step(scope: Scope, node: Node, place: int, values: list[np.ndarray]) -> Step | None:
    """What would undo an expression, going by its name."""
    if node.kind == "chain":
        return _arithmetic(node, place, values)
    if node.kind != "call":
        return Step(np.negative)
    name = node.value.removeprefix("np.")
    if name in ("scale", "center") and node.text in scope.states:
        spread, centre = scope.states[node.text]["scale"], scope.states[node.text]["center"]
        return Step(lambda z: z * spread + centre)
    if name == "power" and len(values) == 2:
        return _arithmetic(dataclasses.replace(node, value=("^",)), place, values)
    if name == "log" and len(values) == 2:
        return Step(lambda z: np.exp(z * np.log(values[1 - place][0])))
    return _power(_POWERS[name], values[place]) if name in _POWERS else _FUNCTIONS.get(name)


def _odds(x: np.ndarray, z: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> Step | None:
    """Undoes a ratio z of two straight lines in x, such as x / (1 - x), on one side of its pole."""
    ends = [x.argmin(), x.argmax()]
    (a, b), (c, d) = (np.linalg.solve(np.c_[x[ends], np.ones(2)], line[ends]) for line in (top, bottom))
    if not c or z.min() <= a / c <= z.max():
        return None
    side = np.sign(z[0] - a / c)
    limits = sorted([a / c, side * math.inf])
    return Step(lambda z: (b * c - a * d) / c**2 * side / (side * (z - a / c) + 0.0) - d / c, *limits)


def _numbers(scope: Scope, node: Node) -> np.ndarray:
    """NaN for labels and options."""
    try:
        return scope.numbers(node)
    except InputError:
        return np.full(len(scope.index), np.nan)


def invert(scope: Scope, node: Node) -> Inverse:
    """The way back to a column, a comparison, or where columns meet: `log(y / n)` goes back to `y / n`.

    Each step is tried on the rows of the `scope`, since a name may be the user's and a square has two roots.
    """
    steps: list[Step] = []
    while node.children and not (node.kind == "chain" and node.value[0] in COMPARISONS):
        reads = [own for child in node.children if (own := {*names_in([child])} & {*scope.columns})]
        columns = sorted(set().union(*reads))
        z, values = _numbers(scope, node), [_numbers(scope, child) for child in node.children]
        varying = [place for place, value in enumerate(values) if np.ptp(value) > 0]
        if not varying or (len(reads) > 1 and len(columns) > 1):
            break
        inner = node.children[varying[0]] if len(varying) == 1 else Node("name", columns[0], columns[0])
        if ((x := _numbers(scope, inner)) != z).any():
            with np.errstate(all="ignore"):
                if len(varying) == 1:
                    step = _step(scope, node, varying[0], values)
                else:
                    step = _odds(x, z, *values) if node.value == ("/",) else None
            if step is None or not np.allclose(Inverse((step,))(z), x, rtol=1e-6, atol=1e-6 * np.ptp(x)):
                return Inverse(tuple(steps), node.text)
            steps.append(step)
        node = inner
    return Inverse(tuple(steps))
