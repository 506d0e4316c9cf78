"""The arguments of `fit_many` for one table: the common model, and the arrays that vary."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.alignment import check_rows
from jglmm.core.families import registry
from jglmm.errors import InputError
from jglmm.formula.coding.categories import check_count
from jglmm.formula.language.syntax import names_in
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.tables.table import Table
from jglmm.models.batches.many_responses import (
    Responses,
    as_stacked,
    check_labels,
    linear_formulas,
    model_without_response,
    with_categories,
)
from jglmm.models.batches.varying.arrays import Arrays, ByReplicate, as_matrix, common_labels, row_labels
from jglmm.models.batches.varying.stand_ins import check_uses, model_on_stand_ins
from jglmm.specification.building import build_model
from jglmm.specification.model import Model
from jglmm.specification.responses import build_models, for_each, is_list, response_names

# With so many trials any share is a whole number of successes.
_ENDLESS = 2.0**53


def _varies(value: Any) -> bool:
    """Whether weights or offsets have a row for each replicate. A single column holds one value a row."""
    if isinstance(value, Mapping | list | tuple):
        first = next(iter(value.values() if isinstance(value, Mapping) else value), None)
        return isinstance(first, Mapping) or (np.ndim(first) > 0 and len(first) > 1)  # type: ignore[arg-type]
    shape = getattr(value, "shape", ())
    return len(shape) > 1 and shape[1:] != (1,)


def _by_response(value: Any, names: list[str], what: str, rows: int) -> list[Any]:
    """Weights or offsets for each of several responses, which may also lie as those do in one array."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 3 and shape[1] == len(names):
        return [value[:, k] for k in range(len(names))]
    if isinstance(value, np.ndarray) and shape[1:] == (len(names) * rows,):
        return np.hsplit(value, len(names))
    return for_each(value, names, what)


class _Given:
    """Turns the user's arrays into `ByReplicate`s, and remembers them."""

    def __init__(self, data: Any) -> None:
        self.table = Table(data)
        self.arrays: list[ByReplicate] = []

    def add(self, given: Any, what: str) -> ByReplicate:
        self.arrays.append(ByReplicate(*as_matrix(given, what), what))
        return self.arrays[-1]

    def check_rows(self, given: Any, what: str, model: Model) -> None:
        for labels in row_labels(given):
            whole = len(labels) == len(self.table.index)
            index = None if self.table.labels is None else self.table.index if whole else model.frame.index
            check_rows(labels, index, what, strict=whole and hasattr(given, "iloc"))


def _with_own_response(formula: str, data: Any, family: Any, *, weights: Any, **options: Any) -> Model:
    """`build_model`, where weights that vary, and are not known yet, may be the trials of a share."""
    if not isinstance(weights, ByReplicate):
        return build_model(formula, data, family, weights=weights, **options)
    left = parse_formula(linear_formulas(formula, data, family, options)[0]).response
    if registry.resolve(family, options["link"]).support != "binomial" or (left and left.calls("cbind")):
        return build_model(formula, data, family, weights=None, **options)
    model = build_model(formula, data, family, weights=_ENDLESS, **options)
    assert model.frame.y is not None
    frame = dataclasses.replace(model.frame, y=model.frame.y / _ENDLESS, trials=np.ones(model.rows))
    return dataclasses.replace(model, frame=frame)


def _build(own_response: bool, formula: str, data: Any, family: Any, **options: Any) -> Model:
    """One response's model, without the weights and the offset that vary."""
    if isinstance(options["offset"], ByReplicate):
        options["offset"] = 0.0
    if own_response:
        return _with_own_response(formula, data, family, **options)
    if isinstance(options["weights"], ByReplicate):
        options["weights"] = None
    return model_without_response(formula, data, family, **options)


def _model_for(rows: int | None, formula: Any, data: Any, family: Any, **options: Any) -> Model:
    """The model for the table's own response, or for responses of `rows` values, which may be those of a
    fit that dropped some."""
    build = functools.partial(build_models, formula, data, family, **options)
    if rows is None:
        return build(build=functools.partial(_build, True))
    texts = formula if is_list(formula) else linear_formulas(formula, data, family, options)
    for left in (parse_formula(text).response for text in texts):
        if left is not None and left.kind != "name" and not left.calls("cbind"):
            raise InputError(
                f"The left side {left.text} would not be applied to the responses. Transform them yourself, "
                "and write a plain name to the left of the '~'."
            )
    model = build(build=functools.partial(_build, False))
    if rows >= model.rows:
        return model
    table, observed = Table(data), 0
    for part in model.parts:
        frame = part.frame
        if frame.trials is not None and not part.proportions:
            # Reading the trials of a cbind has dropped its incomplete rows already.
            observed += part.rows
            continue
        if frame.response_name not in table.names:
            return model
        known = table.column(str(frame.response_name)).notna().to_numpy()
        observed += int((known if frame.rows is None else known[frame.rows]).sum())
    return build(build=functools.partial(_build, True)) if observed == rows else model


