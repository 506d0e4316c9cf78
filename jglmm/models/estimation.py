"""One fit of a coded model."""

import dataclasses
from typing import Any

from jglmm.core import estimators
from jglmm.core.estimators import methods
from jglmm.core.likelihoods.maximum import Settings
from jglmm.core.runtime.devices import device_mesh, place
from jglmm.core.runtime.programs import run
from jglmm.core.runtime.sharding import distribute, maximise_on
from jglmm.errors import InputError
from jglmm.inference.diagnosis import failures
from jglmm.inference.estimates import from_solution
from jglmm.inference.fitted import Fitted
from jglmm.models.progress import stopwatch
from jglmm.models.start import read_start
from jglmm.specification.model import Model


def fit_model(
    model: Model,
    method: methods.Method,
    settings: Settings,
    start: Any = None,
    devices: Any = None,
    progress: bool | None = False,
) -> Fitted:
    """Fit a coded model, without warning of anything; the fit's `messages` say what went wrong."""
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
    structure = model.lay_out(padded=True, shards=shards)
    problem = on_host = model.problem(structure, padded=True)
    settings = dataclasses.replace(settings, start=read_start(model, structure, problem, start))
    if mesh is not None:
        problem = distribute(mesh, problem) if shards > 1 else place(mesh, problem)
        settings = place(mesh, settings)
    if method.name in estimators.SAMPLED:
        from jglmm.models.sampling import sample

        solution = sample(problem, settings, progress)
    else:
        with stopwatch(progress, "Fitting"):
            program, fixed = (maximise_on, (mesh,)) if shards > 1 else (estimators.solve, ())
            solution = run(program, problem, settings, fixed=fixed)
    estimates = from_solution(model, structure, solution)
    fit = Fitted(
        model, method, estimates, tuple(failures.messages(model, method, estimates, settings.max_iter))
    )
    if shards == 1:
        fit.keep(structure=structure, problem=on_host)
    return fit
