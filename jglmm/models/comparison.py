"""`jglmm.compare`: criteria and likelihood-ratio tests in one table."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jglmm.dialects import entry_point
from jglmm.errors import InputError
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.testing.comparable import check_comparable, labels, share_restricted_likelihood
from jglmm.inference.testing.criteria import criterion
from jglmm.inference.uncertainty.probes import is_probed
from jglmm.models.refitting.ratio_tests import bootstrap_options, fit_by_ml, ratio_columns, ratio_test
from jglmm.models.refitting.settling import settle
from jglmm.models.result import Fit
from jglmm.models.wrapper import record_of
from jglmm.report.labelled import ModelTable


def _linearised_table(given: Sequence[Fitted], bootstrap: int) -> list[dict[str, Any]]:
    """Each fit has its own working response, so twice a difference of their densities tests nothing."""
    if bootstrap:
        raise InputError(
            f"Fits by {given[0].method.name} have no likelihood ratio to bootstrap. Leave bootstrap out, "
            "or refit them with method='laplace'."
        )
    rows: list[dict[str, Any]] = []
    restricted = all(fit.reml for fit in given)
    for original in given:
        fit = fit_by_ml(original.model, original) if original.reml and not restricted else original
        likelihood = f"{fit.method.name} working {_likelihood(fit, original)}"
        criteria = {name: criterion(fit, name, "linearised") for name in ("aic", "bic") if fit.converged}
        reference = "not converged" if not fit.converged else "no likelihood" if rows else ""
        rows.append({"n_params": fit.n_params, "likelihood": likelihood, **criteria, "reference": reference})
    return rows


def _likelihood(fit: Fitted, original: Fitted) -> str:
    return ("REML" if fit.reml else "ML") + ("" if fit.reml == original.reml else " (refitted)")


@entry_point
def compare(
    *fits: Fit, bootstrap: int = 0, seed: int | None = None, progress: bool | None = None
) -> pd.DataFrame:
    """Compare two or more `fits` of one response by AIC, BIC and likelihood-ratio tests, as R's `anova` does.

    The rows are in order of `n_params`, and `statistic`, `df` and `p_value` test a row against the one
    above it. `reference` names the statistic's null distribution, which is a mixture of chi-squares if a
    variance is tested against zero, or says why there is no test. A zero inflation is tested against none
    like a variance; if it has terms, only the bootstrap gives a p-value. `likelihood` says whether the fits
    are compared by REML or ML: REML fits are refitted by ML unless all have the same fixed effects.
    With the iterative solver or a sampler, `statistic_error` gives the statistic's Monte Carlo error.
    Fits by the iterative solver are refitted: exactly if that is affordable, or else with further probes
    while the error could change a test or the order by a criterion, with a warning if it still could. Their
    p-values are for the statistic less two errors, and `criteria_error` is the error of `aic` and `bic`.

    Fits by one linearised method and link get `criterion(scale="linearised")` and no test; if only some
    are by REML, those are refitted by ML. Setting them against any other fit is an error.

    bootstrap: the number of responses to simulate from the smaller model of each test, from `seed` (0).
        Both models are refitted to each, which gives the column `p_bootstrap`. Weights that only multiply
        the log-density cannot be simulated, and are refused.
    progress: whether the bootstrap shows a bar; by default on long work in a terminal or notebook.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy")
        >>> intercepts = jglmm.fit("Reaction ~ Days + (1 | Subject)", sleep)
        >>> slopes = jglmm.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> jglmm.compare(intercepts, slopes).iloc[1][["statistic", "df"]].astype(float).round(1).to_dict()
        {'statistic': 42.8, 'df': 2.0}
    """
    for other in fits:
        if not isinstance(other, Fit):
            raise InputError(
                f"compare takes the results of jglmm.fit, not a {type(other).__name__}. Write compare(a, b), "
                "or compare(*fits) for a list."
            )
    records = [record_of(fit) for fit in fits]
    check_comparable(records)
    options = bootstrap_options(records, bootstrap, seed, progress)
    names, given = zip(
        *sorted(zip(labels(records), records, strict=True), key=lambda p: p[1].n_params), strict=True
    )
    columns = [
        "n_params",
        "loglik",
        "aic",
        "bic",
        *["criteria_error"] * any(map(is_probed, records)),
        *ratio_columns(records, bootstrap),
        "reference",
        "likelihood",
    ]
    if given[0].uncertainty is Uncertainty.WORKING:
        return ModelTable(_linearised_table(given, bootstrap), pd.Index(names, name="model"), columns)
    restricted = share_restricted_likelihood(records)
    used = [fit_by_ml(fit.model, fit) if fit.reml and not restricted else fit for fit in given]
    used, errors = settle(used, criteria=True)
    rows: list[dict[str, Any]] = []
    for k, (original, fit) in enumerate(zip(given, used, strict=True)):
        criteria = {"loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic} if fit.converged else {}
        criteria |= {"criteria_error": 2 * fit.estimates.error} if fit.converged else {}
        test = ratio_test(used[k - 1], fit, errors[k - 1, k], *options) if k else {"reference": ""}
        rows.append({"n_params": fit.n_params, "likelihood": _likelihood(fit, original), **criteria, **test})
    return ModelTable(rows, pd.Index(names, name="model"), columns)