def _repeated(y: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return np.tile(y, (len(positions), 1))


def _own_response(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    frames: list[tuple[Any, bool]] = [(part.frame, part.proportions) for part in model.parts]
    left = [frame.y / frame.trials if shares else frame.y for frame, shares in frames]
    return functools.partial(_repeated, np.concatenate(left))


def _categories(responses: ByReplicate) -> pd.Index:
    """The whole numbers that occur in any replicate."""
    found = np.zeros(0)
    for _, values in responses.blocks():
        found = np.union1d(found, values[(np.abs(values) < 2**31) & (values == np.rint(values))])
    check_count(categories := pd.Index(found.astype(np.int64)), "The ordinal response")
    return categories


def read_inputs(
    responses: Any, columns: Any, formula: Any, data: Any, **options: Any
) -> tuple[Model, Responses]:
    """The options are the other keywords of `build_models`."""
    if columns is not None and not (
        isinstance(columns, Mapping) and all(isinstance(k, str) for k in columns)
    ):
        raise InputError(
            "columns must be a dict from names to arrays (replicates, rows), as in {'snp': array}."
        )
    given, several, missing, columns = _Given(data), is_list(formula), options["missing"], dict(columns or {})
    names = response_names(formula) if several else [""]
    left = None
    if responses is not None:
        left = given.add(as_stacked(responses, names) if several else responses, "responses")
    own: dict[str, list[Any]] = {}
    raw: dict[str, list[Any]] = {}
    as_arguments = set()
    for key in ("weights", "offset"):
        values = _by_response(options[key], names, key, len(given.table.index)) if several else [options[key]]
        as_arguments |= {value for value in values if isinstance(value, str)}
        raw[key] = [columns.get(value, value) if isinstance(value, str) else value for value in values]
        own[key] = [given.add(value, key) if _varies(value) else value for value in raw[key]]
        options[key] = dict(zip(names, own[key], strict=True)) if several else own[key][0]
    formulas = list(formula) if several else linear_formulas(formula, data, options["family"], options)
    further = (options.get(key) for key in ("dispersion", "zero_inflation"))
    formulas += [text for text in further if isinstance(text, str) and "~" in text]
    named = names_in(
        [node for tree in map(parse_formula, formulas) for node in tree.expressions(tree.random)]
    )
    unread = as_arguments.difference(named)
    arrays = {
        name: given.add(array, f"columns[{name!r}]") for name, array in columns.items() if name not in unread
    }
    if not given.arrays:
        raise InputError(
            "Nothing varies between replicates. Give responses, columns=, or weights= or offset= as an array "
            "(replicates, rows); for a single fit use jglmm.fit."
        )
    labels = common_labels(given.arrays)

    def build(table: Any) -> Model:
        return _model_for(None if left is None else left.values.shape[1], formula, table, **options)

    check_uses(formulas, options.get("correlation"), arrays)
    model = model_on_stand_ins(build, data, arrays) if arrays else build(data)
    varying = []
    for k, part in enumerate(model.parts):
        found = {key: own[key][k] for key in own if isinstance(own[key][k], ByReplicate)}
        read = {name: array for name, array in arrays.items() if name in part.frame.source_columns}
        on_rows = {key: array.on(part.frame, missing) for key, array in found.items()}
        varying.append(Arrays(**on_rows, columns={n: a.on(part.frame, missing) for n, a in read.items()}))
        for key in found:
            given.check_rows(raw[key][k], key, part)
        for name, array in read.items():
            given.check_rows(columns[name], array.what, part)
    if left is None:
        return model, Responses(_own_response(model), labels, True, tuple(varying))
    left = left.on(model.frame, missing)
    if model.distribution.support == "ordinal":
        model = with_categories(model, _categories(left))
    check_labels(responses, model, data)
    return model, Responses(left.read, labels, True, tuple(varying))
