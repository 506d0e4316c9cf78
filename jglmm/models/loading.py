"""`jglmm.load`: a saved fit, read and checked."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from importlib import import_module
from typing import IO, Any

import numpy as np

from jglmm.core.estimators.methods import Method
from jglmm.errors import InputError
from jglmm.inference.estimates import Estimates
from jglmm.inference.fitted import Fitted
from jglmm.models.multivariate import make_fit
from jglmm.models.result import Fit
from jglmm.specification.model import Model
from jglmm.storage import archive, writing
from jglmm.storage.columns import Stored
from jglmm.storage.migrations import MIGRATIONS
from jglmm.storage.stored_models import MismatchError, checked_array, read_model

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
            if not isinstance(header, dict) or header.get("format") != writing.FORMAT:
                raise foreign
            if header["version"] > writing.VERSION:
                raise InputError(
                    f"{name!r} has format version {header['version']}, written by jglmm "
                    f"{header.get('written_by')}, and this release reads up to version {writing.VERSION}. "
                    "Upgrade jglmm."
                )
            tree = archive.with_arrays(members, manifest)
        for version in range(tree["version"], writing.VERSION):
            tree = MIGRATIONS[version](tree)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(name, error) from error
    return tree


def _estimates(stored: Stored, model: Model) -> Estimates:
    columns, effects = len(model.frame.columns), sum(model.widths)
    factors = zip(model.frame.groups.items(), stored["modes"], model.widths, strict=True)
    return Estimates(
        beta=checked_array(stored["coef"], columns),
        vcov=checked_array(stored["vcov"], columns, columns),
        root=checked_array(stored["covariance_root"], effects, effects),
        dispersion=float(stored["dispersion"]),
        modes={
            name: checked_array(modes, len(group.levels), width) for (name, group), modes, width in factors
        },
        loglik=float(stored["loglik"]),
        error=float(stored["loglik_error"]),
        converged=bool(stored["converged"]),
        singular=bool(stored["singular"]),
        iterations=int(stored["iterations"]),
        decrement=float(stored["decrement"]),
        solver=str(stored["solver"]),
        delta=checked_array(stored["delta"], model.delta_size),
        details={str(name): np.asarray(value) for name, value in stored["details"]},
    )


def _fit(tree: Stored, env: Mapping[str, Any] | None, family: Any) -> Fit:
    model, method = read_model(tree, env, family), tree["method"]
    options = tuple((str(name), value) for name, value in method["options"])
    chosen = Method(str(method["name"]), bool(method["reml"]), int(method["nodes"]), options)
    messages = tuple(map(str, tree["messages"]))
    return make_fit(Fitted(model, chosen, _estimates(tree["estimates"], model), messages))


def load(path: str | os.PathLike[str], *, env: Mapping[str, Any] | None = None, family: Any = None) -> Any:
    """Read a fit or a mixture that this or an earlier release saved. Nothing in the file is run.

    env: your own functions that the formula calls; they are needed only to code new rows.
    family: your own `Family`, if the model was fitted with one; for several responses, a list.

    A file that is damaged, of another kind or of a newer format raises `InputError`.
    """
    if env is not None and not isinstance(env, Mapping):
        raise InputError(f"env must be a dict of functions, not {type(env).__name__}.")
    with archive.as_path(path).open("rb") as file:
        tree = _read_tree(file, str(path))
    try:
        if tree["kind"] == "mixture":
            return import_module("jglmm.storage.mixtures").from_tree(tree, env, family)
        return _fit(tree, env, family)
    except MismatchError as error:
        raise InputError(str(error)) from None
    except _DAMAGE as error:
        raise _damaged(str(path), error) from error
