"""`fit.zero_test`: whether the data have more zeros than the model gives."""

import dataclasses

import numpy as np
import pandas as pd

from jglmm.core.runtime.devices import device_mesh
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction import host_families, states
from jglmm.inference.prediction.quantities import zero_probability
from jglmm.inference.prediction.surface import Surface, dispersions
from jglmm.models.batches.entry import refit_simulated
from jglmm.models.simulation import fitted_truth, refuse_weights, simulated_responses

# The statistic need not be exact, since data and replicates share its rule.
_NODES = 32
# So many simulated values are held at a time.
_MOST_VALUES = 2**22


def _check(fit: Fitted) -> None:
    family = fit.model.distribution
    if len(fit.responses) > 1:
        raise InputError("zero_test is for one response. Fit that response alone.")
    if family.quasi:
        raise InputError(
            f"The {family.name} family does not say how many zeros to expect. Fit one with a likelihood, "
            "such as nbinom1 or betabinomial."
        )
    binary = family.support == "binomial" and host_families.fitted_sizes(fit.model).max() == 1
    if binary or family.support == "ordinal" or not family.conditional.has_zeros:
        what = "a binary response" if binary else f"the {family.name} family"
        raise InputError(
            f"zero_test does not serve {what}, whose zeros are either impossible or fitted as an outcome of "
            "their own. It is for counts, and for the tweedie family."
        )
    refuse_weights(fit.model)


def _surface(fit: Fitted) -> Surface:
    model = fit.model
    rows, size = model.own_rows(model.effect_names), host_families.fitted_sizes(model)
    return Surface(fit, rows, dispersions(fit, model.rows), size, marginal=True)


def _roughly_expected(fit: Fitted) -> float:
    surface = _surface(fit)
    kept, places = states.distinct(surface.state, between := surface.between())
    root = states.roots(between[kept])
    rule = states.scattered_rule(root.shape[2], _NODES) if root.shape[2] else None
    found = states.average(zero_probability, surface.state.take(kept), root, rule)
    return float(states.spread_back(found, places).sum())


def zero_test(fit: Fitted, n: int = 1000, seed: int = 0, *, progress: bool | None = None) -> pd.Series:
    """A parametric bootstrap test for excess zeros: `observed`, `expected`, their `ratio`, and `p_value`.

    The expected number of zeros is averaged over the random effects. The statistic is the observed number
    less the expected one. It is set against those of `n` responses that are simulated from `seed` and each
    fitted anew, so the test allows for all that was estimated. It is one-sided.
    `progress` is as for `fit_many`.

    Overdispersion gives excess zeros too, so test a negbin fit before adding `zero_inflation=`.
    """
    _check(fit)
    model, y = fit.model, fit.model.frame.y
    assert y is not None
    responses = simulated_responses(model, fitted_truth(fit), n, seed, device_mesh(None))
    parts = np.array_split(np.arange(n), min(n, -(-n * model.rows // _MOST_VALUES)))
    zeros = np.concatenate([(responses.read(part) == 0).sum(axis=1) for part in parts])
    outcome, draws = refit_simulated(fit, fit, n, seed, progress=progress).outcome, []
    for i in np.flatnonzero(outcome.converged):
        own = {name: getattr(outcome, name)[i] for name in ("beta", "root", "delta", "dispersion")}
        refit = dataclasses.replace(fit, estimates=dataclasses.replace(fit.estimates, **own))
        draws.append(zeros[i] - _roughly_expected(refit))
    if len(draws) < n:
        warn(
            f"{n - len(draws):,} of {n:,} simulated responses could not be fitted, and p_value rests on the "
            "others. fit.bootstrap(n, seed).status says why.",
            ConvergenceWarning,
        )
    observed, expected = np.count_nonzero(y == 0), _surface(fit).values(zero_probability).sum()
    # Rounding must not break the ties of a discrete statistic.
    as_large = np.count_nonzero(np.array(draws) >= observed - _roughly_expected(fit) - 1e-4)
    with np.errstate(all="ignore"):
        cells = {"observed": observed, "expected": expected, "ratio": observed / expected}
    p_value = (1 + as_large) / (1 + len(draws)) if draws else np.nan
    return pd.Series(cells | {"p_value": p_value}, dtype=float, name="zero_test")
