"""What a method of estimation is given, and what it supplies."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from jglmm.core.families.distribution import Distribution
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Problem
from jglmm.errors import InputError

FIXED_POINTS = ("henderson", "em")
LINEARISED = ("pql", "engel_keen", "mql", "gar", "gumbel")
SAMPLED = ("mcem", "saem")
_ADDED_BY = {"zero": "zero_inflation=", "dispersion": "random terms in dispersion="}


class Method(NamedTuple):
    """`name` is exact, laplace, agq or an estimator's; `nodes` is 1 unless a quadrature is computed.
    `options` are the sampling options that the user gave."""

    name: str
    reml: bool
    nodes: int
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def estimator(self) -> str:
        return "likelihood" if self.name in ("exact", "laplace", "agq") else self.name

    @property
    def maximises(self) -> bool:
        """Whether the estimates maximise the likelihood that the engine evaluates and differentiates."""
        return self.name not in (*LINEARISED, *SAMPLED)


class Traits(NamedTuple):
    """What decides whether a method serves a model.

    widths: the number of effects a level, for each factor.
    dispersion: the family's own (one, or none), a known one, or one that differs by row.
    correlated: whether the residuals are. related: whether a factor's levels have a known covariance.
    structures: the names of its terms' covariance structures, such as "cs".
    estimated: whether the covariance among some factor's levels has parameters.
    known_residuals: whether the residuals' correlation has no parameter.
    """

    family: Distribution
    widths: Sequence[int]
    rows: int
    dispersion: Literal["own", "known", "formula"] = "own"
    correlated: bool = False
    related: bool = False
    structures: tuple[str, ...] = ()
    estimated: bool = False
    known_residuals: bool = False


class Estimator(NamedTuple):
    """check: refuses a model or an option that the method does not serve.
    solve: a pure function, which may be vmapped.
    estimate: the same estimate, differentiable in the data if it can be.
    tolerance, max_iter: the defaults; a tolerance of None leaves it to the entry point.
    numbers_a_row: roughly how many more numbers a fit holds for each row than the likelihood's does.
    """

    check: Callable[[Method, Traits], None]
    solve: Callable[[Problem, Settings], Solution]
    estimate: Callable[[Problem, Settings], Solution]
    tolerance: float | None = None
    max_iter: int = 200
    numbers_a_row: Callable[[Settings], int] = lambda settings: 0


def whole_number(value: Any, name: str, least: int) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _is_more_than_a_mean(family: Distribution) -> bool:
    return bool(family.shapes) or family.truncated or family.support == "ordinal"


def is_plain(family: Distribution) -> bool:
    """Whether a row's density depends on one linear predictor, that of its mean, and the dispersion alone."""
    return list(family.predictors) == ["mean"] and not family.named and not _is_more_than_a_mean(family)


def check_levels(traits: Traits, what: str, cure: str = "Leave `method` out.") -> None:
    """Refuse a covariance among levels that has parameters."""
    if traits.estimated:
        raise InputError(
            f"{what} does not serve a spatial() term, nor an ar1() term of many times or of one series. "
            f"{cure}"
        )


def check_plain(family: Distribution, what: str, cure: str) -> None:
    """Refuse any other family for `what`, which is the subject of the error's sentence."""
    if is_plain(family):
        return
    added = [name for name in family.predictors if name in _ADDED_BY]
    if added:
        model = "a model with " + " and ".join(_ADDED_BY[name] for name in added)
    elif family.named or not _is_more_than_a_mean(family):
        model = "a model with parameters="
    else:
        model = f"the {family.name} family"
    raise InputError(f"{what} does not serve {model}. {cure}")


def check_unstructured(structures: Sequence[str], what: str, cure: str) -> None:
    """Refuse terms of these structures for `what`, which is the subject of the error's sentence."""
    if structures:
        raise InputError(f"{what} does not serve a random term with the structure {structures[0]}(). {cure}")


def check_likelihood(traits: Traits) -> None:
    """Refuse a model that has none."""
    family = traits.family
    if family.quasi:
        raise InputError(f"The {family.name} family has no likelihood. Fit it by method='pql'.")
    if traits.correlated and not family.linear:
        raise InputError(
            f"Correlated residuals give no likelihood to the {family.name} family with the {family.link} "
            "link. Fit them by method='pql', or leave correlation out."
        )
