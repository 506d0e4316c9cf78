"""`jglmm.compare` and `fit.dispersion_test`: likelihood-ratio tests between fits."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jglmm.core.estimators import LINEARISED, SAMPLED
from jglmm.core.estimators.methods import whole_number
from jglmm.core.families import registry
from jglmm.errors import ConvergenceWarning, InputError
from jglmm.inference.testing import nesting
from jglmm.inference.testing.chi_bar import ChiBar
from jglmm.inference.testing.ratios import ratio_statistic, simulated_p_value
from jglmm.models.batches.entry import refit_simulated
from jglmm.models.comparable import check_comparable, formula_text, labels, share_restricted_likelihood
from jglmm.models.simulation import refuse_weights
from jglmm.specification.model import Model
from jglmm.specification.options import settings_like

if TYPE_CHECKING:
    from jglmm.models.result import Fit

_ALTERNATIVES = ("negbin", "genpoisson")


def _warn(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _fit_by_ml(model: Model, like: "Fit") -> "Fit":
    """Fit a model by ML, with the approximation that another fit used."""
    from jglmm.models.fitting import fit_model

    return fit_model(model, *settings_like(model, like._method, reml=False))


def _approximation(fit: "Fit") -> int | None:
    """The number of nodes for each effect; None if the effects are sampled."""
    return None if fit.method in SAMPLED else fit._method.nodes


def _test(small: "Fit", large: "Fit", bootstrap: int, seed: int, progress: bool | None) -> dict[str, Any]:
    """The cells of the table that test `large` against `small`."""
    if not (small.converged and large.converged):
        failed = large if small.converged else small
        _warn(
            f"The {failed.family} fit of {formula_text(failed)} by ML did not converge, so it is not tested."
        )
        return {"reference": "not converged"}
    lost, df = nesting.boundaries(small._model, large._model), large.n_params - small.n_params
    if lost is None:
        return {"reference": "not nested"}
    if small._model.factors and _approximation(small) != _approximation(large):
        return {"reference": "different approximations"}
    if df == 0:
        return {"reference": "same model"}
    if unknown := [fit for fit in (small, large) if math.isnan(fit.loglik)]:
        _warn(
            f"The draws are too few to estimate the likelihood of {formula_text(unknown[0])}, so it is not "
            "tested. Raise draws, or compare fits by method='laplace'."
        )
        return {"reference": "no likelihood"}
    # The fits' probes or draws count as independent.
    error, null = math.hypot(small._estimates.error, large._estimates.error), ChiBar(df, lost)
    statistic = float(ratio_statistic(large.loglik - small.loglik, large.nobs, error))
    if math.isnan(statistic):
        _warn(
            f"{formula_text(large)} has a lower likelihood than {formula_text(small)}, which it contains, "
            "so it is not at its highest maximum and is not tested. Refit it with another `start`."
        )
        return {"reference": "not converged"}
    cells = {"statistic": statistic, "df": df, "p_value": null.p_value(statistic), "reference": str(null)}
    cells["statistic_error"] = 2 * error
    if bootstrap:
        refits = [refit_simulated(fit, small, bootstrap, seed, progress=progress) for fit in (small, large)]
        draws = ratio_statistic(refits[1].loglik.to_numpy() - refits[0].loglik.to_numpy(), large.nobs, error)
        if unfitted := np.count_nonzero(np.isnan(draws)):
            _warn(
                f"{unfitted:,} of {bootstrap:,} bootstrap replicates for {formula_text(large)} "
                "could not be fitted by both models. p_bootstrap rests on the others."
            )
        cells["p_bootstrap"] = simulated_p_value(statistic, draws)
    return cells


def _test_columns(fits: Sequence["Fit"], bootstrap: int) -> list[str]:
    estimated = any(fit._estimates.solver == "iterative" or fit.method in SAMPLED for fit in fits)
    return [
        "statistic",
        *["statistic_error"] * estimated,
        "df",
        "p_value",
        *["p_bootstrap"] * bool(bootstrap),
    ]


def _bootstrap_options(
    fits: Sequence["Fit"], bootstrap: Any, seed: Any, progress: Any
) -> tuple[int, int, bool | None]:
    bootstrap = whole_number(bootstrap, "bootstrap", 0)
    if not bootstrap and (seed is not None or progress is not None):
        raise InputError("seed and progress apply to the bootstrap. Add bootstrap=1000, or leave them out.")
    for fit in fits if bootstrap else ():
        refuse_weights(fit._model)
    return bootstrap, 0 if seed is None else whole_number(seed, "seed", 0), progress


def _linearised_table(given: Sequence["Fit"], bootstrap: int) -> list[dict[str, Any]]:
    """Each fit has its own working response, so twice a difference of their densities tests nothing."""
    if bootstrap:
        raise InputError(
            f"Fits by {given[0].method} have no likelihood ratio to bootstrap. Leave bootstrap out, or refit "
            "them with method='laplace'."
        )
    rows: list[dict[str, Any]] = []
    restricted = all(fit.reml for fit in given)
    for original in given:
        fit = _fit_by_ml(original._model, original) if original.reml and not restricted else original
        likelihood = f"{fit.method} working {_likelihood(fit, original)}"
        criteria = {name: fit.criterion(name, "linearised") for name in ("aic", "bic") if fit.converged}
        reference = "not converged" if not fit.converged else "no likelihood" if rows else ""
        rows.append({"n_params": fit.n_params, "likelihood": likelihood, **criteria, "reference": reference})
    return rows


def _likelihood(fit: "Fit", original: "Fit") -> str:
    return "REML" if fit.reml else "ML" if fit is original else "ML (refitted)"


def compare(
    *fits: "Fit", bootstrap: int = 0, seed: int | None = None, progress: bool | None = None
) -> pd.DataFrame:
    """Criteria for two or more fits of one response, and likelihood-ratio tests between them.

    The rows are in order of `n_params`, and `statistic`, `df` and `p_value` test a row against the one
    above it. `reference` names the statistic's null distribution, which is a mixture of chi-squares if a
    variance is tested against zero, or says why there is no test. `likelihood` says whether the fits are
    compared by REML or ML: REML fits are refitted by ML unless all have the same fixed effects.
    With the iterative solver or a sampler, `statistic_error` gives the statistic's Monte Carlo error, which
    the p-values do not allow for.

    Fits by one linearised method and link get `criterion(scale="linearised")` and no test; if only some
    are by REML, those are refitted by ML. Setting them against any other fit is an error.

    bootstrap: the number of responses to simulate from the smaller model of each test, from `seed` (0).
        Both models are refitted to each, which gives the column `p_bootstrap`. Weights that only multiply
        the log-density cannot be simulated, and are refused.
    progress: whether the bootstrap shows a bar; by default on long work in a terminal or notebook.
    """
    check_comparable(fits)
    options = _bootstrap_options(fits, bootstrap, seed, progress)
    names, given = zip(
        *sorted(zip(labels(fits), fits, strict=True), key=lambda p: p[1].n_params), strict=True
    )
    columns = ["n_params", "loglik", "aic", "bic", *_test_columns(fits, bootstrap), "reference", "likelihood"]
    if given[0].method in LINEARISED:
        return pd.DataFrame(_linearised_table(given, bootstrap), pd.Index(names, name="model"), columns)
    restricted = share_restricted_likelihood(fits)
    used = [_fit_by_ml(fit._model, fit) if fit.reml and not restricted else fit for fit in given]
    rows: list[dict[str, Any]] = []
    for original, above, fit in zip(given, [None, *used], used, strict=False):
        criteria = {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic} if fit.converged else {}
        test = {"reference": ""} if above is None else _test(above, fit, *options)
        rows.append({"n_params": fit.n_params, "likelihood": _likelihood(fit, original), **criteria, **test})
    return pd.DataFrame(rows, pd.Index(names, name="model"), columns)


def dispersion_test(
    fit: "Fit", against: str = "negbin", *, bootstrap: int = 0, seed: int | None = None,
    progress: bool | None = None,
) -> pd.Series:  # fmt: skip
    """The likelihood-ratio test of a Poisson fit against the same model in a family with a dispersion.

    against: "negbin", which only finds overdispersion and has the Poisson on its boundary, or
        "genpoisson", which finds underdispersion too.

    Returns that family's `dispersion`, then `statistic`, `df` and `p_value`. The other options are those
    of `jglmm.compare`, and so are the further entries `p_bootstrap` and `statistic_error`.
    """
    if fit.family != "poisson":
        raise InputError(
            f"dispersion_test needs a fit of the poisson family, not {fit.family}. For the dispersion of "
            "another family see confint, and for other pairs of models jglmm.compare."
        )
    if fit.method in LINEARISED:
        raise InputError(
            f"dispersion_test needs a likelihood, and a fit by {fit.method} has none. Refit with "
            "method='laplace', or fit the quasipoisson family and see its confint."
        )
    if not isinstance(against, str) or against not in _ALTERNATIVES:
        raise InputError(f"against must be one of {', '.join(_ALTERNATIVES)}, not {against!r}.")
    options = _bootstrap_options([fit], bootstrap, seed, progress)
    if not fit.converged:
        raise InputError("The fit did not converge, so its likelihood cannot be tested. Refit it first.")
    wider = _fit_by_ml(dataclasses.replace(fit._model, distribution=registry.resolve(against, fit.link)), fit)
    cells = _test(fit, wider, *options) | {"dispersion": wider.dispersion if wider.converged else math.nan}
    names = ["dispersion", *_test_columns([fit, wider], bootstrap)]
    return pd.Series({name: cells.get(name, math.nan) for name in names}, dtype=float, name=against)
