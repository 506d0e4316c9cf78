"""Evaluates checked expressions on complete rows, by walking their trees."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jglmm.alignment import is_numbered, is_shuffled, labels_of
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.language import factors
from jglmm.formula.language.syntax import BARS, COMPARISONS, Node
from jglmm.formula.language.transforms import Basis, State, flag, numbered
from jglmm.formula.language.values import Value, among, floats, operate, unpacked
from jglmm.formula.language.vocabulary import BAR_CURE, CHOICES, ELEMENTWISE, FACTORS, TRANSFORMS, Vocabulary
from jglmm.formula.tables.levels import Grouping, find_levels
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.table import as_numbers, first_row

MAX_BASIS_COLUMNS = 20_000


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Reports a misused function as a fault of the term that calls it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(f"Cannot compute {name}: {str(error).rstrip('.')}. Check its arguments.") from error


def _bare(node: Node) -> Node:
    """The expression inside any parentheses and `I()`."""
    while node.kind == "parentheses" or (node.calls("I") and len(node.args) == len(node.children) == 1):
        node = node.args[0]
    return node


def _is_binary(values: Any) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _has_intercept_term(node: Node) -> bool:
    """Whether this reads as the effects of a random term: `1`, `0 + x` or `x - 1`, but not `1 - x`."""
    if node.kind == "chain" and node.value[0] in ("+", "-"):
        return any(map(_has_intercept_term, node.args[node.value[0] == "-" :]))
    return node.text in ("0", "1", "-1")


@dataclass
class Scope:
    """The columns on the rows in use. `states` is filled while `fitting`, and only read afterwards.

    finite: the columns that are known to be finite.
    """

    columns: Mapping[str, pd.Series]
    index: pd.Index
    vocabulary: Vocabulary
    states: dict[str, State] = field(default_factory=dict)
    fitting: bool = True
    basis_columns: int = 0
    finite: frozenset[str] = frozenset()

    def variable(self, node: Node) -> np.ndarray | Basis | Grouping:
        """The finite value of a whole predictor or response, for each row."""
        value = self._read(node.value) if self._is_column(node) else self._guarded(node)
        if isinstance(value, str) or (isinstance(value, np.ndarray) and value.ndim == 0):
            raise InputError(f"{node.text} is a constant. It must use a column of the data.")
        if not isinstance(value, Grouping) and not (self._is_column(node) and node.value in self.finite):
            for column in value.columns if isinstance(value, Basis) else [value]:
                self.check_finite(column, node.text)
        return value

    def numbers(self, node: Node) -> np.ndarray:
        """As `variable`, for one numeric column; a constant is repeated."""
        values = floats(self._guarded(node), node.text)
        return self.check_finite(np.broadcast_to(values, len(self.index)), node.text)

    def labels(self, node: Node) -> Grouping:
        """As `variable`, taking each distinct value as a level."""
        if self._is_column(node):
            return find_levels(self.columns[node.value], node.text)
        if self._is_column(bare := _bare(node)) and self.columns[bare.value].dtype.kind in "iu":
            return self.labels(bare)
        value = self.variable(node)
        if isinstance(value, Basis):
            raise InputError(f"{node.text} has several columns, so it cannot be a factor.")
        if isinstance(value, Grouping):
            return value
        whole = value.dtype != bool and np.abs(value).max() < 2**53 and not (value % 1).any()
        return find_levels(pd.Series(value.astype(np.int64) if whole else value), node.text)

    def series_numbers(self, series: pd.Series, name: str) -> np.ndarray:
        """A finite float64 copy of weights or an offset."""
        values = as_numbers(series)
        values = floats(find_levels(series, name) if values is None else values, name)
        return self.check_finite(values.copy(), name)

    def check_finite(self, values: np.ndarray, name: str) -> np.ndarray:
        if not (finite := np.isfinite(values)).all():
            raise InputError(
                f"{name} is {values[np.argmin(finite)]} in {first_row(self.index, ~finite)}, and not finite "
                f"in {np.sum(~finite):,} of the rows in all. Correct or remove them, or change the term."
            )
        return values

    def is_plain_column(self, node: Node) -> bool:
        """Whether this is a column that the user has not declared to be a factor."""
        node = _bare(node)
        return self._is_column(node) and not isinstance(self.columns[node.value].dtype, pd.CategoricalDtype)

    def _is_column(self, node: Node) -> bool:
        return node.kind == "name" and node.value in self.columns

    def _read(self, name: str) -> np.ndarray | Grouping:
        values = as_numbers(self.columns[name])
        return find_levels(self.columns[name], name) if values is None else values

    def _guarded(self, node: Node) -> Value:
        with blaming(node.text):
            return self._value(node)

    def _value(self, node: Node) -> Value:
        if self._is_column(node):
            value = self._read(node.value)
            return value if isinstance(value, Grouping) else self.check_finite(value, node.text)
        if node.kind in ("name", "literal", "list"):
            constant = self.vocabulary.option(node)
            if isinstance(constant, list):
                raise ValueError(f"{node.text} is a list, where one value or a column of the data is needed")
            return constant if isinstance(constant, str) else np.asarray(constant, np.float64)
        if node.kind == "parentheses":
            return self._value(node.args[0])
        if node.kind == "prefix":
            values = self._floats(node.args[0])
            if node.value == "!":
                return operate("==", values, np.zeros(()), (node.text, "0"))
            return np.asarray(-values if node.value == "-" else values)
        return self._call(node) if node.kind == "call" else self._chain(node)

    def _floats(self, node: Node) -> np.ndarray:
        return floats(self._value(node), node.text)

    def _chain(self, node: Node) -> Value:
        if ":" in node.value:
            raise ValueError("':' joins terms and has no meaning inside a function")
        if node.value[0] in COMPARISONS and len(node.value) > 1:
            raise ValueError("comparisons do not chain; join them with &")
        if node.value[0] in BARS:
            return self._either(node)
        left, name = self._value(node.args[0]), node.args[0].text
        for operator, operand in zip(node.value, node.args[1:], strict=True):
            if operator == "%in%":
                wanted = self.vocabulary.option(operand)
                left = among(left, wanted if isinstance(wanted, list) else [wanted], name)
            else:
                left = operate(operator, left, self._value(operand), (name, operand.text))
        return left

    def _either(self, node: Node) -> Value:
        """A logical or. Of anything but truth values it was probably meant as a random term."""
        values = [self._value(operand) for operand in node.args]
        problem = f"Inside a function, '{node.text}' is a logical or and not a random term"
        cure = f"{BAR_CURE} For a logical or, write comparisons, as in I(a > 0 | b == 'yes')."
        for operand, value in zip(node.args, values, strict=True):
            if not isinstance(value, np.ndarray):
                raise InputError(f"{problem}, and {operand.text} is not true or false. {cure}")
        if self.fitting and (_has_intercept_term(node.args[0]) or not all(map(_is_binary, values))):
            warn(f"{problem}, and is fitted as such. {cure}", DataWarning)
        left = values[0]
        for operand, value in zip(node.args[1:], values[1:], strict=True):
            left = operate("|", left, value, (node.args[0].text, operand.text))
        return left

    def _call(self, node: Node) -> Value:
        name, args = node.value, node.args
        if name in self.vocabulary.functions:
            return self._call_user(node)
        if name in ELEMENTWISE:
            named = {key: self._floats(value) for key, value in node.keywords}
            return np.asarray(ELEMENTWISE[name](*map(self._floats, args), **named), np.float64)
        if name in FACTORS and args:
            return self._factor(node)
        if name in TRANSFORMS and args:
            return self._transform(node)
        if name == "interaction":
            options = {key: self.vocabulary.option(value) for key, value in node.keywords}
            return factors.interaction(list(map(self.labels, args)), **options)
        if node.keywords or len(args) != (3 if name in CHOICES else 1):
            raise ValueError(f"{name}() has the wrong number of unnamed arguments")
        if name == "I":
            return self._value(args[0])
        test, yes, no = self._floats(args[0]), self._value(args[1]), self._value(args[2])
        self.check_finite(np.broadcast_to(test, len(self.index)), args[0].text)
        if isinstance(yes, str | Grouping) and isinstance(no, str | Grouping):
            return self._result(np.where(test, unpacked(yes), unpacked(no)), node.text)
        return np.where(test, floats(yes, args[1].text), floats(no, args[2].text))

    def _transform(self, node: Node) -> Value:
        column, *others = node.args
        x = self.check_finite(np.broadcast_to(self._floats(column), len(self.index)), column.text)
        options = {key: self.vocabulary.option(value) for key, value in node.keywords}
        value = TRANSFORMS[node.value](self._state(node), x, *map(self.vocabulary.option, others), **options)
        if isinstance(value, Basis):
            self.basis_columns += len(value.columns)
            check_size(
                len(x), self.basis_columns, "The splines and polynomials", "Use fewer or smaller ones."
            )
            if self.basis_columns > MAX_BASIS_COLUMNS:
                raise ValueError(f"splines and polynomials may have {MAX_BASIS_COLUMNS:,} columns in all")
        return value

    def _state(self, node: Node) -> State:
        return self.states.setdefault(node.text, {}) if self.fitting else dict(self.states[node.text])

    def _factor(self, node: Node) -> Grouping:
        names = factors.OPTIONS[node.value]
        given = dict(zip(names, node.args[1:], strict=False))
        given |= {"contrasts" if key == "contr" else key: value for key, value in node.keywords}
        if set(given) - set(names) or len(given) != len(node.children) - 1:
            raise ValueError(f"{node.value}() takes a column and then {' and '.join(names) or 'nothing'}")
        options = {key: self.vocabulary.option(value) for key, value in given.items() if key != "contrasts"}
        flag(options.pop("ordered", False), "ordered")
        found = self.labels(node.args[0])
        if "labels" in options:
            return factors.relabel(self._state(node), found, **options)
        return factors.reorder(found, options) if self.fitting else found

    def _call_user(self, node: Node) -> Value:
        def argument(arg: Node) -> Any:
            if arg.kind in ("literal", "list") or (arg.kind == "name" and not self._is_column(arg)):
                return self.vocabulary.option(arg)
            return unpacked(self._value(arg))

        args, named = list(map(argument, node.args)), {key: argument(arg) for key, arg in node.keywords}
        try:
            result = self.vocabulary.functions[node.value](*args, **named)
        except Exception as error:
            raise InputError(f"Your function failed in {node.text}: {error!r}") from error
        return self._result(result, node.text)

    def _result(self, result: Any, name: str) -> Value:
        shape = np.shape(result)
        if shape[:1] != (len(self.index),) or len(shape) > 2 or 0 in shape:
            raise ValueError(f"it must give a value for each of the {len(self.index):,} rows, not {shape}")
        # The function was given arrays, so other labels, such as those of a look-up table, are no rows'.
        labels = labels_of(result)
        own = labels is not None and not is_numbered(labels) and not labels.equals(self.index)
        if own and any(is_shuffled(labels, rows) for rows in (self.index, pd.RangeIndex(shape[0]))):
            warn(
                f"The result of {name} is taken by position, though its index has the rows in another "
                "order. Sort it, or return its values as an array if their order is right.",
                DataWarning,
            )
        if len(shape) == 2:
            return numbered(np.asarray(result, np.float64).T, first=0)
        series = pd.Series(result if isinstance(result, pd.Series | pd.Categorical) else np.asarray(result))
        if (missing := series.isna().to_numpy()).any():
            raise ValueError(f"it has no value in {first_row(self.index, missing)}")
        values = as_numbers(series)
        return find_levels(series, name) if values is None else values
