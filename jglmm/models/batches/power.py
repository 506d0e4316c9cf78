"""`jglmm.power`."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import solve_triangular

from jglmm.core.runtime.devices import device_mesh
from jglmm.core.solvers.layout import spans
from jglmm.dialects import entry_point
from jglmm.errors import InputError
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.replicates import Replicates, Status
from jglmm.inference.testing.estimable import term_functions
from jglmm.models.batches.fits import warn_of_failures
from jglmm.models.batches.replicates import fit_responses
from jglmm.models.simulation import simulated_model, simulated_responses
from jglmm.specification.arguments import for_method
from jglmm.specification.model import Model
from jglmm.specification.options import read_settings
from jglmm.specification.parameters import read_truth


def _tests(model: Model) -> dict[str, np.ndarray]:
    """Each term's hypothesis, as rows over the whitened columns of all responses."""
    tests, rank = {}, len(model.frame.basis)
    for part, at in zip(model.parts, spans([len(part.frame.basis) for part in model.parts]), strict=True):
        prefix = "" if part is model else f"{part.frame.response_name}:"
        for term, rows in term_functions(part.frame, 3).items():
            tests[prefix + term] = np.pad(rows, ((0, 0), (at.start, rank - at.stop)))
    return tests


def _rejections(fits: Replicates, whitened_rows: np.ndarray, alpha: float) -> float:
    """How many sound replicates reject that these functions of the whitened coefficients are zero."""
    if not len(whitened_rows):
        return np.nan
    frame, sound = fits.model.frame, fits.status == Status.CONVERGED
    rows = np.zeros((len(whitened_rows), len(frame.columns)))
    rows[:, ~frame.aliased] = solve_triangular(frame.basis, whitened_rows.T, trans="T").T
    values = np.nan_to_num(fits.outcome.beta[sound]) @ rows.T
    covariances = rows @ np.nan_to_num(fits.outcome.vcov[sound], copy=False) @ rows.T
    statistics = (values * np.linalg.solve(covariances, values[..., None])[..., 0]).sum(axis=1)
    return float(np.count_nonzero(statistics > special.chdtri(len(rows), alpha)))


def exact_interval(count: np.ndarray, n: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's interval for a probability, from `count` events in `n` trials."""
    tail = (1 - level) / 2
    lower = np.where(count == 0, 0.0, special.betaincinv(count, n - count + 1, tail))
    return lower, np.where(count == n, 1.0, special.betaincinv(count + 1, n - count, 1 - tail))


@entry_point
def power(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    coef: Any,
    varcorr: Mapping[str, Any] | None = None,
    dispersion: Any = None,
    correlation: Mapping[str, float] | None = None,
    covariance: Mapping[str, Any] | None = None,
    n: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    level: float = 0.95,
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
    """The power of each fixed term's test on the design in `data`, from `n` simulated and fitted studies.

    The test is that of `fit.anova(type=3, ddf="normal")`, at the significance level `alpha`: Wald's
    chi-square for "the term's effects are zero", averaged with equal weights over the factors that it
    interacts with. It is asymptotic, and rejects too often where a factor has few levels.

    The result has a row for each term but the intercept:
    power: the share of all replicates that reject. One that fails, or shows separation, does not reject.
    lower, upper: the Monte Carlo interval of `power`, with confidence `level`.
    df: the test's degrees of freedom; 0, with no power, for a term that the others span.
    failed, singular: the shares of replicates that failed, and that have a covariance on its boundary.

    The other arguments are those of `simulate` and of `fit`.
    """
    arguments = locals()
    check_level(level)
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(f"alpha must be a number between 0 and 1, such as 0.05, not {alpha!r}.")
    model = simulated_model(arguments)
    if not any(term for part in model.parts for term in part.frame.coding.term_factors.values()):
        raise InputError("The formula has no fixed term but the intercept, so there is nothing to test.")
    tests, mesh = _tests(model), device_mesh(devices)
    options = read_settings(model, **for_method(arguments))
    truth = read_truth(model, coef, varcorr, dispersion, correlation)
    responses = simulated_responses(model, truth, n, seed, mesh)
    fits = fit_responses(model, *options, responses, mesh, start=start, progress=progress)
    warn_of_failures(fits, "they count as not significant")
    count = np.array([_rejections(fits, rows, alpha) for rows in tests.values()])
    lower, upper = exact_interval(count, n, level)
    columns = {"power": count / n, "lower": lower, "upper": upper, "df": [len(r) for r in tests.values()]}
    shares = {"failed": np.count_nonzero(fits.status) / n, "singular": fits.outcome.singular.mean()}
    return pd.DataFrame(columns | shares, list(tests))
