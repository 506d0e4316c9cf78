"""`fit.update`: the arguments of a fit, changed, and the table that they apply to."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.language.editing import has_dot, readable, updated
from jglmm.formula.language.syntax import names_in, parse_sides
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.models.refitting.calls import fit_as_called
from jglmm.specification import restating
from jglmm.specification.arguments import DEFAULTS, OF_ONE_METHOD, for_model, shield
from jglmm.specification.correlations.responses import is_across_responses
from jglmm.specification.model import Model
from jglmm.specification.origin import by_response, holds_rows, origin_of, table_positions
from jglmm.specification.responses import BY_RESPONSE, build_models, is_list
from jglmm.specification.stacked import StackedModel, stack

_BY_ROW = ("weights", "offset")
_OF_ROWS = (*_BY_ROW, "correlation")


def named_start(model: Model, old: Fitted) -> dict[str, Any] | None:
    """For named parameters: a fit's coefficients, or a parameter's mean value where its columns differ."""
    coef: dict[str, float] = {}
    for name in set(model.distribution.named) & set(old.model.distribution.named):
        frame, values = old.model.predictors[name].frame, old.coef.iloc[old.model.column_spans[name]]
        if model.predictors[name].frame.columns == frame.columns:
            coef |= {str(key): value for key, value in values.dropna().items()}
        elif model.predictors[name].frame.columns:
            coef[name] = float(np.mean(frame.X @ values.fillna(0.0).to_numpy()))
    return {"coef": coef} if coef else None


def _names(model: Model) -> list[str]:
    return [str(part.frame.response_name) for part in model.parts]


def _stored_method(fit: Fitted) -> dict[str, Any]:
    """What was the default stays so, and then suits another family too."""
    method, family = fit.method, fit.model.distribution
    automatic = method.name in ("exact", "laplace") or (method.name == "pql" and family.quasi)
    usual = fit.uncertainty is not Uncertainty.WORKING and method.reml == family.linear
    return {
        "method": "auto" if automatic else method.name,
        "nodes": method.nodes if method.name == "agq" else None,
        "reml": None if usual else method.reml,
        **dict(method.options),
    }


def _sources(model: Model, change: Any) -> list[tuple[int | None, Any]]:
    """Each new formula, with the place of the response that it changes; None for a wholly new one."""
    names, texts = _names(model), [*map(readable, change if is_list(change) else [change])]
    if not texts:
        raise InputError("The list of formulas is empty. Give one for each response, or leave it out.")
    found: list[tuple[int | None, Any]] = []
    for place, text in enumerate(texts):
        left, right = parse_sides(text)
        name = None if left is None else left.value if left.kind == "name" else left.text
        if name in names or len(names) == 1:
            found.append((names.index(name) if name in names else 0, text))
        elif len(texts) == len(names):
            found.append((place, text))
        elif (left is None or has_dot(left)) and not is_list(change):
            return [(each, text) for each in range(len(names))]
        elif left is None or has_dot(left) or has_dot(right):
            raise InputError(
                f"The '.' in {text!r} could stand for any of the formulas of {', '.join(names)}. Give one "
                "formula for each of them, name the response, or write the formula out."
            )
        else:
            found.append((None, text))
    return found


def _is_array(value: Any) -> bool:
    return value is not None and not isinstance(value, str) and np.ndim(value) > 0


def _spread(values: Any, at: np.ndarray, size: int) -> Any:
    """An array on one response's rows, for a table that has them at these places."""
    if not _is_array(values):
        return values
    spread = np.full(size, np.nan)
    spread[at] = values
    return spread


def _stored_rows(model: Model) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows that any response uses, and their positions in the user's table."""
    tables, places = [*map(restating.stored_table, model.parts)], [*map(table_positions, model.parts)]
    if len(tables) == 1:
        return tables[0], places[0]
    positions, first = np.unique(np.concatenate(places), return_index=True)
    columns = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        own = pd.concat([t[name].set_axis(at) for t, at in zip(tables, places, strict=True) if name in t])
        own = own[~own.index.duplicated()]
        whole = len(own) == len(positions) or own.dtype.kind not in "biu"
        columns[name] = (own if whole else own.convert_dtypes()).reindex(positions)
    labels = tables[0].index.append([table.index for table in tables[1:]]).take(first)
    return pd.DataFrame(columns).set_axis(labels), positions


