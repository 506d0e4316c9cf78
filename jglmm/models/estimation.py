"""One fit of a coded model, which may start from another fit."""

import dataclasses
from typing import Any

import numpy as np

from jglmm.core import estimators
from jglmm.core.arrangement import Structure
from jglmm.core.covariances import covariance
from jglmm.core.estimators import methods
from jglmm.core.estimators.interface import check_plain
from jglmm.core.likelihoods.linear.patterns import with_condensed
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Point, Problem
from jglmm.core.runtime import memory, targets
from jglmm.core.runtime.devices import device_mesh, place, target_of
from jglmm.core.runtime.programs import run
from jglmm.core.runtime.sharding import distribute, maximise_on
from jglmm.errors import InputError
from jglmm.inference.diagnosis import failures, variances
from jglmm.inference.estimates import covariances, from_solution
from jglmm.inference.fitted import Fitted
from jglmm.models import piloting
from jglmm.models.progress import fit_status
from jglmm.models.restarts import best_maximum
from jglmm.models.wrapper import record_of
from jglmm.specification.model import Model
from jglmm.specification.parameters import starting_point
from jglmm.specification.predictors.named import NamedModel


def _same_family(model: Model, other: Model) -> bool:
    own, theirs = model.distribution.innermost, other.distribution.innermost
    return type(own) is type(theirs) and own.name == theirs.name


def _from_fit(model: Model, fit: Fitted) -> dict[str, Any]:
    """The parts of another fit that this model has too."""
    coef = {name: value for name, value in fit.coef.items() if name in model.frame.columns}
    start: dict[str, Any] = {"coef": coef}
    varcorr = covariances(fit.model, fit.estimates.root)
    if fit.model.effect_names == model.effect_names:
        same = [covariance.same_term(tuple(term.shape[1] for term in f.terms)) for f in model.factors]
        start["varcorr"] = {
            name: varcorr[name] * mask for name, mask in zip(model.effect_names, same, strict=True)
        }
    theirs = fit.model
    if model.series and theirs.series:
        start["correlation"] = model.series.start_from(theirs.series, fit.estimates.delta[theirs.kappa_span])
    if _same_family(model, theirs):
        alike = theirs.dispersion_names == model.dispersion_names and theirs.rows == model.rows
        pairs = zip(theirs.parts, model.parts, strict=False)
        alike = alike and all(a.frame.index.equals(b.frame.index) for a, b in pairs)
        by_row = fit.dispersion if len(theirs.predictors) == 1 else fit.row_dispersion
        start["dispersion"] = by_row if alike else fit.estimates.dispersion
    return start


def read_start(model: Model, structure: Structure, problem: Problem, start: Any) -> Point | None:
    """`starting_point`, for a `Fit` too."""
    if not isinstance(fit := record_of(start), Fitted):
        return starting_point(model, structure, problem, start)
    point: Any = starting_point(model, structure, problem, _from_fit(model, fit))
    if _same_family(model, fit.model) and model.shape_names == fit.model.shape_names:
        point.log_dispersion[model.shape_span] = fit.estimates.delta[fit.model.shape_span]
    for name, at in fit.model.prior_spans.items():
        prior, values = model.priors.get(name), fit.estimates.delta[at]
        if type(prior) is type(theirs := fit.model.priors[name]):
            point.log_dispersion[model.prior_spans[name]] = np.where(theirs.held(values), np.nan, values)
    return point


def prepared(model: NamedModel, start: Any) -> tuple[NamedModel, Any, bool]:
    """`piloting.piloted`, for a `Fit` too; and whether the start leaves the covariances open."""
    if isinstance(fit := record_of(start), Fitted):
        start = _from_fit(model, fit)
        if _same_family(model, fit.model) and model.shape_names == fit.model.shape_names:
            start["family_parameters"] = fit.distribution.shape_values()
        if fit.model.frame.columns != model.frame.columns:
            start.pop("varcorr", None)
    model, start = piloting.piloted(model, start)
    return model, start, isinstance(start, dict) and "varcorr" not in start


@memory.explained()
def fit_model(
    model: Model,
    method: methods.Method,
    settings: Settings,
    start: Any = None,
    devices: Any = None,
    progress: bool | None = False,
    restart: bool = True,
) -> Fitted:
    """Fit a coded model, without warning of anything; the fit's `messages` say what went wrong.

    restart: whether a fit without a `start` may look for a higher maximum.
    """
    mesh = None if devices is None else device_mesh(devices)
    shards = 1 if mesh is None else mesh.size
    if shards > 1 and not model.effect_names:
        raise InputError(
            "A fit is spread over devices by the levels of a factor, and this model has none. "
            "Give one device."
        )
    if shards > 1 and (model.structured or model.known or method.estimator != "likelihood"):
        raise InputError(
            "Only a likelihood fit without dispersion=, correlation= or covariance= can be spread over "
            "devices. Give one device."
        )
    if shards > 1:
        check_plain(model.distribution, "A fit over several devices", "Give one device.")
    unstarted = start is None or (isinstance(start, dict) and not start)
    if isinstance(model, NamedModel):
        model, start, unstarted = prepared(model, start)
    target = None if mesh is None else target_of(mesh)
    with targets.using(target):
        structure = model.lay_out(padded=True, complete=True, shards=shards)
    profiled = method.estimator == "likelihood" and model.distribution.linear and not model.structured
    given = structure.in_place(model.frame.X, model.frame.basis) if profiled else None
    problem = on_host = model.problem(structure, padded=True, X=given)
    settings = settings.for_one_fit(problem, read_start(model, structure, problem, start))
    if method.estimator == "likelihood":
        problem = with_condensed(problem)
    if mesh is not None:
        problem = distribute(mesh, problem) if shards > 1 else place(mesh, problem)
    program, fixed = (maximise_on, (mesh,)) if shards > 1 else (estimators.solve, ())

    def placed(restart: Any) -> Settings:
        own = dataclasses.replace(settings, restart=restart)
        return own if mesh is None else place(mesh, own)

    def search(restart: Any) -> Solution:
        return run(program, problem, placed(restart), fixed=fixed)

    doubts: list[str] = []
    if method.name in estimators.SAMPLED:
        from jglmm.models.sampling import sample

        solution = sample(problem, placed(None), progress)
    else:
        with targets.using(target), fit_status(progress) as show:
            solution = search(settings.restart)
            if restart and unstarted and settings.restart is not None:
                solution, doubts = best_maximum(model, method, problem.terms, settings, solution, search)
            show(solution)
    estimates = from_solution(model, structure, solution)
    peak = method.estimator == "likelihood" and variances.is_peak(solution)
    messages = failures.messages(model, method, estimates, settings.max_iter, peak) + doubts
    if isinstance(model, NamedModel):
        estimates, messages = piloting.judged(model, estimates, messages)
    fit = Fitted(model, method, estimates, tuple(messages))
    if shards == 1:
        fit.keep(structure=structure, **({"problem": on_host} if given is None and not model.priors else {}))
    return fit
