"""The built-in response distributions, by the names that a user gives."""

import dataclasses

from jglmm.core.families import quasi
from jglmm.core.families.continuous import (
    beta,
    exponential,
    gamma,
    gaussian,
    inverse_gaussian,
    lognormal,
    student,
    tweedie,
)
from jglmm.core.families.discrete import (
    beta_binomial,
    binomial,
    generalised_poisson,
    linear_negative_binomial,
    negative_binomial,
    ordinal,
    poisson,
    truncated_negative_binomial,
    truncated_poisson,
)
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.links import LINKS, check_link
from jglmm.errors import InputError

FAMILIES: dict[str, Distribution] = {
    family.name: family
    for family in (
        gaussian.Gaussian(name="gaussian"),
        binomial.Binomial(name="binomial"),
        poisson.Poisson(name="poisson"),
        gamma.Gamma(name="gamma"),
        exponential.Exponential(name="exponential"),
        negative_binomial.NegativeBinomial(name="negbin"),
        generalised_poisson.GeneralisedPoisson(name="genpoisson"),
        beta.Beta(name="beta"),
        linear_negative_binomial.LinearNegativeBinomial(name="nbinom1"),
        truncated_poisson.TruncatedPoisson(name="truncated_poisson"),
        truncated_negative_binomial.TruncatedNegativeBinomial(name="truncated_negbin"),
        beta_binomial.BetaBinomial(name="betabinomial"),
        tweedie.Tweedie(name="tweedie"),
        student.Student(name="student"),
        lognormal.Lognormal(name="lognormal"),
        inverse_gaussian.InverseGaussian(name="inverse_gaussian"),
        ordinal.Ordinal(name="ordinal"),
        quasi.QuasiPoisson(name="quasipoisson"),
        quasi.QuasiBinomial(name="quasibinomial"),
    )
}


def is_built_in(family: Distribution) -> bool:
    """Whether `resolve` finds this family by its name and link. A user's may only share the name."""
    return type(FAMILIES.get(family.name)) is type(family)


def extends(large: Distribution, small: Distribution) -> bool:
    """Whether `large` is `small` at some value of its dispersion, links aside."""
    return type(FAMILIES.get(large.special_case)) is type(small)


def extensions(family: Distribution) -> list[str]:
    """The names of the built-in families that extend this one."""
    return [name for name, other in FAMILIES.items() if extends(other, family)]


def resolve(family: str | Distribution, link: str | None = None) -> Distribution:
    """The distribution for the user's `family` and `link`."""
    found = FAMILIES.get(family.lower()) if isinstance(family, str) else family
    if not isinstance(found, Distribution):
        raise InputError(
            f"Unknown family {family!r}. Choose one of {', '.join(FAMILIES)}, or a jglmm.Family."
        )
    if link is None:
        return found
    check_link(link)
    if LINKS[link].reach == "unit" and found.support in ("count", "positive"):
        raise InputError(
            f"The {link} link keeps the mean below 1, which does not suit the {found.name} family. "
            "Choose log, identity, inverse or sqrt."
        )
    return dataclasses.replace(found, link=link)
