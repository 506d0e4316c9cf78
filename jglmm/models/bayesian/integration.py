"""Checks a method's options, runs it on a target, and says what is wrong with the result."""

from typing import Any, NamedTuple

import numpy as np

from jglmm.core.bayesian import expansion, importance, normal, quadrature
from jglmm.core.bayesian.approximation import Approximation
from jglmm.core.bayesian.mode import find_mode, recession
from jglmm.core.bayesian.target import Target
from jglmm.core.estimators.interface import whole_number
from jglmm.core.families.discrete.poisson import Poisson
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.memory import check_size
from jglmm.formula.tables.table import first_row
from jglmm.models.bayesian.priors import Prior
from jglmm.models.progress import progress_bar
from jglmm.specification.dispersion import is_number

_METHODS = ("quadrature", "laplace", "normal", "hierarchical")
_FORMS = ("auto", "exponential", "standard")
# The fully exponential form seeks two modes for each fitted mean, so its cost is quadratic in the rows.
_MOST_EXPONENTIAL_ROWS = 2000
# Beyond these a result is doubtful: an error in posterior SDs, the second-order term, the Pareto shape.
_MOST_ERROR, _MOST_CORRECTION, _MOST_SHAPE = 0.02, 0.5, 0.7


class Method(NamedTuple):
    """A method with its options. `read_method` checks them, and gives `power` a number."""

    name: str
    power: Any
    draws: int | None
    seed: int
    progress: bool | None
    exponential: bool = False


class Setting(NamedTuple):
    """What defines a posterior and its integration."""

    frame: Frame
    target: Target
    prior: Prior
    method: Method


def _check_counts(frame: Frame, target: Target, method: str) -> None:
    family = target.distribution
    if not isinstance(family, Poisson) or family.link != "log":
        raise InputError(
            f"method={method!r} is for the poisson family with the log link, not for {family.name} with the "
            f"{family.link} link. Use method='quadrature' or 'laplace'."
        )
    if (zero := target.y[: len(frame.index)] == 0).any():
        raise InputError(
            f"method={method!r} takes log y, and the count is 0 in {first_row(frame.index, zero)}. Use "
            "method='quadrature', which is exact."
        )


def read_method(frame: Frame, target: Target, prior: Prior, method: Method, form: Any) -> Method:
    """The method as the user gave it, with its defaults filled in. Whatever does not apply is refused."""
    name, power, draws = method.name, method.power, method.draws
    if not isinstance(name, str) or name not in _METHODS:
        raise InputError(f"The method {name!r} is not available. Choose one of: {', '.join(_METHODS)}.")
    if not isinstance(form, str) or form not in _FORMS:
        raise InputError(f"Unknown form {form!r}. Choose one of: {', '.join(_FORMS)}.")
    given = {"form": form != "auto", "power": power is not None, "draws": draws is not None}
    for option, owner in (("form", "laplace"), ("power", "hierarchical"), ("draws", "quadrature")):
        if given[option] and name != owner:
            raise InputError(f"{option} applies to method={owner!r} only. Leave it out.")
    if name in ("normal", "hierarchical"):
        _check_counts(frame, target, name)
    if name == "hierarchical" and prior.kind != "flat":
        raise InputError("method='hierarchical' brings its own prior, set by `power`. Leave `prior` out.")
    if power is not None and not (is_number(power) and power > 0.5):
        raise InputError(f"power must be a number above 0.5, or the posterior is improper; not {power!r}.")
    if draws is not None:
        draws = whole_number(draws, "draws", importance.FEWEST_DRAWS)
        check_size(2 * draws, target.size, "The matrix of draws", "Use fewer draws.")
    rows = len(frame.index)
    exponential = rows <= _MOST_EXPONENTIAL_ROWS if form == "auto" else form == "exponential"
    power = 0.5 + 1 / rows**2 if power is None else float(power)
    return Method(name, power, draws, whole_number(method.seed, "seed", 0), method.progress, exponential)


