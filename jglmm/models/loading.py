"""`jglmm.load`: a saved fit, read and checked."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np

from jglmm.core import families
from jglmm.core.design import check_solver
from jglmm.core.distribution import Distribution
from jglmm.core.methods import Method
from jglmm.errors import InputError
from jglmm.formula import Coding, Frame, Grouping, RandomTerm
from jglmm.formula.model import Model
from jglmm.formula.table import listing
from jglmm.inference.estimates import Estimates
from jglmm.models.result import Fit
from jglmm.report import archive, storage
from jglmm.report.columns import Stored, read_column, read_index, read_labels

# For each version before the current one, the step from its tree to that of the next version.
MIGRATIONS: dict[int, Callable[[Stored], Stored]] = {}

# What reading a zip, JSON or an array raises when its bytes or its fields are not as they were written.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError,
    LookupError, TypeError, ValueError, AttributeError, OverflowError,
)  # fmt: skip


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"The saved fit {name!r} is damaged ({type(error).__name__}: {error}). Restore it from a copy, or "
        "fit and save the model again."
    )


def _read_tree(file: IO[bytes], name: str) -> Stored:
    """The file's tree, brought up to the current version."""
    foreign = InputError(f"{name!r} is not a saved fit. jglmm.load reads the files that Fit.save writes.")
    if file.read(2) != b"PK":
        raise foreign
    try:
        with zipfile.ZipFile(file) as members:
            manifest = members.read(archive.MANIFEST) if archive.MANIFEST in members.namelist() else b"{}"
            header = json.loads(manifest)
            if not isinstance(header, dict) or header.get("format") != storage.FORMAT:
                raise foreign
            if header["version"] > storage.VERSION:
                raise InputError(
                    f"{name!r} has format version {header['version']}, written by jglmm "
                    f"{header.get('written_by')}, and this release reads up to version {storage.VERSION}. "
                    "Upgrade jglmm."
                )
            tree = archive.with_arrays(members, manifest)
        for version in range(tree["version"], storage.VERSION):
            tree = MIGRATIONS[version](tree)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(name, error) from error
    return tree


def _array(values: Any, *shape: int, dtype: Any = np.float64) -> np.ndarray:
    if values.shape != shape:
        raise ValueError(f"an array has the shape {values.shape} in place of {shape}")
    return values.astype(dtype, casting="equiv", copy=False)


def _grouping(stored: Stored, rows: int) -> Grouping:
    codes, levels = _array(stored["codes"], rows, dtype=np.int32), read_index(stored["levels"])
    if codes.min() < 0 or codes.max() != len(levels) - 1:
        raise ValueError(f"the rows of {stored['name']} do not match its levels")
    return Grouping(codes, levels)


def _frame(data: Stored, coding: Coding) -> Frame:
    index = read_index(data["index"])
    rows, columns = len(index), len(coding.columns)
    groups = {group["name"]: _grouping(group, rows) for group in data["groups"]}
    terms = tuple(
        RandomTerm(term["factor"], names, _array(term["Z"], rows, len(names)), bool(term["independent"]))
        for term, names in zip(data["terms"], coding.random_columns, strict=True)
    )
    if {term.factor for term in terms} != groups.keys():
        raise ValueError("the random terms do not match the factors")
    aliased = _array(data["aliased"], columns, dtype=bool)
    rank = columns - int(aliased.sum())
    trials, weights, offset = (
        None if data[name] is None else _array(data[name], rows) for name in ("trials", "weights", "offset")
    )
    return Frame(
        y=_array(data["y"], rows),
        trials=trials,
        weights=weights,
        offset=offset,
        X=_array(data["X"], rows, columns),
        columns=coding.columns,
        aliased=aliased,
        basis=_array(data["basis"], rank, rank),
        terms=terms,
        groups=groups,
        rows=data["rows"],
        index=index,
        n_missing=int(data["missing_rows"]),
        n_zero_weight=int(data["zero_weight_rows"]),
        response_name=data["response_name"],
        success=read_labels(data["success"])[0],
        coding=dataclasses.replace(
            coding,
            levels={name: read_index(levels) for name, levels in data["predictor_levels"]},
            group_levels={name: grouping.levels for name, grouping in groups.items()},
        ),
        source_columns={name: read_column(column).set_axis(index) for name, column in data["variables"]},
    )


