"""What can be predicted: the function of a row's state that `scale=` and `parameter=` name."""

from typing import Any, NamedTuple

import numpy as np

from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import LINKS, Link
from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import InputError
from jglmm.formula.tables.table import suggestion
from jglmm.inference.prediction.host_families import zero_from_density
from jglmm.inference.prediction.states import Function, State
from jglmm.specification.model import Model

SCALES = ("response", "link", "conditional", "structural_zero", "zero", "probability")
_RANGES = {"count": "log", "positive": "log", "binomial": "logit", "unit": "logit"}


class Quantity(NamedTuple):
    """A function of the state, whose excess over `least`, in units of `span`, has nearly normal errors on the
    scale of `link`.

    parameter: the predictor, or the dispersion, of which it is just the inverse of `link`; if there is one.
    """

    value: Function
    link: Link = LINKS["identity"]
    least: float = 0.0
    parameter: str | None = None
    span: float = 1.0

    @np.errstate(all="ignore")
    def limits(self, estimate: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(2, rows): the estimate ± `reach`, taken to the link's scale and back."""
        centre = self.link.host_predictor((estimate - self.least) / self.span)
        step = np.outer([-1, 1], reach / np.abs(self.span * self.link.host_slope(centre)))
        found = self.least + self.span * np.sort(self.link.host_mean(centre + step), axis=0)
        # An estimate that rounds to the end of its range has no place on that scale.
        return np.where(np.isinf(centre) & ~np.isnan(reach), estimate, found)


def expectation(state: State) -> np.ndarray:
    return state.bound.expectation(state.mean, state.dispersion)


def row_variance(state: State) -> np.ndarray:
    """NaN if the family does not give it."""
    variance = state.bound.row_variance(state.mean, state.dispersion, state.size)
    return np.full(len(state), np.nan) if variance is None else np.asarray(variance)


def zero_probability(state: State) -> np.ndarray:
    if not state.family.has_cumulative:
        return zero_from_density(state.bound, state.eta[0], state.dispersion, state.size)
    return state.bound.zero_probability(state.mean, state.dispersion, state.size)


def _conditional_mean(state: State) -> np.ndarray:
    return state.bound.conditional.expectation(state.mean, state.dispersion)


def _curve(state: State) -> np.ndarray:
    """The right side of a nonlinear model's formula."""
    curve: Any = curve_of(state.bound)
    return curve.curve(state.mean)


def _log_dispersion(state: State) -> np.ndarray:
    effects = dict(zip(state.family.predictors, state.eta, strict=True)).get("dispersion", 0.0)
    return np.log(state.dispersion) + effects


def expects_mean(family: Distribution) -> bool:
    """Whether the expected response is the inverse link of the first predictor, whatever else is given."""
    if type(family).expectation is Distribution.expectation:
        return True
    if "mean" not in family.predictors or curve_of(family):
        return False
    mean, names = np.array([0.3, 0.7]), list(family.predictors)[1:]
    values: dict[str, Any] = {shape.name: shape.free(shape.start) for shape in family.shapes}
    values |= {name: np.array([0.37, 0.61]) for name in names}
    with np.errstate(all="ignore"):
        return np.array_equal(family.given(**values).expectation(mean, np.ones(2)), mean)


def parameter_names(model: Model) -> list[str]:
    """The predictors that have something to estimate, and the dispersion."""
    names = [name for name in model.predictors if name not in model.distribution.covariates]
    return list(dict.fromkeys(names + ["dispersion"] * model.distribution.has_dispersion))


def _of_parameter(model: Model, name: Any, scale: str) -> Quantity:
    names, links = parameter_names(model), model.distribution.predictors
    if not isinstance(name, str) or name not in names:
        raise InputError(f"The model has no parameter {name!r} by row.{suggestion(str(name), names)}")
    if scale not in ("response", "link"):
        raise InputError(f"With parameter=, scale must be 'response' or 'link', not {scale!r}.")
    link = LINKS["identity"] if scale == "link" else links.get(name, LINKS["log"])

    def value(state: State) -> np.ndarray:
        is_dispersion = name == "dispersion" and model.distribution.has_dispersion
        return link.host_mean(_log_dispersion(state) if is_dispersion else state.eta[[*links].index(name)])

    return Quantity(value, link, parameter=name)


def _of_mean(model: Model, family: Distribution, value: Function) -> Quantity:
    if expects_mean(family):
        return _of_parameter(model, next(iter(family.predictors)), "response")
    if scores := getattr(family, "scores", None):
        return Quantity(value, LINKS["logit"], scores[0], span=scores[-1] - scores[0])
    least = 1.0 if family.support == "count" and not family.has_zeros else 0.0
    return Quantity(value, LINKS[_RANGES.get(family.support, "identity")], least)


def _of_categories(model: Model) -> list[Quantity]:
    if model.frame.categories is None:
        raise InputError(
            f"scale='probability' is for the categories of an ordinal model, and this family is "
            f"{model.distribution.name}. Use scale='response'."
        )

    def of(position: int) -> Quantity:
        def probability(state: Any) -> np.ndarray:
            return state.family.probability(state.mean, position)

        return Quantity(probability, LINKS["logit"])

    return [of(position) for position in range(len(model.frame.categories))]


def choose_quantities(model: Model, scale: Any, parameter: Any = None) -> list[Quantity]:
    """One for each category on the scale "probability", and else just one."""
    if isinstance(scale, str) and scale == "probability" and parameter is None:
        return _of_categories(model)
    return [choose_quantity(model, scale, parameter)]


def choose_quantity(model: Model, scale: Any, parameter: Any = None) -> Quantity:
    """The quantity that a user names, if the model has it."""
    family = model.distribution
    if not isinstance(scale, str) or scale not in SCALES:
        raise InputError(
            f"scale must be 'response' or 'link', not {scale!r}. For zeros there are also 'conditional', "
            "'structural_zero' and 'zero', and for ordinal categories 'probability'."
        )
    if parameter is not None:
        return _of_parameter(model, parameter, scale)
    if scale == "response":
        return _of_mean(model, family, expectation)
    if scale == "conditional":
        return _of_mean(model, family.conditional, _conditional_mean)
    if scale == "link":
        if curve_of(family):
            return Quantity(_curve)
        return _of_parameter(model, next(iter(family.predictors)), scale)
    if scale == "structural_zero":
        if family.conditional == family:
            raise InputError(
                "The model has no structural zeros. Fit it with zero_inflation='~ 1', or use scale='zero' "
                "for the probability of any zero."
            )
        return _of_parameter(model, "zero", "response")
    if family.quasi:
        raise InputError(
            f"The {family.name} family gives no probability to a zero. Fit one with a likelihood, such as "
            "nbinom1 or betabinomial."
        )
    if not family.has_zeros:
        raise InputError(
            f"Under the {family.name} family a zero has no probability. Add zero_inflation= for a hurdle."
        )
    return Quantity(zero_probability, LINKS["logit"])
