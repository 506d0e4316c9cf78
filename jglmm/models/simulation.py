"""`jglmm.simulate` and `fit.simulate`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jglmm.core.design import Params, with_held_effects
from jglmm.core.estimators.interface import whole_number
from jglmm.core.runtime import batching, memory
from jglmm.core.runtime.devices import check_agreement, device_mesh, place, run_chunk
from jglmm.dialects import entry_point
from jglmm.errors import DataWarning, InputError, warn
from jglmm.inference.fitted import Fitted
from jglmm.models.batches.many_responses import Responses, model_without_response, with_categories
from jglmm.models.batches.truth import count_categories, dispersion_formula, read_truth
from jglmm.models.progress import progress_bar
from jglmm.specification.arguments import env_first, for_model
from jglmm.specification.correlations.matrices import is_matrix
from jglmm.specification.model import Model
from jglmm.specification.responses import build_models

# What given random effects add to each linear predictor; None if they are to be drawn.
Held = dict[str, np.ndarray] | None


def _weighs_likelihood(model: Model) -> bool:
    """Whether there are weights that are neither precisions nor trials, so say nothing of the draws."""
    weights = (part.frame.weights for part in model.parts if not part.distribution.has_precisions)
    return any(own is not None and (own != 1).any() for own in weights)


def warn_of_weights(model: Model) -> None:
    """For draws that are of use even if they are not quite like the data."""
    if _weighs_likelihood(model):
        warn(
            f"The weights of this {model.distribution.name} fit multiply the log-density, so each row is "
            "drawn as one observation whatever its weight. If they are frequencies, repeat the rows instead.",
            DataWarning,
        )


def refuse_weights(model: Model) -> None:
    """For results that are wrong unless the draws are like the data."""
    if _weighs_likelihood(model):
        raise InputError(
            f"These weights only multiply the {model.distribution.name} log-density, so they cannot be "
            "simulated. Leave them out; repeat rows for frequencies, or use an offset for exposures."
        )


def simulated_model(arguments: Mapping[str, Any]) -> Model:
    """The model in the arguments of `simulate` or `power`, whose dispersion and correlation are values."""
    series = given = arguments["correlation"]
    if isinstance(given, Mapping) and len(given) == 1 and all(own is not None for own in given.values()):
        (series,) = given
    elif given is not None and not is_matrix(given):
        raise InputError(
            f"To simulate, correlation needs its value, as in {{'ar1(time | g)': 0.5}}; it is {given!r}."
        )
    formula = dispersion_formula(arguments["dispersion"])
    options = for_model(arguments, dispersion=formula, correlation=series, linearised=False)
    model = build_models(build=model_without_response, **options)
    if model.distribution.support == "ordinal":
        model = with_categories(model, pd.RangeIndex(1, count_categories(arguments["thresholds"]) + 1))
    refuse_weights(model)
    return model


def fitted_truth(fit: Fitted) -> Params:
    """A fit's estimates as the parameters of a simulation."""
    if not fit.converged:
        raise InputError("This fit did not converge, so it has no estimates to simulate from. Mend it first.")
    return fit.params


def _chunks(model: Model, count: int, mesh: Mesh) -> batching.Chunks:
    return batching.plan_chunks(mesh, count, 8 * model.rows * (8 + sum(model.widths)))


def _fitted_effects(fit: Fitted) -> dict[str, np.ndarray]:
    """What the modes add to each linear predictor."""
    names, parts = list(fit.model.predictors), []
    for own in fit.responses:
        fixed = own.on_rows(own.model.own_rows(()), ())[0]
        parts.append([own.etas[name] - fixed[name] for name in fixed])
    return dict(zip(names, np.concatenate(parts, axis=1), strict=True))


class _Draws:
    """Draws the replicates at some positions. Unpickled, it uses that process's devices."""

    def __init__(
        self, model: Model, truth: Params, seed: int, count: int, held: Held = None, mesh: Mesh | None = None
    ) -> None:
        self._given, self._mesh = (model, truth, seed, count, held), mesh or device_mesh(jax.local_devices())
        design = model.design if held is None else with_held_effects(model.design, held)
        self._shared = place(self._mesh, (np.array(divmod(seed, 2**32), np.uint32), truth, design))
        self._size, self._shares = _chunks(model, count, self._mesh).size, model.shares

    def __reduce__(self) -> tuple[Any, ...]:
        return _Draws, self._given

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        size, draw = self._size, batching.draw_replicate
        parts = np.split(positions.astype(np.uint32), range(size, len(positions), size))
        y = np.concatenate([run_chunk(draw, self._mesh, size, self._shared, part) for part in parts])
        return y if self._shares is None else y / self._shares


def simulated_responses(
    model: Model, truth: Params, n: int, seed: int, mesh: Mesh, held: Held = None
) -> Responses:
    """`n` replicates that are drawn whenever they are read, so none is stored."""
    count, seed = whole_number(n, "n", 1), whole_number(seed, "seed", 0)
    if seed >= 2**64 or count > 2**32:
        raise InputError("seed must be below 2**64, and n at most 2**32.")
    check_agreement(mesh, count)
    return Responses(
        _Draws(model, truth, seed, count, held, mesh), pd.RangeIndex(count, name="replicate"), gaps=False
    )