def _live_table(fit: Fitted) -> Any:
    """The table that the fit was given, if it still has it unchanged."""
    tables, options = fit.origin or ((), None)
    found = next((table for table in tables if holds_rows(table, fit.model, options)), None)
    if tables and found is not tables[0]:
        warn(
            "The table has been changed in place since the fit, so update uses the values as they were "
            "fitted. Pass data= to use the table as it is now.",
            DataWarning,
        )
    return found


def _called(fit: Fitted, stored_rows: bool) -> dict[str, Any]:
    """The options as they were given, as far as these are known and apply to the table."""
    if fit.origin is None:
        return _stored_method(fit)
    left_out = _OF_ROWS if stored_rows or not fit.origin.tables else ()
    return {name: value for name, value in fit.origin.options.items() if name not in left_out}


def _old_arguments(fit: Fitted, env: Any, positions: np.ndarray | None) -> dict[str, Any]:
    """The fit's arguments, with a list for those that each response has.

    positions: those of the stored rows in the user's table, if these are to be fitted.
    """
    model, called = fit.model, _called(fit, positions is not None)
    stored = [restating.stored_arguments(part, env) for part in model.parts]
    for part, own in zip(model.parts, stored, strict=True):
        if "weights" not in called:
            restating.check_restated(part, own, "update")
        if positions is not None:
            at = np.searchsorted(positions, table_positions(part))
            own |= {name: _spread(own[name], at, len(positions)) for name in _BY_ROW}
    old = {**DEFAULTS, **stored[0], "covariance": restating.stored_covariance(model), **called}
    for name in ("formula", *BY_RESPONSE):
        given = name in called
        old[name] = by_response(called[name], _names(model), name) if given else [own[name] for own in stored]
    return old | ({"correlation": model.series and model.series.text} if fit.views else {})


def _for_new_responses(old: Mapping[str, Any], model: Model, change: Any, curve: bool) -> dict[str, Any]:
    """The formulas, and the options of the response from which each comes."""
    sources = _sources(model, ". ~ ." if change is None else change)
    new: dict[str, Any] = {
        "formula": [text if k is None else updated(old["formula"][k], text, curve) for k, text in sources]
    }
    for name in BY_RESPONSE:
        first, *others = old[name]
        common = all(own is first or (isinstance(own, str) and own == first) for own in others)
        new[name] = [
            old[name][k] if k is not None else first if common else DEFAULTS[name] for k, _ in sources
        ]
    if len(sources) > 1:
        return new
    single = {name: values[0] for name, values in new.items()}
    return single | ({"correlation": None} if is_across_responses(old["correlation"]) else {})


