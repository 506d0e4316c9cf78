"""The result of `jglmm.fit` for a list of formulas."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from jglmm.core.estimators.methods import Method
from jglmm.inference import responses
from jglmm.inference.estimates import Estimates, of_response
from jglmm.models.result import Fit
from jglmm.specification.model import Model
from jglmm.specification.stacked import StackedModel


class MultivariateFit(Fit):
    """A `Fit` whose names carry the response, and whose rows are indexed by the response and the row."""

    _model: StackedModel

    @cached_property
    def _views(self) -> dict[str, Fit]:
        """Each response's share of the estimates, as a fit that turns to this one for their uncertainty."""
        views = {}
        for index, (name, part) in enumerate(zip(self._model.names, self._model.parts, strict=True)):
            views[name] = Fit(
                part, self._method, of_response(self._model, self._estimates, index), self._messages
            )
            views[name]._whole = self, index
        return views

    @property
    def _responses(self) -> list[Fit]:
        return list(self._views.values())

    def _by_response(self, member: str) -> pd.Series:
        values = {name: getattr(view, member) for name, view in self._views.items()}
        if not any(isinstance(value, pd.Series) for value in values.values()):
            return pd.Series(values, name=member).rename_axis("response")
        rows = zip(values.items(), self._model.parts, strict=True)
        return responses.joined(
            {name: pd.Series(value, part.frame.index, name=member) for (name, value), part in rows}
        )

    @property
    def formula(self) -> Any:
        return [view.formula for view in self._views.values()]

    @property
    def dispersion(self) -> Any:
        """Each response's dispersion; each row's, if there is a dispersion formula."""
        return self._by_response("dispersion")

    @property
    def sigma(self) -> Any:
        """Each response's residual SD; NaN for one that is not Gaussian."""
        return self._by_response("sigma")

    @property
    def fitted(self) -> pd.Series:
        return self._by_response("fitted")

    predict = responses.predict
    residuals = responses.residuals
    anova = responses.anova
    emmeans = responses.emmeans  # type: ignore[assignment]
    r2 = responses.r2  # type: ignore[assignment]
    icc = responses.icc  # type: ignore[assignment]
    robust_vcov = responses.robust_vcov
    dispersion_test = responses.dispersion_test


def make_fit(model: Model, method: Method, estimates: Estimates, messages: Sequence[str]) -> Fit:
    """The result type that suits the model."""
    return (MultivariateFit if isinstance(model, StackedModel) else Fit)(model, method, estimates, messages)
