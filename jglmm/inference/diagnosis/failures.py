"""What is wrong with a fit, if anything."""

import numpy as np
from numpy.typing import ArrayLike

from jglmm.core.estimators.interface import LINEARISED, SAMPLED, Method
from jglmm.inference import binding
from jglmm.inference.diagnosis import identification, linearised, sampled, variances
from jglmm.inference.diagnosis.derivatives import is_binary
from jglmm.inference.estimates import Estimates, count_effects, covariances, of_response
from jglmm.inference.prediction.host_families import fitted_sizes
from jglmm.inference.prediction.spread import factor_variances, roots_by_response
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel

# A standard error this large on the scale of a log or a logit means that the likelihood is flat there.
UNBOUNDED = 50.0
# Beyond this SD of the effects on such a scale, most groups of binary responses are all alike.
_SATURATED = 10.0
# A residual variance below this share of the response's is lost in rounding.
_EXACT = 1e-11


def separated_terms(model: Model, vcov: np.ndarray, predictor: str | None = None) -> list[str]:
    """The fixed terms of a predictor, by default the first, whose coefficients run off to infinity."""
    predictor = predictor or next(iter(model.predictors))
    if predictor not in model.distribution.separable:
        return []
    frame, span = model.frame, model.column_spans[predictor]
    X, vcov = frame.X[:, span], np.nan_to_num(vcov[span, span])
    low, high = X.min(axis=0), X.max(axis=0)
    suspect = np.zeros(frame.X.shape[1], bool)
    suspect[span] = (
        np.sqrt(np.abs(np.diag(vcov))) * np.where(high > low, high - low, np.abs(high)) > UNBOUNDED
    )
    # Nearly collinear columns have large errors too, but these cancel in every row's predictor.
    if not suspect.any() or np.einsum("np,np->n", X @ vcov, X).max() < UNBOUNDED**2:
        return []
    terms = [name for name, columns in frame.coding.term_columns.items() if suspect[list(columns)].any()]
    others = [name for name in terms if name != f"{model.predictors[predictor].prefix}Intercept"]
    # A threshold that runs off alone belongs to an end category that a batch's replicate lacks.
    return others or ([] if model.has_thresholds else terms)


def _of_family(model: Model, estimates: Estimates) -> list[str]:
    """What the family says of estimates that have run to an end of their range."""
    separated = {name: separated_terms(model, estimates.vcov, name) for name in model.distribution.separable}
    if model.frame.y is None or not (model.distribution.has_doubts or any(separated.values())):
        return []
    with np.errstate(all="ignore"):
        rows = model.own_rows(model.effect_names)
        etas, family = binding.bind(model, estimates.beta, estimates.modes, estimates.delta, rows)
        mean = family.transform.host_mean(next(iter(etas.values())))
        found = family.doubts(model.frame.y, mean, model.dispersion_at(estimates.delta), fitted_sizes(model))
    # A doubt explains an intercept that has run off alone.
    explained = [[f"{part.prefix}Intercept"] for part in model.predictors.values() if found]
    for name, terms in separated.items():
        found += family.separation(name, terms) if terms and terms not in explained else []
    return found


def _saturated_factors(model: Model, method: Method, root: np.ndarray) -> list[str]:
    binary = model.distribution.support in ("binomial", "ordinal") and method.name == "laplace"
    sizes = factor_variances(model, root) if binary else {}
    return [factor for factor, variance in sizes.items() if variance > _SATURATED**2]


def saturates(model: Model, method: Method, root: ArrayLike) -> bool:
    """Whether some response's effects are so large that a maximum may be Laplace's approximation's own."""
    pairs = zip(model.parts, roots_by_response(model, np.asarray(root)), strict=True)
    return any(_saturated_factors(part, method, own) for part, own in pairs)


def saturated_elsewhere(gain: float) -> str:
    """The warning that such a maximum was found, and not taken."""
    return (
        f"Laplace's approximation has another maximum, higher by {gain:.2g}, at which the effects have an SD "
        f"above {_SATURATED:g} on the link scale. It was passed over, since the likelihood itself may not "
        "have it. Check the fit with method='agq', or simplify the random terms."
    )


def stalled_elsewhere(gain: float) -> str:
    """The warning that a search got higher than the fit, and failed."""
    return (
        f"The likelihood has another maximum, higher by {gain:.3g} or more, toward which a search from "
        "another start could not converge. Centre the variables of random slopes, simplify the random terms, "
        "or give `start` a large varcorr."
    )


def _residuals_below(share: float, model: Model, estimates: Estimates) -> bool:
    """Whether a linear model's residual variance is less than this share of the response's."""
    if not (model.distribution.linear and model.dispersions) or model.frame.y is None:
        return False
    return bool(estimates.dispersion < share * np.var(model.frame.y))


