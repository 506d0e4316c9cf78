"""Which families, links and options each linearised method is defined for."""

from jglmm.core.estimators.interface import Method, Traits
from jglmm.core.families.continuous.exponential import Exponential
from jglmm.core.families.custom import Family
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.registry import FAMILIES
from jglmm.core.families.stack import Stack
from jglmm.errors import InputError


def _check_gumbel(family: Distribution, traits: Traits) -> None:
    if not isinstance(family, Exponential) or family.link != "log" or traits.dispersion != "own":
        raise InputError(
            "method='gumbel' is for the exponential family with the log link and no dispersion, not for "
            f"{family.name} with the {family.link} link. Use method='pql'."
        )


def _check_variance(name: str, family: Distribution, traits: Traits) -> None:
    """The working model needs the variance, and can estimate only a factor of it."""
    if isinstance(family, Family) and family.variance_function is None:
        raise InputError(
            f"method={name!r} needs the variance of the family {family.name!r}. Give it "
            "Family(..., variance_function=), or use method='laplace'."
        )
    if type(family).row_variance is not Distribution.row_variance:
        raise InputError(
            f"method={name!r} divides the variance by the trials, which is wrong for the {family.name} "
            "family. Use method='laplace', or the quasibinomial family."
        )
    if name in ("engel_keen", "gar") and not family.quadratic:
        raise InputError(
            f"method={name!r} averages a variance that is quadratic in the mean over the effects, which it "
            f"can do for built-in families only, and not for {family.name!r}. Use method='pql'."
        )
    if family.has_dispersion and not family.dispersion.proportional and traits.dispersion != "known":
        other = f", use the {FAMILIES[family.special_case].freed} family" if family.special_case else ""
        raise InputError(
            f"method={name!r} can estimate only a dispersion that multiplies the variance, and that of "
            f"{family.name} does not. Hold it with dispersion=<number>{other}, or use method='laplace'."
        )


def _check_link(name: str, family: Distribution) -> None:
    link, probability = family.link, family.support in ("binomial", "unit")
    if name == "gar" and link in ("cloglog", "sqrt"):
        raise InputError(
            f"method='gar' needs a link that the marginal mean keeps, and {link} is not one. Use the logit, "
            "probit, log, identity or inverse link, or method='mql' or 'pql'."
        )
    unbounded = {"probit": True, "cloglog": True, "logit": not probability, "sqrt": family.support == "real"}
    if name == "engel_keen" and unbounded.get(link, False):
        raise InputError(
            "method='engel_keen' needs the mean of the working variance over the effects, which it does not "
            f"have in closed form for {family.name} with the {link} link. Use method='pql'."
        )


def check(method: Method, traits: Traits) -> None:
    """Refuse a model that the method does not define, and name one that does."""
    name, family = method.name, traits.family
    if traits.correlated and name not in ("pql", "mql"):
        raise InputError(f"method={name!r} has independent residuals. For correlation= use 'pql' or 'mql'.")
    if name == "gumbel":
        _check_gumbel(family, traits)
    for part in family.parts if isinstance(family, Stack) else (family,):
        _check_variance(name, part, traits)
        _check_link(name, part)
