"""`jglmm.fit` and `jglmm.design`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jglmm.core.design import Design
from jglmm.dialects import entry_point
from jglmm.errors import ConvergenceWarning, warn
from jglmm.models.estimation import fit_model
from jglmm.models.multivariate import make_fit
from jglmm.models.off_grid import missed_correlation
from jglmm.models.result import Fit
from jglmm.specification.arguments import env_first, for_method, for_model
from jglmm.specification.options import read_settings
from jglmm.specification.responses import build_models


@entry_point
@env_first
def fit(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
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
    devices: Any = None,
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a linear or generalised linear mixed model; a formula without random terms gives a GLM.

    formula: lme4's notation, such as `"y ~ x + (x | g)"`. A list of formulas gives a multivariate model,
        whose family, link, weights, offset and dispersion may be lists too.
    data: a pandas, Polars or Arrow table, or a dict of columns.
    family: gaussian, binomial, poisson, gamma, exponential, negbin, genpoisson, beta, quasipoisson,
        quasibinomial, or a `Family`.
    link: identity, log, logit, probit, cloglog, inverse or sqrt; by default the family's.
    method: "auto" is exact for a linear model and "laplace" otherwise; "agq" is adaptive Gauss-Hermite
        quadrature for one factor, with `nodes` a dimension. "henderson" and "em" are fixed points for a
        linear model. "pql" (or "schall"; the default for a quasi family), "engel_keen", "mql", "gar" and
        "gumbel" linearise a generalised one. "mcem" and "saem" sample its effects.
    reml: for a linear or a linearised model; the default for a linear one, for "gar", and for a quasi
        family without random terms.
    weights, offset: a column's name or an array. Weights are precisions for the Gaussian family, trials
        for a binomial proportion, and otherwise multiply each row's log-density.
    dispersion: a formula for its logarithm, such as "~ sex" or "~ 1 + (1 | g)", or a number to hold it at.
    zero_inflation: a formula for the logit of a structural zero, such as "~ 1" or "~ x + (1 | g)"; "~ ." has
        the terms of `formula`. With a family that has no zeros of its own it gives a hurdle model.
    parameters: `{name: formula}`, such as `{"a": "~ 1 + (1 | g)", "k": "~ 1"}`: the parameters of a nonlinear
        mean, which the right side writes out (`"y ~ a * exp(-k * x)"`) and which need a `start`; or those of
        your `Family`. Their terms on one factor are correlated, except those with `||`.
    correlation: of the residuals: "ar1(time | g)", "ar1(time | g, nugget=True)", "cs(g)" or "us(visit | g)".
        Or a matrix, their known covariance up to the dispersion: NumPy, SciPy sparse, or a frame labelled by
        the data's index. With `dispersion=1` that is a meta-analysis. For a list of formulas, "responses".
    covariance: `{factor: frame}`, a known covariance among the factor's levels, labelled by them.
    solver: "auto" chooses by cost, and "direct" among the exact ones. "sparse" and "iterative" force those.
        `seed` fixes the iterative solver's probes, and a sampler's draws.
    missing: "drop" rows with a missing value, or "raise".
    start: a `Fit`, its `params`, or a dict with any of `coef`, `varcorr`, `dispersion`, `correlation`,
        `zero_coef` and `family_parameters`.
    max_iter, tol: the most steps (200), and the goal for the squared Newton decrement per row (1e-12).
    optimizer: an optax optimiser, which runs until it is near the maximum; Newton steps then finish.
    chains, draws, proposal: for "mcem" and "saem": the number of chains, the first sample's size, and
        "laplace" or "prior".
    m_step: for "mcem": "accelerated", a Newton step on the likelihood; or "plain", EM's own.
    devices: one of JAX's devices, or a list of them over which the leading factor's levels are spread.
    progress: whether to show the time, the iterations and the log-likelihood; by default on a long fit in a
        terminal or notebook.
    env: your own functions and constants for the formula.

    Bad input raises `InputError`. A fit that fails gives a `ConvergenceWarning` and is not `converged`.
    """
    arguments = locals()
    model = build_models(**for_model(arguments))
    result = fit_model(model, *read_settings(model, **for_method(arguments)), start, devices, progress)
    for message in [*result.messages, *missed_correlation(result, devices)]:
        warn(message, ConvergenceWarning)
    return make_fit(result)


@entry_point
@env_first
def design(
    formula: str | Sequence[str],
    data: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    weights: Any = None,
    offset: Any = None,
    dispersion: Any = None,
    zero_inflation: str | None = None,
    parameters: Mapping[str, str] | None = None,
    correlation: Any = None,
    covariance: Mapping[str, Any] | None = None,
    solver: str = "auto",
    missing: str = "drop",
    seed: int = 0,
    env: Mapping[str, Any] | None = None,
) -> Design:
    """The model and its data as a pytree for `jglmm.core`. The arguments are those of `fit`.

    Its rows are the table's rows that a fit would use, in their order.
    """
    return build_models(**for_model(locals(), linearised=True)).design
