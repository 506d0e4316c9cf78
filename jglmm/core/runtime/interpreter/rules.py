"""The table of rules. A rule takes the shapes and types around a primitive, and its parameters by name,
and returns the step that computes it. A parameter that the rule does not name stops the translation, so
a release of JAX that adds a meaning cannot be misread."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jglmm.core.runtime.interpreter.graph import CALL, ENTRY, Function, Step, entries

Rule = Callable[..., Step]
RULES: dict[str, Rule] = {}
# These choose a place, a layout or a shortcut, and never a value.
_HINTS = frozenset(
    {"sharding", "out_sharding", "precision", "accuracy", "weak_type", "unique_indices", "indices_are_sorted"}
)


class Site(NamedTuple):
    """The shapes and types of a primitive's inputs and outputs."""

    inputs: list[Any]
    outputs: list[Any]

    @property
    def result(self) -> Any:
        return self.outputs[0]

    def step(self, function: Function, calls: float = 1, passes: float = 1) -> Step:
        """A step that costs so many calls of NumPy, and so many passes over the largest array."""
        return Step(function, calls * CALL + passes * ENTRY * entries(*self.inputs, *self.outputs))


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for these primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def step_of(equation: Any) -> Step:
    """The step for an equation of a jaxpr."""
    site = Site([atom.aval for atom in equation.invars], [atom.aval for atom in equation.outvars])
    given = {
        name: value for name, value in equation.params.items() if value is not None and name not in _HINTS
    }
    return RULES[equation.primitive.name](site, **given)
