"""The result of `jglmm.fit` for a list of formulas."""

from typing import Any

from jglmm.dialects import result_type
from jglmm.inference import responses
from jglmm.inference.fitted import Fitted
from jglmm.models.result import Fit
from jglmm.models.wrapper import as_method, as_property


@result_type
class MultivariateFit(Fit):
    """A `Fit` whose names carry the response, and whose rows are indexed by the response and the row."""

    formula: Any = as_property(lambda fit: [view.formula for view in fit.responses])
    dispersion = as_property(
        Fitted.dispersion, "Each response's dispersion; each row's, if there is a dispersion formula."
    )
    sigma = as_property(Fitted.sigma, "Each response's residual SD; NaN for one that is not Gaussian.")
    predict = as_method(responses.predict)
    residuals = as_method(responses.residuals)
    anova = as_method(responses.anova)
    emmeans: Any = as_method(responses.emmeans)
    emtrends: Any = as_method(responses.emtrends)
    r2: Any = as_method(responses.r2)
    icc: Any = as_method(responses.icc)
    dispersion_test = as_method(responses.dispersion_test)


def make_fit(fitted: Fitted) -> Fit:
    """The result type that suits the model."""
    return (Fit if len(fitted.model.parts) == 1 else MultivariateFit)(fitted)