def _estimates(stored: Stored, model: Model) -> Estimates:
    columns, effects = len(model.frame.columns), sum(model.widths)
    factors = zip(model.frame.groups.items(), stored["modes"], model.widths, strict=True)
    return Estimates(
        beta=_array(stored["coef"], columns),
        vcov=_array(stored["vcov"], columns, columns),
        root=_array(stored["covariance_root"], effects, effects),
        dispersion=float(stored["dispersion"]),
        modes={name: _array(modes, len(group.levels), width) for (name, group), modes, width in factors},
        loglik=float(stored["loglik"]),
        error=float(stored["loglik_error"]),
        converged=bool(stored["converged"]),
        singular=bool(stored["singular"]),
        iterations=int(stored["iterations"]),
        decrement=float(stored["decrement"]),
        solver=str(stored["solver"]),
    )


def _distribution(stored: Stored, family: Any) -> Distribution:
    """A stand-in if the user's own family is needed and not given; `_check_family` then says so."""
    if stored["own"] is None:
        return families.resolve(stored["name"], stored["link"])
    if isinstance(family, Distribution):
        return dataclasses.replace(family, link=stored["link"])
    return Distribution(name=stored["name"], link=stored["link"], support=stored["own"]["support"])


def _check_family(fit: Fit, stored: Stored, family: Any) -> None:
    own, name = stored["own"], stored["name"]
    if own is None:
        if family is not None:
            raise InputError(f"The fit has the built-in family {name}. Leave family= out.")
        return
    if not isinstance(family, Distribution):
        raise InputError(
            f"The fit has your own family {name!r}, and a file holds no code. Pass the same jglmm.Family "
            "again: jglmm.load(path, family=...)."
        )
    alike = (family.support, family.has_dispersion) == (own["support"], own["has_dispersion"])
    if not alike or not np.allclose(storage.family_check(fit), own["log_densities"], equal_nan=True):
        raise InputError(
            f"The family given is not the {name!r} of the saved fit: its support or its log-density "
            "differs. Pass the one that the model was fitted with."
        )


def _check_functions(frame: Frame) -> None:
    """The user's functions must code the fitted rows as they did before."""
    coding = frame.coding
    if not coding.function_names or len(coding.vocabulary.functions) < len(coding.function_names):
        return
    # An offset that was given as an array is saved only as part of the total.
    unknown_offset = coding.offset_argument is True
    rows = coding.encode(frame.variables, factors=frame.groups, offset=0.0 if unknown_offset else None)
    pairs = [(rows.X, frame.X), *((new.Z, old.Z) for new, old in zip(rows.terms, frame.terms, strict=True))]
    if rows.offset is not None and frame.offset is not None and not unknown_offset:
        pairs.append((rows.offset, frame.offset))
    same = all((np.abs(new - old) <= 1e-6 * np.abs(old).max(axis=0)).all() for new, old in pairs)
    if not same or any((rows.codes[name] != group.codes).any() for name, group in frame.groups.items()):
        raise InputError(
            f"With the {listing(coding.function_names)} in env, the fitted rows get other values than when "
            "the model was fitted. Pass the same functions as then."
        )


def load(
    path: str | os.PathLike[str], *, env: Mapping[str, Any] | None = None, family: Distribution | None = None
) -> Fit:
    """Read a fit that `Fit.save` wrote, in this or an earlier release. Nothing in the file is run.

    env: your own functions that the formula calls; they are needed only to code new rows.
    family: your own `Family`, if the model was fitted with one.

    A file that is damaged, of another kind or of a newer format raises `InputError`.
    """
    if env is not None and not isinstance(env, Mapping):
        raise InputError(f"env must be a dict of functions, not {type(env).__name__}.")
    with archive.as_path(path).open("rb") as file:
        tree = _read_tree(file, str(path))
    try:
        frame = _frame(tree["data"], Coding.from_json(tree["coding"], env))
        options, method = tree["options"], tree["method"]
        check_solver(options["solver"])
        model = Model(frame, _distribution(tree["family"], family), options["solver"], int(options["seed"]))
        chosen = Method(str(method["name"]), bool(method["reml"]), int(method["nodes"]))
        fit = Fit(model, chosen, _estimates(tree["estimates"], model), [str(m) for m in tree["messages"]])
    except _DAMAGE as error:
        raise _damaged(str(path), error) from error
    _check_family(fit, tree["family"], family)
    _check_functions(frame)
    return fit
