"""The ways from a linear predictor to the scale on which means and contrasts are reported."""

import dataclasses

import numpy as np
from scipy import special

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import LINKS, Link
from jglmm.errors import InputError, JglmmWarning, warn
from jglmm.formula.language.evaluate import Scope
from jglmm.formula.language.inverses import Inverse, invert
from jglmm.formula.language.terms import parse_formula
from jglmm.inference.fitted import Fitted
from jglmm.inference.prediction.predictive import mean_limits
from jglmm.inference.prediction.quantities import Quantity, choose_quantity


@dataclasses.dataclass(frozen=True)
class Scale:
    """The way from the linear predictor to the response: the inverse link, then that of the left side."""

    link: Link
    inverse: Inverse = dataclasses.field(default_factory=Inverse)
    family: Distribution | None = None

    @property
    def is_identity(self) -> bool:
        return not self.inverse.steps and self.link.host_mean is np.positive

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.inverse(self.link.host_mean(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self.link.host_slope(eta) * self.inverse.slope(self.link.host_mean(eta))

    def limits(self, eta: np.ndarray, reach: np.ndarray) -> np.ndarray:
        if self.family is None:
            return np.sort(self.link.host_mean(np.stack([eta - reach, eta + reach])), axis=0)
        return np.sort(self.inverse(np.stack(mean_limits(self.family, eta, reach))), axis=0)


def left_side(fit: Fitted) -> Inverse:
    """That of a binomial model is a probability, whatever it computes."""
    frame, family, inverse = fit.model.conditional, fit.model.distribution, Inverse()
    coding, node = frame.coding, parse_formula(frame.coding.formula).response
    if node is not None and family.support not in ("binomial", "ordinal"):
        scope = Scope(frame.source_columns, frame.index, coding.vocabulary, coding.states, fitting=False)
        inverse = invert(scope, node)
    return inverse


def response_scale(fit: Fitted) -> Scale:
    family, inverse = fit.model.distribution, left_side(fit)
    if inverse.stuck:
        warn(
            f"The response cannot be traced back through {inverse.stuck}, so the means are on the scale of "
            "that expression. If that is the scale you want, make it a column of the data.",
            JglmmWarning,
        )
    return Scale(family.transform, inverse, family)


def log_ratio_unit(fit: Fitted, quantity: Quantity) -> float:
    """The logarithm of the ratio, of means or of odds, that a difference of one on the link's scale is."""
    model, name = fit.model, quantity.parameter
    if name == "mean":
        is_ordinal = model.distribution.support == "ordinal"
        back = Scale(LINKS[model.distribution.link]) if is_ordinal else response_scale(fit)
    else:
        back = Scale(LINKS["identity"] if name is None else choose_quantity(model, "response", name).link)
    with np.errstate(all="ignore"):
        means = back.mean(np.array([-1.0, 0.0, 1.0, 2.0]))
        for steps in (np.diff(np.log(means)), np.diff(special.logit(means))):
            if np.isfinite(steps).all() and np.ptp(steps) < 1e-10 * abs(steps[0]):
                return float(steps.mean())
    raise InputError(
        "scale='ratio' needs a log or logit link, or a response such as log(y) with nothing added to y. In "
        "this model a contrast is no ratio of means or of odds. Use scale='response' for differences."
    )
