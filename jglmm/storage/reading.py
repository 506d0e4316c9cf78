"""Reading a saved fit or mixture into its record, with checks."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from jglmm.core.estimators.interface import Method
from jglmm.core.mixtures.likelihood import STATUSES
from jglmm.core.mixtures.options import METHODS
from jglmm.core.mixtures.task import Sharing
from jglmm.errors import InputError
from jglmm.inference.estimates import Estimates
from jglmm.inference.fitted import Fitted
from jglmm.inference.mixtures import estimates as mixtures
from jglmm.inference.mixtures.fitted import FittedMixture
from jglmm.inference.mixtures.setting import Setting
from jglmm.specification.model import Model
from jglmm.storage import archive, writing
from jglmm.storage.columns import Stored
from jglmm.storage.migrations import MIGRATIONS
from jglmm.storage.stored_models import MismatchError, checked_array, read_model

# What reading a zip, JSON or an array raises when its bytes or its fields are not as they were written.
_BROKEN_BYTES = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_DAMAGE = (*_BROKEN_BYTES, LookupError, TypeError, ValueError, AttributeError, OverflowError)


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


def _fit(tree: Stored, model: Model) -> Fitted:
    own = tree["method"]
    options = tuple((str(name), value) for name, value in own["options"])
    method = Method(name=str(own["name"]), reml=bool(own["reml"]), nodes=int(own["nodes"]), options=options)
    return Fitted(model, method, _estimates(tree["estimates"], model), tuple(map(str, tree["messages"])))


def _candidate(stored: Stored, setting: Setting) -> mixtures.Estimates:
    frame, count, starts = setting.model.frame, len(stored["proportions"]), len(stored["start_status"])
    width, levels = sum(setting.model.widths), sum(len(group.levels) for group in frame.groups.values())
    return mixtures.Estimates(
        proportions=checked_array(stored["proportions"], count),
        coef=checked_array(stored["coef"], count, len(frame.columns)),
        root=checked_array(stored["root"], count, width, width),
        dispersion=checked_array(stored["dispersion"], count),
        singular=checked_array(stored["singular"], count, dtype=bool),
        modes=checked_array(stored["modes"], count, levels, width),
        posterior=checked_array(stored["posterior"], len(setting.units.levels), count),
        vcov=checked_array(stored["vcov"], *(count, len(setting.parameter_names)) * 2),
        trace=checked_array(stored["trace"], len(stored["trace"])),
        start_loglik=checked_array(stored["start_loglik"], starts),
        start_status=np.array([STATUSES.index(status) for status in stored["start_status"]]),
        start_iterations=checked_array(stored["start_iterations"], starts, dtype=np.int64),
        best_start=range(starts).index(stored["best_start"]),
        loglik=float(stored["loglik"]),
        shortfall=float(stored["shortfall"]),
        acceptance=float(stored["acceptance"]),
        messages=tuple(map(str, stored["messages"])),
    )


def _mixture(stored: Stored, model: Model) -> FittedMixture:
    shared, columns = stored["shared"], tuple(map(bool, stored["shared"]["columns"]))
    if stored["method"] not in METHODS or len(columns) != len(model.frame.basis):
        raise ValueError("the method or the shared columns are not those of a mixture of this model")
    sharing = Sharing(columns, varcorr=bool(shared["varcorr"]), dispersion=bool(shared["dispersion"]))
    setting = Setting(model, stored["group"], sharing, stored["method"], int(stored["nodes"]))
    candidates = {len(each["proportions"]): _candidate(each, setting) for each in stored["candidates"]}
    if stored["components"] not in candidates:
        raise ValueError("the chosen number of components is not among the candidates")
    return FittedMixture(setting, candidates, int(stored["components"]), stored["criterion"])


def read(path: str | os.PathLike[str], env: Mapping[str, Any] | None, family: Any) -> Fitted | FittedMixture:
    """The record in a file. `env` and `family` are the user's own code, which no file holds."""
    with archive.as_path(path).open("rb") as file:
        tree = _read_tree(file, str(path))
    try:
        model = read_model(tree, env, family)
        return _mixture(tree["mixture"], model) if tree["kind"] == "mixture" else _fit(tree, model)
    except MismatchError as error:
        raise InputError(str(error)) from None
    except _DAMAGE as error:
        raise _damaged(str(path), error) from error
