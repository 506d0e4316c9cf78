"""`jglmm.fit` and `jglmm.design`."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

from jglmm.core import methods
from jglmm.core.design import Design
from jglmm.core.devices import replicate_mesh
from jglmm.core.distribution import Distribution
from jglmm.core.maximum import Settings, maximise
from jglmm.core.programs import run
from jglmm.core.sharding import maximise_on
from jglmm.errors import ConvergenceWarning, InputError
from jglmm.formula.model import Model, build_model
from jglmm.inference import diagnosis
from jglmm.inference.estimates import from_solution
from jglmm.models.options import read_settings
from jglmm.models.progress import stopwatch
from jglmm.models.result import Fit
from jglmm.models.start import starting_point


def fit_model(
    model: Model, method: methods.Method, settings: Settings, start: Any = None, devices: Any = None
) -> Fit:
    """Fit a coded model, without warning of anything; the fit's `diagnostics` say what went wrong."""
    mesh = None if devices is None else replicate_mesh(devices)
    if mesh is not None and mesh.size > 1 and not model.effect_names:
        raise InputError(
            "A fit is spread over devices by the levels of a factor, and this model has none. "
            "Give one device."
        )
    structure = model.lay_out(padded=True, shards=1 if mesh is None else mesh.size)
    problem = model.problem(structure, padded=True)
    settings = dataclasses.replace(settings, start=starting_point(model, structure, problem, start))
    solution = run(maximise, problem, settings) if mesh is None else maximise_on(mesh, problem, settings)
    estimates = from_solution(model, structure, solution)
    return Fit(model, method, estimates, diagnosis.messages(model, method, estimates, settings.max_iter))


def fit(
    formula: str,
    data: Any,
    family: str | Distribution = "gaussian",
    *,
    link: str | None = None,
    method: str = "auto",
    reml: bool | None = None,
    nodes: int | None = None,
    weights: Any = None,
    offset: Any = None,
    solver: str = "auto",
    missing: str = "drop",
    start: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    optimizer: Any = None,
    devices: Any = None,
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a linear or generalised linear mixed model; a formula without random terms gives a GLM.

    formula: lme4's notation, such as `"y ~ x + (x | g)"`.
    data: a pandas, Polars or Arrow table, or a dict of columns.
    family: gaussian, binomial, poisson, gamma, exponential, negbin, genpoisson, beta, or a `Family`.
    link: identity, log, logit, probit, cloglog, inverse or sqrt; by default the family's.
    method: "auto" is exact for a linear model and "laplace" otherwise; "agq" is adaptive Gauss-Hermite
        quadrature for one factor, with `nodes` a dimension.
    reml: for a linear model, where it is the default.
    weights, offset: a column's name or an array. Weights are precisions for the Gaussian family, trials
        for a binomial proportion, and otherwise multiply each row's log-density.
    solver: "direct", "iterative" (for crossed factors too large to factor), or "auto" to choose by cost.
        `seed` fixes the iterative solver's probes.
    missing: "drop" rows with a missing value, or "raise".
    start: a `Fit`, its `params`, or a dict with any of `coef`, `varcorr` and `dispersion`.
    max_iter, tol: the most steps (200), and the goal for the squared Newton decrement per row (1e-12).
    optimizer: an optax optimiser, which runs until it is near the maximum; Newton steps then finish.
    devices: one of JAX's devices, or a list of them over which the leading factor's levels are spread.
    progress: whether to show the time taken; by default on a long fit in a terminal or notebook.
    env: your own functions and constants for the formula.

    Bad input raises `InputError`. A fit that fails gives a `ConvergenceWarning` and is not `converged`.
    """
    model = build_model(
        formula, data, family, link=link, solver=solver, seed=methods.whole_number(seed, "seed", 0),
        weights=weights, offset=offset, missing=missing, env=env,
    )  # fmt: skip
    with stopwatch(progress, "Fitting"):
        result = fit_model(
            model, *read_settings(model, method, reml, nodes, max_iter, tol, optimizer), start, devices
        )
    for message in result.diagnostics["messages"]:
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def design(
    formula: str,
    data: Any,
    family: str | Distribution = "gaussian",
    *,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    solver: str = "auto",
    missing: str = "drop",
    seed: int = 0,
    env: Mapping[str, Any] | None = None,
) -> Design:
    """The model and its data as a pytree for `jglmm.core`. The arguments are those of `fit`.

    Its rows are the table's rows that a fit would use, in their order.
    """
    return build_model(
        formula, data, family, link=link, solver=solver, seed=methods.whole_number(seed, "seed", 0),
        weights=weights, offset=offset, missing=missing, env=env,
    ).design  # fmt: skip