def _draw(
    model: Model,
    truth: Params,
    n: int,
    seed: int,
    devices: Any,
    progress: bool | None,
    all_rows: bool,
    held: Held = None,
) -> np.ndarray:
    mesh = device_mesh(devices)
    responses, failed = simulated_responses(model, truth, n, seed, mesh, held), 0
    rows = model.frame.rows if all_rows and model.frame.rows is not None else slice(None)
    shape = n, model.frame.table_rows if all_rows else model.rows
    if (size := 8 * int(n) * shape[1]) > memory.host_limit():
        raise InputError(
            f"{n:,} responses of {shape[1]:,} rows would take {size / 2**30:,.1f} GB, more than the memory "
            "here. Lower n; `bootstrap` and `power` need not hold their responses."
        )
    result = np.full(shape, np.nan)
    with progress_bar(progress, n, "Simulating") as advance:
        for part, y in batching.map_chunks(responses.read, np.arange(n), _chunks(model, n, mesh)):
            result[part[0] : part[-1] + 1, rows] = y
            failed += int((~np.isfinite(y).all(axis=1)).sum())
            advance(len(part))
    if failed:
        family = model.distribution
        warn(
            f"In {failed:,} of {n:,} replicates the {family.link} link gave a mean that the {family.name} "
            "family cannot have, so those draws are not finite. Check the parameters, or change the link.",
            DataWarning,
        )
    return result


@entry_point
@env_first
def simulate(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    coef: Any,
    varcorr: Mapping[str, Any] | None = None,
    dispersion: Any = None,
    zero_inflation: str | None = None,
    zero_coef: Any = None,
    family_parameters: Mapping[str, float] | None = None,
    thresholds: Any = None,
    parameters: Mapping[str, str] | None = None,
    ranges: Any = None,
    correlation: Any = None,
    covariance: Mapping[str, Any] | None = None,
    n: int = 1,
    seed: int = 0,
    link: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    env: Mapping[str, Any] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Draw `n` responses from a model with given parameters, as an array (n, rows of `data`).

    coef: the fixed effects, by name or in order.
    varcorr: the variance components, `{factor: covariance}`; a number or a list gives the variances of
        independent random effects.
    dispersion: as `Fit.dispersion`, for a family that has one; the Gaussian's is σ². Several
        responses take a list or a dict of them, and come back one after another. A formula comes with
        the coefficients of the logarithm: `{"~ sex + (1 | g)": [0.1, 0.5]}`.
    zero_coef, family_parameters, thresholds: as in a `Fit`. Ordinal categories are numbered from 1.
    ranges: the range of a spatial term, or `{term: range}`.
    correlation: the residuals' structure with its value, such as `{"ar1(time | g)": 0.5}`; `us` takes a
        correlation matrix. Or, alone, the residuals' known covariance up to the dispersion.
    seed: replicate i depends on the seed and on i alone.
    devices: the JAX devices to share the replicates among; by default all.
    progress: whether to show a bar; by default on long work in a terminal or notebook.

    The other arguments are those of `fit`, and the response need not be in `data`. A binomial draw is
    a count of successes if the left side is `cbind`, and otherwise a share of the row's trials. A row
    that a fit would leave out is NaN.

    Examples:
        >>> plan = jglmm.datasets.load("sleepstudy")[["Days", "Subject"]]
        >>> truth = {"coef": [250, 5], "varcorr": {"Subject": [600, 35]}, "dispersion": 650}
        >>> jglmm.simulate("y ~ Days + (Days | Subject)", plan, **truth, n=20).shape
        (20, 180)
    """
    arguments = locals()
    model = simulated_model(arguments)
    return _draw(model, read_truth(model, arguments), n, seed, devices, progress, True)


def simulate_fit(
    fit: Fitted,
    n: int = 1,
    seed: int = 0,
    *,
    random: bool = True,
    devices: Any = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Draw `n` responses from the estimates, as an array (n, nobs).

    random: True to draw new random effects for each response. False keeps them at their BLUPs, as lme4's
        `re.form=NULL` does, and draws only the residuals, with any correlation that they have.

    The other options and the units are those of `jglmm.simulate`.

    Examples:
        >>> data = jglmm.datasets.load("sleepstudy")
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", data)
        >>> draws = fit.simulate(200, random=False)
        >>> round(float((draws - fit.fitted.to_numpy()).std() / fit.sigma), 1)
        1.0
    """
    if not isinstance(random, bool | np.bool_):
        raise InputError(
            f"random must be True (new random effects) or False (the fitted ones), not {random!r}."
        )
    warn_of_weights(fit.model)
    truth = fitted_truth(fit)
    return _draw(
        fit.model, truth, n, seed, devices, progress, False, None if random else _fitted_effects(fit)
    )