def _changed(old: Mapping[str, Any], model: Model, change: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The old arguments with the new ones, and without those that the change leaves no meaning."""
    curve = curve_of(model.distribution)
    new = {**old, **_for_new_responses(old, model, change, curve is not None)}
    new |= {"link": None} if "family" in options else {}
    if options.get("method", old["method"]) != old["method"]:
        new |= dict.fromkeys(OF_ONE_METHOD)
    new |= {name: DEFAULTS[name] if value is None else value for name, value in options.items()}
    if old["parameters"] and isinstance(given := options.get("parameters", {}), Mapping):
        written = set() if is_list(new["formula"]) else set(names_in([parse_sides(new["formula"])[1]]))
        of_family = () if "family" in options else model.named_family.named
        kept = {name: text for name, text in old["parameters"].items() if name in {*written, *of_family}}
        new["parameters"] = (kept | dict(given)) or None
    return new if "covariance" in options else restating.with_used_covariance(new)


def _check_arrays(fit: Fitted, new: Mapping[str, Any], options: Mapping[str, Any]) -> None:
    """Values that were given a row each say nothing of other rows."""
    known = "weights" in _called(fit, False) or all(part.frame.rows is None for part in fit.model.parts)
    for name in (name for name in _OF_ROWS if name not in options):
        values = new[name] if is_list(new["formula"]) and name in _BY_ROW else [new[name]]
        if any(map(_is_array, values)) and not (known and holds_rows(new["data"], fit.model)):
            raise InputError(
                f"The fit has {name}= as values for its own rows, and data= has other rows or values. "
                f"Pass {name}= for the new data too, or {name}=None."
            )


def _on_stored_rows(fit: Fitted, new: Mapping[str, Any], positions: np.ndarray) -> Model:
    like = fit.model.parts[0].frame
    # New weights or offsets may be for the whole of the user's table.
    whole = [name for name in _BY_ROW if not is_list(new[name]) and np.shape(new[name]) == (like.table_rows,)]
    try:
        model = build_models(**for_model(new, **{name: new[name].take(positions) for name in whole}))
    except InputError as error:
        if not re.search("no column|neither a column", str(error)):
            raise
        raise InputError(
            f"{error} This fit has only the columns that its model uses. For others, pass the table as data=."
        ) from None
    return model.with_parts([restating.in_table(part, positions, like) for part in model.parts])


def _warn_of_rows(old: Model, new: Model, stored: bool) -> None:
    olds = dict(zip(_names(old), old.parts, strict=True))
    for place, (name, part) in enumerate(zip(_names(new), new.parts, strict=True)):
        before = olds.get(name, old.parts[min(place, len(olds) - 1)])
        first, second = table_positions(before), table_positions(part)
        unused = before.frame.source_columns.keys() - part.frame.source_columns.keys()
        if not np.array_equal(first, second):
            lost, gained = (np.setdiff1d(*pair).size for pair in ((first, second), (second, first)))
            cause = (
                "Missing values" if part.frame.n_zero_weight == before.frame.n_zero_weight else "Zero weights"
            )
            warn(
                f"{cause} change the rows of {name}: the updated model loses {lost:,} of the "
                f"{len(first):,} and gains {gained:,}, so the two likelihoods cannot be compared. To compare "
                "them, fit both to the rows that both can use, or call drop1.",
                DataWarning,
            )
        elif stored and unused and before.frame.n_missing:
            warn(
                f"The fit holds only its own rows, so those with missing values ({before.frame.n_missing:,}) "
                f"stay out. Pass data= to use any that are complete without {min(unused)}.",
                DataWarning,
            )


def _update(fit: Fitted, formula: Any, data: Any, options: Mapping[str, Any]) -> Fitted:
    if not isinstance(added := options.get("env") or {}, Mapping):
        raise InputError(f"env must be a dict of your functions and constants, not a {type(added).__name__}.")
    model, own = fit.model, restating.stored_env(fit.model, added)
    env = {**_called(fit, False).get("env", {}), **own, **added}
    options = {
        name: shield(value, env) if name in ("zero_inflation", "parameters") else value
        for name, value in options.items()
    }
    table, positions = _live_table(fit) if data is None else data, None
    if table is None:
        table, positions = _stored_rows(model)
    new = _changed(_old_arguments(fit, own, positions), model, shield(formula, env), options)
    new |= {"data": table, "env": env}
    if data is not None:
        _check_arrays(fit, new, options)
    changed = build_models(**for_model(new)) if positions is None else _on_stored_rows(fit, new, positions)
    if isinstance(model, StackedModel) and model.apart and len(changed.parts) > 1:
        changed = stack(changed.parts, changed.series is not None, apart=True)
    if data is None:
        _warn_of_rows(model, changed, positions is not None)
    else:
        _warn_of_replicate(model, changed)
    if "start" not in options:
        new["start"] = named_start(changed, fit)
    origin = origin_of(new, changed)
    return fit_as_called(changed, new, origin if positions is None else origin._replace(tables=()))


def _warn_of_replicate(old: Model, new: Model) -> None:
    """A replicate of a batch has a response of its own, which a column of that name in `data` replaces."""
    for before, after in zip(old.parts, new.parts, strict=False):
        name, own = before.frame.response_name, restating.own_response(before) is not None
        first, second = np.asarray(before.frame.y), np.asarray(after.frame.y)
        if own and after.frame.response_name == name and not np.array_equal(first, second):
            warn(
                f"This fit is one of a batch, and had a response of its own. The update fits the column "
                f"{name} of data= instead. To keep the response, put its values in that column.",
                DataWarning,
            )


def update(fit: Fitted, formula: Any, data: Any, options: Mapping[str, Any]) -> Fitted:
    """See `Fit.update`."""
    if unknown := [name for name in options if name not in DEFAULTS]:
        from jglmm.dialects.advice import unknown_option

        raise unknown_option("Fit.update()", unknown[0], list(DEFAULTS))
    try:
        return _update(fit, formula, data, options)
    except InputError as error:
        # Leaving it out of this call would keep it.
        if (found := re.search(r"[Ll]eave `?(\w+)`? out", str(error))) and found[1] in DEFAULTS:
            error.args = (f"{error} In update, that is {found[1]}=None.",)
        raise
