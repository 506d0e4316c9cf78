"""`jglmm.bayes`."""

from collections.abc import Mapping
from typing import Any

from jglmm.core.estimators.interface import check_plain
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.dialects import entry_point
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.formula.coding.frame import build_frame
from jglmm.models.bayesian.integration import Method, Setting, check_proper, integrate, read_method
from jglmm.models.bayesian.likelihood import likelihood
from jglmm.models.bayesian.priors import apply_prior
from jglmm.models.bayesian.result import Posterior
from jglmm.specification.arguments import env_first


@entry_point
@env_first
def bayes(
    formula: str,
    data: Any,
    family: str | Distribution = "poisson",
    *,
    prior: str | Mapping[str, Any] = "flat",
    method: str = "quadrature",
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    dispersion: float | None = None,
    form: str = "auto",
    power: float | None = None,
    draws: int | None = None,
    seed: int = 0,
    missing: str = "drop",
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Posterior:
    """Bayesian regression: the `Posterior` of a GLM without random effects, by numerical integration.

    prior: "flat", "normal" or "conjugate"; or a dict with one of these as its "kind", and parameters. Its
        "log_dispersion" is the mean and SD of the normal prior of that logarithm.
        "normal": takes "mean" with "sd" or "cov", over the coefficients. The default is wide, and scaled to
            the columns.
        "conjugate": pseudo-observations at the rows of "data", with the responses "mean", worth "size" rows.
            The default is Vachon's recipe for counts and one covariate, and otherwise the pooled mean at the
            data's own rows.
    method: how the posterior is integrated.
        "quadrature": exactly, by Naylor-Smith quadrature, or by importance sampling beyond five parameters.
        "laplace": by Tierney and Kadane's expansion.
        "normal": for positive Poisson counts, by treating log y as normal.
        "hierarchical": as "normal", with the estimate shrunk toward zero.
    dispersion: a number at which to hold it. By default it is integrated with the coefficients.
    form: for "laplace", "exponential" or "standard"; "auto" is the first for up to 2,000 rows.
    power: for "hierarchical", the exponent of its prior; more shrinks more. The default is 1/2 + 1/n².
    draws: for "quadrature", use importance sampling with at least so many draws, in any dimension.
    seed: fixes the draws of importance sampling, which also gives the intervals of the exact posterior.

    The other arguments are those of `fit`. An improper posterior raises `InputError`. An integral that is
    doubtful gives a `ConvergenceWarning`, and the result is not `converged`.

    Examples:
        >>> posterior = jglmm.bayes("triplets ~ period", jglmm.datasets.load("triplets"), prior="normal")
        >>> posterior.mean.round(2).to_dict()
        {'Intercept': 4.25, 'period': -0.21}
    """
    if not isinstance(formula, str):
        raise InputError("bayes takes one formula, as text such as 'y ~ x'.")
    distribution = registry.resolve(family, link)
    check_plain(distribution, "jglmm.bayes", "Use another family, or hand jglmm.core.loglik to a sampler.")
    if distribution.quasi:
        raise InputError(
            f"The {distribution.name} family has no likelihood, and so no posterior. Choose another."
        )
    frame = build_frame(
        formula, data, support=distribution.support, weights=weights, offset=offset, missing=missing, env=env
    )
    if random := frame.terms:
        raise InputError(
            f"bayes integrates models without random terms, and this one has a term on {random[0].factor}. "
            "Make it a fixed factor with prior='normal', or hand jglmm.core.loglik to a sampler, as "
            "examples/nuts.py does."
        )
    target, read = apply_prior(frame, likelihood(frame, distribution, dispersion), prior)
    chosen = read_method(frame, target, read, Method(method, power, draws, seed, progress), form)
    check_proper(frame, target, read)
    result = Posterior(Setting(frame, target, read, chosen), integrate(frame, target, chosen))
    for message in result.diagnostics["messages"]:
        warn(message, ConvergenceWarning)
    return result
