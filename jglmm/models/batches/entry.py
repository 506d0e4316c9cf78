"""`jglmm.fit_many` and `fit.bootstrap`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jglmm.core.runtime.devices import device_mesh
from jglmm.dialects import entry_point
from jglmm.inference.fitted import Fitted
from jglmm.inference.replicates import Replicates
from jglmm.models.batches.fits import Fits, warn_of_failures
from jglmm.models.batches.replicates import fit_responses, refit
from jglmm.models.batches.tables.coding import as_tables
from jglmm.models.batches.tables.fitting import fit_tables
from jglmm.models.batches.varying.inputs import read_inputs
from jglmm.models.simulation import fitted_truth, simulated_responses, warn_of_weights
from jglmm.specification.arguments import env_first, for_method, for_model
from jglmm.specification.options import read_settings


@entry_point
@env_first
def fit_many(
    formula: str | Sequence[str],
    data: Any,
    responses: Any = None,
    family: Any = "gaussian",
    *,
    columns: Mapping[str, Any] | None = None,
    link: Any = None,
    method: str = "auto",
    reml: bool | None = None,
    nodes: int | None = None,
    weights: Any = None,
    offset: Any = None,
    dispersion: Any = None,
    zero_inflation: str | None = None,
    parameters: Mapping[str, str] | None = None,
    correlation: Any = None,
    covariance: Mapping[str, Any] | None = None,
    solver: str = "auto",
    missing: str = "drop",
    start: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    optimizer: Any = None,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
    env: Mapping[str, Any] | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fits:
    """Fit one model to each of many responses, far faster than a loop over `jglmm.fit`. Returns `Fits`.

    data: one table; or a list or dict of tables, of any lengths and groups, each of which is a replicate.
    responses: an array (replicates, rows), or a table with one response a column. Each has a value for
        every row of `data`, or for every row that `fit` uses. A missing value drops that row for that
        response alone. Binomial responses are successes if the left side is `cbind`, which then gives
        the trials; otherwise they are 0 and 1, or shares of the trials in `weights`. For a list of
        formulas a replicate holds one response after another; an array (replicates, responses, rows) or
        a dict from each response to its array does too. Without it, all replicates have the table's own.
    columns: `{name: array (replicates, rows)}`, predictors that vary. They need not be in `data`, and are
        read a chunk at a time.
    weights, offset: as for `fit`, or each replicate's own, in the forms of `responses`. A missing value or
        a zero weight drops that row for that replicate alone, as does a missing value in `columns`.
    devices: the JAX devices to share the replicates among; by default all.
    progress: whether to show a bar; by default on long work in a terminal or notebook.

    The other arguments are those of `fit`, and the response need not be in `data`. A replicate that
    fails changes no other: `Fits.status` says why, and the batch gives one `ConvergenceWarning`.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy")
        >>> responses = pd.DataFrame({"time": sleep.Reaction, "speed": 1e5 / sleep.Reaction})
        >>> fits = jglmm.fit_many("y ~ Days + (1 | Subject)", sleep, responses)
        >>> fits.coef.round(1)
               Intercept  Days
        time       251.4  10.5
        speed      396.6 -11.1
    """
    arguments = locals()
    if (tables := as_tables(data)) is not None:
        fits, reason = fit_tables(*tables, arguments)
        warn_of_failures(fits, remark=reason)
        return Fits(fits)
    model, given = read_inputs(responses, columns, **for_model(arguments))
    options = read_settings(model, **for_method(arguments))
    fits = fit_responses(model, *options, given, device_mesh(devices), start=start, progress=progress)
    warn_of_failures(fits, responses=given)
    return Fits(fits)


def refit_simulated(
    fit: Fitted, source: Fitted, n: int, seed: int, devices: Any = None, **options: Any
) -> Replicates:
    """Fit the model of `fit` to `source.simulate(n, seed)`, without warning of anything.

    Both must have the same rows and trials. The options are those of `refit`.
    """
    model = fit.model
    responses = simulated_responses(source.model, fitted_truth(source), n, seed, device_mesh(devices))
    if model.proportions != source.model.proportions and (trials := model.frame.trials) is not None:
        read, unit = responses.read, 1 / trials if model.proportions else trials
        responses = responses._replace(read=lambda positions: read(positions) * unit)
    return refit(fit, responses, devices, **options)


def bootstrap(
    fit: Fitted,
    n: int = 1000,
    seed: int = 0,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Fits:
    """The parametric bootstrap: this model, by this method, fitted to each of `simulate(n, seed)`.

    Returns `Fits`. The responses are drawn a chunk at a time and not kept.
    The other arguments are those of `fit_many`.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.bootstrap(2, seed=1).coef.shape  # the default is 1,000
        (2, 2)
    """
    warn_of_weights(fit.model)
    fits = refit_simulated(fit, fit, n, seed, max_iter=max_iter, tol=tol, devices=devices, progress=progress)
    warn_of_failures(fits)
    return Fits(fits)