def _interpolates(model: Model, estimates: Estimates) -> bool:
    """Whether a linear model has effects enough to leave no residuals, and is on its way there."""
    return count_effects(model) >= model.rows and _residuals_below(1e-6, model, estimates)


def _may_hide_ridge(model: Model) -> bool:
    """Whether there are effects enough to mimic a variance of single binary rows. The likelihood then has a
    ridge, on which Laplace's approximation can still make a peak."""
    return count_effects(model) + len(model.frame.basis) >= model.rows and is_binary(model)


def _of_search(model: Model, method: Method, estimates: Estimates, max_iter: int) -> list[str]:
    """Why a search for the maximum did not converge, and what to try."""
    if estimates.converged:
        return []
    family = model.distribution
    if _interpolates(model, estimates):
        cause = (
            "the random effects are at least as many as the rows and can reproduce the response, so the "
            "residual variance runs to zero. Simplify the random terms"
        )
    elif _residuals_below(_EXACT, model, estimates):
        cause = (
            "the model reproduces the response exactly, or too nearly for the residual variance to be told "
            "from rounding. Simplify the model"
        )
    elif model.series and (own := model.series.stalled(estimates.delta[model.kappa_span])):
        cause = own
    elif estimates.iterations >= max_iter:
        cause = f"it reached max_iter={max_iter}. Raise max_iter, or simplify the random terms"
    elif family.least_dispersion and estimates.dispersion < 1:
        cause = (
            "the counts are under-dispersed, and the search reached the edge of the distribution's support. "
            "Use the poisson family"
        )
    elif family.restricted:
        cause = (
            f"the {family.link} link lets a mean reach the edge of what the {family.name} family allows, "
            "and the search was stopped there. Use the family's default link"
        )
    elif family.has_dispersion and not np.isfinite(estimates.loglik):
        cause = "the likelihood is not finite. Check whether the model reproduces the response exactly"
    elif model.effect_names and "zero" in model.predictors and family.conditional.has_zeros:
        cause = (
            "no step improves the likelihood, although this is not a maximum. Laplace's approximation can "
            "break down where a low mean and structural zeros explain a group equally well. Simplify the "
            "random terms, first those of zero_inflation=, or fit a hurdle with a truncated family"
        )
    else:
        cause = (
            "no step improves the likelihood, although this is not a maximum. The likelihood may be "
            "unbounded, as when the model reproduces the response exactly; simplify the model, or give "
            "`start`"
        )
    return [f"The fit did not converge: {cause}. Do not rely on its estimates."]


_OF_METHOD = dict.fromkeys(LINEARISED, linearised.messages) | dict.fromkeys(SAMPLED, sampled.messages)


def messages(
    model: Model, method: Method, estimates: Estimates, max_iter: int, peak: bool = False
) -> list[str]:
    """The warnings that a fit deserves. At a `peak` of the likelihood some need not be looked for."""
    cleared = peak and not any(map(_may_hide_ridge, model.parts))
    flat = [] if cleared else identification.messages(model, linearised=method.name in LINEARISED)
    found = flat + _OF_METHOD.get(method.name, _of_search)(model, method, estimates, max_iter)
    if model.series is not None and estimates.converged:
        found += model.series.doubts(estimates.delta[model.kappa_span])

    def doubts(part: Model, own: Estimates) -> list[str]:
        return _doubts(part, method, own) + (
            [] if (peak and not part.priors) or flat else variances.vanished(part, own)
        )

    if not isinstance(model, StackedModel):
        return found + doubts(model, estimates)
    for index, (name, part) in enumerate(zip(model.names, model.parts, strict=True)):
        found += [f"{name}: {doubt}" for doubt in doubts(part, of_response(model, estimates, index))]
    return found


def _doubts(model: Model, method: Method, estimates: Estimates) -> list[str]:
    """What may be wrong with one response's estimates, converged or not."""
    found, least = [], model.distribution.least_dispersion
    if least and np.min(model.dispersion_at(estimates.delta)) < least * (1 - 1e-9):
        found.append(
            f"The dispersion falls below {least:g} in some rows, where the {model.distribution.name} "
            "probabilities no longer sum to one. Simplify the dispersion, or use another family."
        )
    found += _of_family(model, estimates)
    for name, at in model.prior_spans.items():
        if covariances(model, estimates.root)[name].any():
            found += model.priors[name].doubts(name, estimates.delta[at])
    if factors := _saturated_factors(model, method, estimates.root):
        found.append(
            f"The effects of {', '.join(factors)} have an SD above {_SATURATED:g} on the link scale. There "
            "Laplace's approximation can make a maximum that the likelihood does not have. Check the fit "
            "with method='agq', or simplify the random terms."
        )
    return found