def _terms_along(frame: Frame, direction: np.ndarray) -> str:
    moves = np.zeros(len(frame.columns))
    moves[~frame.aliased] = frame.basis @ direction
    moves = np.abs(moves) * np.abs(frame.X).max(axis=0)
    involved = moves > 1e-6 * moves.max()
    terms = [name for name, columns in frame.coding.term_columns.items() if involved[list(columns)].any()]
    return ", ".join([name for name in terms if name != "Intercept"] or terms)


def check_proper(frame: Frame, target: Target, prior: Prior) -> None:
    """Refuse a posterior, or a conjugate prior, whose integral is infinite."""
    family = target.distribution
    if prior.rows is not None and (direction := recession(prior.rows)) is not None:
        raise InputError(
            "The conjugate prior is improper: its pseudo-observations leave "
            f"{_terms_along(frame, direction)} unbounded. Add rows that vary there, or use prior='normal'."
        )
    if prior.kind == "flat" and (direction := recession(target)) is not None:
        cause = "It separates the responses: a level may hold only zeros, or only successes"
        if family.support == "real":
            cause = f"Under the {family.link} link the mean then tends to a value that any response allows"
        raise InputError(
            "The posterior is improper under a flat prior: the likelihood does not fall to zero as the "
            f"coefficients of {_terms_along(frame, direction)} run off to infinity. {cause}. Use a proper "
            "prior, such as prior='normal'."
        )


def integrate(frame: Frame, target: Target, method: Method) -> Approximation:
    """Only the hierarchical method reads the frame."""
    if method.name in ("normal", "hierarchical"):
        flat = normal.approximate(target)
        return (
            flat if method.name == "normal" else normal.shrink(flat, frame.basis, method.power, method.seed)
        )
    mode, family = find_mode(target), target.distribution
    if mode is None:
        edge = f"The {family.link} link lets it lie where a mean reaches the edge of its range. Use the "
        cure = edge + "family's default link" if family.restricted else "Use a narrower prior"
        raise InputError(f"The posterior has no mode that the integration could start from. {cure}.")
    if method.name == "laplace":
        return expansion.expand(target, mode, method.exponential, method.seed)
    if target.size == 0 or (method.draws is None and target.size <= quadrature.MOST_DIMENSIONS):
        return quadrature.integrate(target, mode, method.seed)
    draws = method.draws or importance.affordable_draws(target)
    with progress_bar(method.progress, draws, "Sampling") as advance:
        return importance.sample(target, mode, draws, method.seed, advance)


def _doubt(notes: dict[str, Any], what: str) -> str | None:
    accurate = notes.get("error", 0) <= _MOST_ERROR
    if not notes.get("correction", 0) <= _MOST_CORRECTION:
        return (
            f"Laplace's expansion is unreliable for {what}, which is far from normal: its second-order term "
            f"changes a variance by {notes['correction']:.0%}. Use method='quadrature'."
        )
    if "draws" in notes:
        # The shape has no scale, so it also finds a heavy tail among weights that hardly differ.
        even = notes["pareto_k"] <= _MOST_SHAPE or notes["effective_draws"] > 0.25 * notes["draws"]
        if not (accurate and even):
            return (
                f"Importance sampling is unreliable for {what}: the error is {notes['error']:.2g} SDs, with "
                f"{notes['effective_draws']:,.0f} effective draws and a Pareto k of {notes['pareto_k']:.2f}. "
                "Raise `draws`, or use a narrower prior."
            )
    elif not accurate:
        return (
            f"The quadrature of {what} did not settle: its last two grids differ by {notes['error']:.2g} "
            "SDs. Give `draws` to use importance sampling, or use a narrower prior."
        )
    return None


def doubts(found: Approximation, what: str) -> list[str]:
    """The warnings that the integral of `what` deserves."""
    return [message] if (message := _doubt(found.diagnostics, what)) else []
