"""Reads the right side of a nonlinear model, which is arithmetic and not a sum of terms."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from jglmm.core.families.expression import ARITY, Expression, Tree
from jglmm.errors import InputError
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.syntax import BARS, COMPARISONS, Node, names_in
from jglmm.formula.language.vocabulary import Vocabulary, resolve
from jglmm.formula.tables.table import listing, suggestion

MAX_OPERATIONS = 200

_OPERATORS = (
    {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "**": "power"}
    | {"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"}
    | {"&": "logical_and", "&&": "logical_and"}
)
_R_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "asinh": "arcsinh", "atanh": "arctanh"}
_R_NAMES |= {"pmin": "minimum", "pmax": "maximum", "plogis": "expit", "qlogis": "logit", "ifelse": "where"}
# R's self-starting curves, with the names of their help pages.
_SELF_STARTING = {
    "SSasymp": "Asym + (R0 - Asym) * exp(-exp(lrc) * x)",
    "SSasympOff": "Asym * (1 - exp(-exp(lrc) * (x - c0)))",
    "SSasympOrig": "Asym * (1 - exp(-exp(lrc) * x))",
    "SSbiexp": "A1 * exp(-exp(lrc1) * x) + A2 * exp(-exp(lrc2) * x)",
    "SSfol": "Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * x) - exp(-exp(lKa) * x))"
    " / (exp(lKa) - exp(lKe))",
    "SSfpl": "A + (B - A) / (1 + exp((xmid - x) / scal))",
    "SSgompertz": "Asym * exp(-b2 * b3^x)",
    "SSlogis": "Asym / (1 + exp((xmid - x) / scal))",
    "SSmicmen": "Vm * x / (K + x)",
    "SSweibull": "Asym - Drop * exp(-exp(lrc) * x^pwr)",
}


class Curve(NamedTuple):
    """The inputs of `expression` are the parameters, and then the `covariates`: the text of each part that
    reads only data."""

    expression: Expression
    covariates: tuple[str, ...]


def read_curve(
    node: Node, parameters: Sequence[str], columns: Collection[str], env: Mapping[str, Any] | None
) -> Curve:
    """Checks a right side against the allow-list. A parameter hides a column or a constant of its name."""
    _refuse_other_notations(node, parameters, env or {})
    read, vocabulary = resolve([node], {*columns, *parameters}, env)
    if unknown := [name for name in read if name not in parameters and name not in columns]:
        raise InputError(
            f"The formula has {unknown[0]!r}, which is neither a column nor a parameter."
            f"{suggestion(unknown[0], [*parameters, *columns])} A parameter needs an entry such as "
            f"parameters={{{unknown[0]!r}: '~ 1'}}."
        )
    if unused := [name for name in parameters if name not in read]:
        raise InputError(
            f"The formula does not use the parameter {listing(unused)}. With parameters=, its right side is "
            "the mean written out, such as 'y ~ a * exp(-rate * x)'."
        )
    reader = _Reader(list(parameters), columns, vocabulary)
    tree = reader.tree(node)
    return Curve(Expression(tree, tuple(sorted(reader.functions.items()))), tuple(reader.covariates))


def _refuse_other_notations(node: Node, parameters: Sequence[str], env: Mapping[str, Any]) -> None:
    if node.kind == "chain" and node.value[0] in BARS and node.args[-1].kind == "name":
        raise InputError(
            f"With parameters=, the right side is arithmetic, and ({node.text}) cannot stand in it. A random "
            f"term goes into a parameter's formula: parameters={{{parameters[0]!r}: '~ 1 + ({node.text})'}}."
        )
    if node.kind == "call" and node.value in _SELF_STARTING and node.value not in env:
        raise InputError(
            f"There are no self-starting curves. Write {node.value}() out as "
            f"'{_SELF_STARTING[node.value]}', and give start={{'coef': ...}}."
        )
    for child in () if node.kind == "call" and node.value not in env else node.children:
        _refuse_other_notations(child, parameters, env)


@dataclass
class _Reader:
    parameters: list[str]
    columns: Collection[str]
    vocabulary: Vocabulary
    covariates: list[str] = field(default_factory=list)
    functions: dict[str, Any] = field(default_factory=dict)
    operations: int = 0

    def tree(self, node: Node) -> Tree:
        if node.kind == "parentheses" or (node.calls("I") and len(node.args) == len(node.children) == 1):
            return self.tree(node.args[0])
        self.operations += 1
        if self.operations > MAX_OPERATIONS:
            raise InputError(
                f"The mean has more than {MAX_OPERATIONS} parts. Pass it as a JAX function in env=."
            )
        names = set(names_in([node]))
        if names.isdisjoint(self.parameters):
            return self.of_data(node) if any(name in self.columns for name in names) else self.constant(node)
        if node.kind == "name":
            return ("input", self.parameters.index(node.value))
        if node.kind == "prefix" and node.value != "!":
            return ("negative", self.tree(node.args[0])) if node.value == "-" else self.tree(node.args[0])
        if node.kind == "chain":
            return self.chain(node)
        if node.kind == "call":
            return self.call(node)
        raise self.refusal(node, "!" if node.kind == "prefix" else "a list")

    def constant(self, node: Node) -> Tree:
        return ("number", float(Scope({}, pd.RangeIndex(1), self.vocabulary).numbers(node)[0]))

    def of_data(self, node: Node) -> Tree:
        if node.text not in self.covariates:
            self.covariates.append(node.text)
        return ("input", len(self.parameters) + self.covariates.index(node.text))

    def chain(self, node: Node) -> Tree:
        if node.value[0] in COMPARISONS and len(node.value) > 1:
            raise InputError(f"In {node.text}, comparisons do not chain. Join them with &.")
        left = self.tree(node.args[0])
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            if operator not in _OPERATORS and operator not in BARS:
                raise self.refusal(node, repr(operator))
            left = (_OPERATORS.get(operator, "logical_or"), left, self.tree(operand))
        return left

    def call(self, node: Node) -> Tree:
        name, keywords = node.value, tuple(key for key, _ in node.keywords)
        if name in self.vocabulary.functions:
            self.functions[name] = self.vocabulary.functions[name]
            return ("call", name, keywords, *map(self.tree, node.children))
        operation = _R_NAMES.get(name, name.removeprefix("np."))
        if operation not in (*ARITY, "clip"):
            raise self.refusal(node, f"{name}()")
        arguments = list(map(self.tree, node.children))
        if operation == "log" and len(arguments) == 2 and keywords in ((), ("base",)):
            return ("divide", ("log", arguments[0]), ("log", arguments[1]))
        if keywords or len(arguments) != ARITY.get(operation, 3):
            raise InputError(f"In {node.text}, {name}() takes {ARITY.get(operation, 3)} unnamed argument(s).")
        if operation == "clip":
            return ("minimum", ("maximum", *arguments[:2]), arguments[2])
        return (operation, *arguments)

    def refusal(self, node: Node, what: str) -> InputError:
        name = next(name for name in names_in([node]) if name in self.parameters)
        return InputError(
            f"In {node.text}, {what} cannot be applied to the parameter {name!r}: the mean must be smooth "
            "arithmetic of each row's parameters. Apply it to data alone, or pass a JAX function in env=."
        )
