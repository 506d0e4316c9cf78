"""Writing a fit or a mixture, as docs/internals/file_format.md describes. Later releases must read it."""

import math
import os
from typing import Any

import numpy as np

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.registry import is_built_in
from jglmm.core.mixtures.likelihood import STATUSES
from jglmm.core.runtime.programs import run
from jglmm.formula import Coding, Frame, RandomTerm
from jglmm.inference.estimates import Estimates
from jglmm.inference.fitted import Fitted
from jglmm.inference.mixtures import estimates as mixtures
from jglmm.inference.mixtures.fitted import FittedMixture
from jglmm.specification.model import Model
from jglmm.specification.predictors.joint import JointModel
from jglmm.specification.stacked import StackedModel
from jglmm.storage import archive
from jglmm.storage.columns import Stored, write_column, write_index, write_labels
from jglmm.storage.named_models import write_named
from jglmm.version import __version__

FORMAT = "jglmm.fit"
# Raise this with any change to what is written below, and add a step to `migrations.py`.
VERSION = 3
CHECKED_ROWS = 16


def _log_densities(family: Distribution, y: Any, eta: Any, dispersion: Any) -> Any:
    further = {name: eta + 0.1 * i for i, name in enumerate(family.named[1:], 1)}
    return family.given(**further).kernel(y, eta, dispersion, None)


def family_check(model: Model, eta: np.ndarray, dispersion: float) -> np.ndarray:
    """The log-densities of a few rows, by which a user's own family is known again."""
    assert model.frame.y is not None
    y = model.frame.y[np.linspace(0, model.rows - 1, CHECKED_ROWS).astype(int)]
    return run(_log_densities, y, eta, np.float64(dispersion), fixed=(model.named_family,))


def _family(model: Model) -> Stored:
    family = model.named_family
    stored: Stored = {"name": family.name, "link": family.link, "built_in": is_built_in(family), "own": None}
    if not stored["built_in"]:
        # These predictors give a mean that every family can have.
        eta, dispersion = np.linspace(0.3, 0.7, CHECKED_ROWS) + (family.link == "inverse"), 1.3
        stored["own"] = {
            "support": family.support,
            "has_dispersion": family.has_dispersion,
            "eta": eta,
            "dispersion": dispersion,
            "log_densities": family_check(model, eta, dispersion),
        }
    return stored


def _term(term: RandomTerm) -> Stored:
    stored: Stored = {"factor": term.factor, "Z": term.Z, "independent": term.independent}
    if (own := term.structure) is not None:
        stored["structure"] = {"kind": own.kind, "rank": own.rank, "kernel": own.kernel}
    return stored


def _data(frame: Frame) -> Stored:
    return {
        "y": frame.y,
        "trials": frame.trials,
        "weights": frame.weights,
        "offset": frame.offset,
        "X": frame.X,
        "aliased": frame.aliased,
        "basis": frame.basis,
        "terms": [_term(term) for term in frame.terms],
        "groups": [
            {"name": name, "codes": grouping.codes, "levels": write_index(grouping.levels)}
            for name, grouping in frame.groups.items()
        ],
        "predictor_levels": [[name, write_index(levels)] for name, levels in frame.coding.levels.items()],
        "variables": [[name, write_column(column)] for name, column in frame.source_columns.items()],
        "index": write_index(frame.index),
        "rows": frame.rows,
        "missing_rows": frame.n_missing,
        "zero_weight_rows": frame.n_zero_weight,
        "response_name": frame.response_name,
        "success": write_labels([frame.success]),
    } | ({} if frame.categories is None else {"categories": write_index(frame.categories)})


def write_coding(coding: Coding) -> Stored:
    """All but the levels, which are kept with the data. Functions from `env` are kept by name only."""
    return {
        "formula": coding.formula,
        "columns": coding.columns,
        "term_columns": list(coding.term_columns.items()),
        "random_columns": coding.random_columns,
        "states": coding.states,
        "offset_argument": coding.offset_argument,
        "constants": coding.vocabulary.constants,
        "functions": coding.function_names,
    }


def _coded(frame: Frame) -> Stored:
    return {"coding": write_coding(frame.coding), "data": _data(frame)}


