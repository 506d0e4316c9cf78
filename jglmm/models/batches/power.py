"""`jglmm.power`."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jglmm.core.runtime.devices import device_mesh
from jglmm.dialects import entry_point
from jglmm.errors import InputError
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.replicates import Status
from jglmm.inference.testing.hypotheses import check_type
from jglmm.inference.testing.reference import reference_kind
from jglmm.models.batches.fits import warn_of_failures
from jglmm.models.batches.replicates import fit_responses
from jglmm.models.batches.testing import WaldTests, terms_of
from jglmm.models.batches.truth import read_truth
from jglmm.models.simulation import simulated_model, simulated_responses
from jglmm.specification.arguments import env_first, for_method
from jglmm.specification.options import read_settings


def exact_interval(count: np.ndarray, n: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval for a probability, from `count` events in `n` trials."""
    tail = (1 - level) / 2
    lower = np.where(count == 0, 0.0, special.betaincinv(count, n - count + 1, tail))
    return lower, np.where(count == n, 1.0, special.betaincinv(count + 1, n - count, 1 - tail))


@entry_point
@env_first
def power(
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
    n: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    level: float = 0.95,
    type: int = 3,
    ddf: str = "satterthwaite",
    link: Any = None,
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
    optimizer: Any = None,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
    env: Mapping[str, Any] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Power analysis by simulation: the power of each fixed term's test on the design in `data`, from `n`
    simulated and fitted studies.

    The test is that of `fit.anova(type, ddf)`, at the significance level `alpha`. With `ddf="normal"`, and
    for a generalised model, it is asymptotic, and rejects too often where a factor has few levels.

    The result has a row for each term but the intercept:
    power: the share of all replicates that reject. One that fails, or shows separation, does not reject.
    lower, upper: the Monte Carlo interval of `power`, with confidence `level`.
    df: the test's degrees of freedom; 0, with no power, for a term that the others span.
    failed, singular: the shares of replicates that failed, and that have a covariance on its boundary.

    The other arguments are those of `jglmm.simulate` and of `jglmm.fit`.

    Examples:
        >>> plan = jglmm.datasets.load("sleepstudy")[["Days", "Subject"]]
        >>> truth = {"coef": [250, 5], "varcorr": {"Subject": [600, 35]}, "dispersion": 650}
        >>> found = jglmm.power("y ~ Days + (Days | Subject)", plan, **truth, n=20)  # the default is 1,000
        >>> found[["power", "lower", "upper"]].round(2)
              power  lower  upper
        Days    0.8   0.56   0.94
    """
    arguments = locals()
    check_level(level)
    check_type(type)
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must be a number between 0 and 1, such as 0.05, not {alpha!r}.")
    model = simulated_model(arguments)
    frames = (own.frame for part in model.parts for own in part.predictors.values() if own.fixed)
    if not any(term for frame in frames for term in frame.coding.term_factors.values()):
        raise InputError("The formula has no fixed term but the intercept, so there is nothing to test.")
    tests, mesh = terms_of(model, type), device_mesh(devices)
    options = read_settings(model, **for_method(arguments))
    reference_kind(model, options[0], ddf)
    truth = read_truth(model, arguments)
    if start is None and model.distribution.named:
        start = {"coef": truth.beta}
    responses = simulated_responses(model, truth, n, seed, mesh)
    fits = fit_responses(model, *options, responses, mesh, start=start, progress=progress)
    warn_of_failures(fits, "they count as not significant")
    p = WaldTests(fits).anova(type, ddf, "none", progress)["p_value"].to_numpy().reshape(n, len(tests))
    df = np.array([len(rows) for rows in tests.values()])
    count = np.where(df > 0, (p[fits.status == Status.CONVERGED] < alpha).sum(axis=0), np.nan)
    lower, upper = exact_interval(count, n, level)
    columns = {"power": count / n, "lower": lower, "upper": upper, "df": df}
    shares = {"failed": np.count_nonzero(fits.status) / n, "singular": fits.outcome.singular.mean()}
    return pd.DataFrame(columns | shares, list(tests))
