"""`jglmm.fit` and `jglmm.design`."""

from collections.abc import Mapping, Sequence
from typing import Any

from jglmm.core.design import Design
from jglmm.dialects import entry_point
from jglmm.models.multivariate import make_fit
from jglmm.models.refitting.calls import fit_as_called
from jglmm.models.result import Fit
from jglmm.specification.arguments import env_first, for_model
from jglmm.specification.origin import origin_of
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
    """Fit a linear, generalised linear or nonlinear mixed model. A formula without random effects gives a
    GLM.

    formula: lme4's notation, such as `"y ~ x + (x | g)"`. A random term may have a covariance structure, as
        in `cs(0 + f | g)`; see docs/reference/formulas.md. A list of formulas gives a multivariate model,
        whose family, link, weights, offset and dispersion may be lists too.
    data: a pandas, Polars or Arrow table, or a dict of columns.
    family: the distribution of the response, by name, or a `Family` of your own. For measurements:
        "gaussian", "student", "gamma", "exponential", "lognormal", "inverse_gaussian" and "tweedie". For
        counts: "poisson", "negbin", "nbinom1", "genpoisson", "truncated_poisson", "truncated_negbin" and
        "quasipoisson". For successes and proportions: "binomial", "betabinomial", "quasibinomial" and "beta".
        For ordered categories: "ordinal". Their variances are in docs/guides/families.md.
    link: "identity", "log", "logit", "probit", "cloglog", "inverse" or "sqrt"; by default the family's.
    method: how the model is estimated; docs/guides/methods.md compares the methods.
        "auto": "exact" for a linear model or a GLM, "pql" for a quasi family, and otherwise "laplace".
        "exact", "laplace": maximum likelihood, exactly or by Laplace's approximation.
        "agq": adaptive Gauss-Hermite quadrature, for random effects on one grouping factor.
        "henderson", "em": the classical iterations for a linear model.
        "pql", "engel_keen", "mql", "gar", "gumbel": linearisations of a generalised model, which have no
            likelihood. Penalised quasi-likelihood is also called "schall".
        "mcem", "saem": Monte Carlo EM and stochastic approximation EM, which sample the random effects.
    reml: whether to use restricted maximum likelihood, for a linear or a linearised model. It is the default
        for a linear one, for "gar", and for a quasi family without random terms.
    nodes: for "agq", the nodes in each dimension: by default 15, 9 and 5 for one, two and three random
        effects a level, and 3 for more.
    weights: a column's name or an array. Weights are precisions for the Gaussian family, trials for a
        binomial proportion, and otherwise multiply each row's log-density. Rows of weight zero are removed.
    offset: a column's name or an array, which is added to any `offset()` in the formula.
    dispersion: a formula for its logarithm, such as "~ sex" for unequal residual variances or "~ 1 + (1 |
        g)"; or a number to hold it at.
    zero_inflation: a formula for the logit of a structural zero, such as "~ 1" or "~ x + (1 | g)"; "~ ." has
        the terms of `formula`. With a family that has no zeros of its own it gives a hurdle model.
    parameters: `{name: formula}`, such as `{"a": "~ 1 + (1 | g)", "k": "~ 1"}`: the parameters of a nonlinear
        mean, which the right side writes out (`"y ~ a * exp(-k * x)"`) and which need a `start`; or those of
        your `Family`. Their terms on one factor are correlated, except those with `||`.
    correlation: of the residuals: "ar1(time | g)", "ar1(time | g, nugget=True)", "cs(g)" or "us(visit | g)".
        Or a matrix, their known covariance up to the dispersion: NumPy, SciPy sparse, or a frame labelled by
        the data's index. With `dispersion=1` that is a meta-analysis. For a list of formulas, "responses".
    covariance: `{factor: matrix}`, a known covariance among the factor's levels, such as a kinship matrix: a
        frame labelled by the levels, or the result of `jglmm.pedigree` or `jglmm.precision`.
    solver: "auto" chooses by cost, and "direct" among the exact ones. "sparse" and "iterative" force those.
    missing: "drop" rows with a missing value in anything that the model reads, or "raise".
    start: starting values: a `Fit`, of which the parts that this model shares are used; its `params`; or a
        dict with any of `coef`, `varcorr`, `dispersion`, `correlation`, `ranges`, `zero_coef`,
        `family_parameters` and `thresholds`.
    max_iter, tol: the most steps (200), and the goal for the squared Newton decrement per row (1e-12).
        "henderson", "em", "mcem" and "saem" take up to 1,000 steps. For the last two, `tol` (0.02) is the
        goal for the Monte Carlo error of the estimates, in standard errors.
    seed: fixes the iterative solver's probes, and a sampler's draws.
    optimizer: an optax optimiser. It runs until it is within a tenth of a standard error of the maximum, for
        up to 10,000 updates by default; Newton steps then finish.
    chains, draws, proposal: for "mcem" and "saem": the number of Markov chains (8); the size of the first
        sample over all chains (16 a chain), which "saem" keeps; and where draws are proposed from, "laplace"
        (the default) or "prior".
    m_step: for "mcem": "accelerated" (the default), a Newton step on the likelihood; or "plain", EM's own.
    devices: one of JAX's devices, or a list of them over which the leading factor's levels are spread.
    progress: whether to show the time, the iterations and the log-likelihood; by default on a long fit in a
        terminal or notebook.
    env: your own functions and constants for the formula.

    Returns a `Fit`. Bad input raises `InputError`, and so does an option that does not apply to the model.
    A fit that fails gives a `ConvergenceWarning` and is not `converged`.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy")
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", sleep)
        >>> fit.coef.round(2).to_dict()
        {'Intercept': 251.41, 'Days': 10.47}
        >>> cbpp = jglmm.datasets.load("cbpp")
        >>> herds = jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", cbpp, "binomial")
        >>> round(herds.aic, 1)
        194.1
    """
    arguments = locals()
    model = build_models(**for_model(arguments))
    return make_fit(fit_as_called(model, arguments, origin_of(arguments, model)))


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
    """The model and its data as a `Design`, the pytree that the functions of `jglmm.core` take.

    The arguments are those of `jglmm.fit`.
    Its rows are the table's rows that a fit would use, in their order.

    Examples:
        >>> design = jglmm.design("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> design.X.shape
        (180, 2)
    """
    return build_models(**for_model(locals(), linearised=True)).design