def _predictors(model: Model) -> Stored:
    """Nothing for a lone mean. The first predictor's formula is the response's, and the dispersion's is
    kept with the dispersion."""
    stored = [
        {"name": name, "prefix": part.prefix, "separate": part.separate, "fixed": part.fixed}
        | (_coded(part.frame) if position and part.fixed else {})
        for position, (name, part) in enumerate(model.predictors.items())
    ]
    return {"predictors": stored} if isinstance(model, JointModel) else {}


def _response(model: Model) -> Stored:
    series = model.series
    return {
        "family": _family(model),
        **_coded(model.conditional),
        **_predictors(model),
        **write_named(model),
        "dispersion": _coded(model.dispersion) if isinstance(model.dispersion, Frame) else model.dispersion,
        "correlation": series and series.saved(),
    }


def model_tree(model: Model) -> Stored:
    """A model with its data, as `stored_models.read_model` reads it."""
    joined = {}
    if isinstance(model, StackedModel):
        joined = {"correlated_responses": model.series is not None, "independent_effects": model.apart}
    return {
        "responses": [_response(part) for part in model.parts],
        **{name: True for name, holds in joined.items() if holds},
        "covariance": [
            [factor, known.definition()]
            for factor, known in model.known.items()
            if factor not in model.priors
        ],
        "options": {"solver": model.solver, "seed": model.seed},
    }


def _write(path: str | os.PathLike[str], kind: str, tree: Stored) -> None:
    """Write a result of some kind, "fit" or "mixture", in the current format."""
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__, "kind": kind}
    archive.write(archive.as_path(path), header | tree)


def _number(value: float) -> float | str:
    """JSON has no NaN or infinity, which a failed fit may hold."""
    return value if math.isfinite(value) else str(value)


def _estimates(model: Model, estimates: Estimates) -> Stored:
    return {
        "coef": estimates.beta,
        "vcov": estimates.vcov,
        "covariance_root": estimates.root,
        "modes": [estimates.modes[name] for name in model.frame.groups],
        "dispersion": _number(estimates.dispersion),
        "loglik": _number(estimates.loglik),
        "loglik_error": _number(estimates.error),
        "decrement": _number(estimates.decrement),
        "converged": estimates.converged,
        "singular": estimates.singular,
        "iterations": estimates.iterations,
        "solver": estimates.solver,
        "delta": estimates.delta,
        "details": [[name, np.asarray(value)] for name, value in estimates.details.items()],
    }


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the fit to the file `path`, for `jglmm.load` in this or any later release.

    The file is a zip of JSON and `.npy` arrays, without pickle or code. It includes the rows and columns
    of the data that the model uses. An existing file is replaced only once the new one is complete.
    """
    model, method = fit.model, fit.method
    options = [[name, value if isinstance(value, str) else int(value)] for name, value in method.options]
    tree = {
        **model_tree(model),
        "method": {"name": method.name, "reml": method.reml, "nodes": method.nodes, "options": options},
        "estimates": _estimates(model, fit.estimates),
        "messages": list(fit.messages),
    }
    _write(path, "fit", tree)


def _candidate(estimates: mixtures.Estimates) -> Stored:
    return {
        "proportions": estimates.proportions,
        "coef": estimates.coef,
        "root": estimates.root,
        "dispersion": estimates.dispersion,
        "singular": estimates.singular,
        "modes": estimates.modes,
        "posterior": estimates.posterior,
        "vcov": estimates.vcov,
        "trace": estimates.trace,
        "start_loglik": estimates.start_loglik,
        "start_status": [STATUSES[status] for status in estimates.start_status],
        "start_iterations": estimates.start_iterations,
        "best_start": estimates.best_start,
        "loglik": _number(estimates.loglik),
        "shortfall": _number(estimates.shortfall),
        "acceptance": _number(estimates.acceptance),
        "messages": estimates.messages,
    }


def save_mixture(mixture: FittedMixture, path: str | os.PathLike[str]) -> None:
    """Write the mixture to the file `path`, for `jglmm.load` in this or any later release.

    As with `Fit.save`, the file holds no code, and includes the rows and columns that the model uses.
    """
    setting, shared = mixture.setting, mixture.setting.sharing
    own = {
        "group": setting.group,
        "shared": {"columns": shared.columns, "varcorr": shared.varcorr, "dispersion": shared.dispersion},
        "method": setting.method,
        "nodes": setting.nodes,
        "components": mixture.components,
        "criterion": mixture.criterion,
        "candidates": [_candidate(estimates) for estimates in mixture.candidates.values()],
    }
    _write(path, "mixture", model_tree(setting.model) | {"mixture": own})
