"""What may be wrong with a fit by MCEM or SAEM."""

import math

from jglmm.core.estimators.interface import Method
from jglmm.core.estimators.monte_carlo.iteration import MOST_R_HAT, MOST_SD
from jglmm.inference.estimates import Estimates
from jglmm.inference.prediction.spread import runs_away
from jglmm.specification.model import Model

_LOW_ACCEPTANCE, _RARELY_IMPOSSIBLE = 0.05, 0.05


def _failure(model: Model, method: Method, estimates: Estimates, max_iter: int) -> str:
    error = float(estimates.details["monte_carlo_error"])
    if runs_away(model, estimates.root, MOST_SD**2):
        return (
            f"the SD of the effects passed {MOST_SD:g} on the link scale and kept growing, as it does when "
            "the responses within nearly every level are alike. Simplify the random terms"
        )
    if dict(method.options).get("m_step") == "plain" and math.isfinite(estimates.decrement):
        limit = f"max_iter={max_iter}" if estimates.iterations >= max_iter else f"step {estimates.iterations}"
        return (
            f"it stopped at {limit}. Plain EM is slow, and never reaches or leaves a variance of zero. Leave "
            "m_step out, or raise tol"
        )
    if estimates.iterations >= max_iter:
        return f"it reached max_iter={max_iter}. Raise max_iter or tol, or simplify the random terms"
    if not math.isfinite(estimates.decrement):
        return (
            "the likelihood is not finite where it stopped, or a mode lies at the edge of the support. "
            "Use the default link, or give another `start`"
        )
    if not math.isfinite(error):
        return (
            "it found no point where the likelihood curves down in all directions. The likelihood may be "
            "flat or unbounded; simplify the model, or give `start`"
        )
    return (
        f"the sample reached its limit with a Monte Carlo error of {error:.2g} standard errors and a step of "
        f"{math.sqrt(estimates.decrement):.2g} still to go. Raise draws or tol, or simplify the random terms"
    )


def messages(model: Model, method: Method, estimates: Estimates, max_iter: int) -> list[str]:
    """The warnings that the sampler's figures call for."""
    rate, r_hat = (float(estimates.details[name]) for name in ("acceptance_rate", "r_hat"))
    found = []
    if not estimates.converged:
        failure = _failure(model, method, estimates, max_iter)
        found.append(f"The fit did not converge: {failure}. Do not rely on its estimates.")
    if not math.isfinite(estimates.decrement) or runs_away(model, estimates.root, MOST_SD**2):
        return found
    if estimates.converged and math.isnan(estimates.loglik):
        found.append(
            "The draws are too few to estimate the likelihood, as happens with many crossed or related "
            "effects that are far from normal. So loglik, AIC, BIC and likelihood-ratio tests are NaN; the "
            "estimates do not depend on them. Raise draws, or compare models with method='laplace'."
        )
    if dict(method.options).get("proposal") == "prior":
        cause = "Draws from the prior seldom suit a level with informative rows. Leave proposal out"
    else:
        cause = "The effects are far from normal given the data. Raise draws, or simplify the random terms"
    if rate < _LOW_ACCEPTANCE:
        found.append(f"The chains accepted only {rate:.1%} of their proposals. {cause}.")
    elif r_hat > MOST_R_HAT and estimates.iterations < max_iter:
        found.append(f"The chains mix poorly: R-hat is {r_hat:.2f}, above {MOST_R_HAT}. {cause}.")
    # The identities behind the score need a density that falls to zero at the edge of its support.
    families = [part.distribution for part in model.parts]
    edged = [family for family in families if family.restricted and family.discrete]
    if edged and (share := float(estimates.details["impossible_rate"])) > _RARELY_IMPOSSIBLE:
        found.append(
            f"In {share:.0%} of the proposals the {edged[0].link} link gives some row a mean that the "
            f"{edged[0].name} family cannot have, which may bias the estimates. Use its default link."
        )
    return found
