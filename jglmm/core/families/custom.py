"""The family that a user writes."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.families.distribution import Distribution, Scalar, Support
from jglmm.core.families.expression import call, is_traced
from jglmm.core.families.links import LINKS, Link, check_link
from jglmm.core.families.shapes import namespace
from jglmm.core.runtime.programs import engine_settings
from jglmm.errors import InputError

# The prefixes of the other formulas' coefficients.
RESERVED = ("zero", "dispersion")
# The functions of a family, and the argument that each takes before the parameters.
_FUNCTIONS = {
    "log_density": ("y",),
    "sample": ("key",),
    "cumulative_function": ("y",),
    "mean_function": (),
    "variance_function": (),
}


def _required(function: Any) -> list[str]:
    """The names of the arguments without a default."""
    arguments = inspect.signature(function).parameters.values() if callable(function) else ()
    return [a.name for a in arguments if a.default is a.empty and a.kind < a.VAR_POSITIONAL]


def check_parameter_name(name: Any) -> None:
    """Refuse a name that could not begin the names of coefficients."""
    if not isinstance(name, str) or not name.replace(".", "_").isidentifier():
        raise InputError(f"A parameter's name must be a word such as 'rate', not {name!r}.")
    if name in RESERVED:
        raise InputError(f"The name {name!r} is taken by the formula of that name. Rename the parameter.")


@dataclass(frozen=True, kw_only=True)
class Family(Distribution):
    """A response distribution of your own, from its log-density in JAX.

    name: what summaries call the family.
    log_density: `f(y, mean)`, or `f(y, mean, dispersion)` to have a positive dispersion estimated. With
        `parameters`, it takes y and then each of those. It works elementwise, includes all constants, and has
        four derivatives in whatever has a linear predictor.
    parameters: `{name: link}`, such as `{"mu": "identity", "kappa": "log"}`. The model's formula is the
        linear predictor of the first. `fit(..., parameters=)` gives those of the others, by default "~ 1".
    link: the name of the default link, if there are no `parameters`.
    support: which responses are admitted: "real", "positive", "count" or "unit" (between 0 and 1).

    The other functions are optional, and take the same parameters as `log_density`:
    sample: `f(key, ...)`, to simulate.
    variance_function: `f(...)`, for Pearson residuals.
    cumulative_function: `f(y, ...)` is P(Y <= y), for exact quantile residuals and prediction intervals.
    mean_function: `f(...)` is E y, for fitted values and predictions, unless the first parameter is "mean".

    Reuse one Family object: each new function is compiled anew.

    Examples:
        >>> from jax.scipy.stats import logistic
        >>> family = jglmm.Family(lambda y, mean, scale: logistic.logpdf(y, mean, scale), name="logistic")
        >>> jglmm.fit("Reaction ~ Days", jglmm.datasets.load("sleepstudy"), family).coef.round(1).to_dict()
        {'Intercept': 250.3, 'Days': 10.9}
    """

    log_density: Callable[..., Array] = field(kw_only=False)
    name: str = "custom"
    link: str = "identity"
    support: Support = "real"
    parameters: Any = None
    sample: Callable[..., Array] | None = None
    variance_function: Callable[..., Array] | None = None
    cumulative_function: Callable[..., Any] | None = None
    mean_function: Callable[..., Array] | None = None
    scalars: tuple[Scalar, ...] = field(init=False, default=(), repr=False)

    def __post_init__(self) -> None:
        check_link(self.link)
        supports = ("real", "positive", "count", "unit")
        if self.support not in supports:
            raise InputError(f"Unknown support {self.support!r}. Choose one of: {', '.join(supports)}.")
        if self.parameters not in (None, ()):
            self._read_parameters()
            return
        object.__setattr__(self, "parameters", ())
        if (count := len(_required(self.log_density))) not in (2, 3):
            raise InputError(
                "log_density must be a function of (y, mean) or of (y, mean, dispersion). For other "
                "parameters, give their links: Family(..., parameters={'mu': 'identity', 'sigma': 'log'})."
            )
        if self.mean_function is not None:
            raise InputError("mean_function goes with parameters=. Without them the mean is known.")
        object.__setattr__(self, "scalars", (Scalar(),) * (count - 2))

    def _read_parameters(self) -> None:
        """Keeps them as pairs, which can be hashed. A copy is made from those, perhaps with a new link."""
        given = self.parameters
        if isinstance(given, tuple) and all(isinstance(pair, tuple) for pair in given):
            given = dict(given) | {given[0][0]: self.link}
        if not isinstance(given, Mapping) or not given:
            raise InputError(
                "A Family's parameters must be a dict from each name to its link, such as "
                f"{{'mu': 'identity', 'sigma': 'log'}}, not {given!r}."
            )
        for name, link in given.items():
            check_parameter_name(name)
            check_link(link)
        if self.link not in ("identity", first := next(iter(given.values()))):
            raise InputError("With parameters=, each link stands there. Leave `link` out.")
        object.__setattr__(self, "parameters", tuple(given.items()))
        object.__setattr__(self, "link", first)
        for role in _FUNCTIONS:
            if role == "log_density" or getattr(self, role) is not None:
                self._check_signature(role)

    def _check_signature(self, role: str) -> None:
        """Parameters go by position, so a function that names them in another order is a mistake."""
        function, wanted = getattr(self, role), [*_FUNCTIONS[role], *self.named]
        try:
            inspect.signature(function).bind(*wanted)
            names = list(inspect.signature(function).parameters)
        except TypeError:
            names = None
        except ValueError:  # A built-in function, which shows no signature.
            return
        if names is None or any(n in self.named and n != w for n, w in zip(names, wanted, strict=False)):
            raise InputError(f"{role} must be a function of ({', '.join(wanted)}), in that order.")

    @property
    def named(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.parameters)

    @property
    def predictors(self) -> dict[str, Link]:
        return {name: LINKS[link] for name, link in self.parameters or [("mean", self.link)]}

    @property
    def restricted(self) -> bool:
        return not self.named and super().restricted

    @property
    def has_cumulative(self) -> bool:
        return self.cumulative_function is not None

    def _arguments(self, mean: Any, dispersion: Any) -> tuple[Any, ...]:
        """The parameters as the user's functions take them."""
        if not self.named:
            return (mean, dispersion) if self.has_dispersion else (mean,)
        further = [(LINKS[link], self.bound(name)) for name, link in self.parameters[1:]]
        values = [link.mean(eta) if is_traced(eta) else link.host_mean(eta) for link, eta in further]
        return tuple(namespace(mean, *values).broadcast_arrays(mean, *values))

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        arguments = y, *self._arguments(self.transform.mean(eta), dispersion)
        if self.named:
            return call(self.log_density, "log_density", *arguments)
        if jnp.shape(values := self.log_density(*arguments)) != eta.shape:
            raise InputError("log_density must return one value a row; do not sum inside it.")
        return values

    def expectation(self, mean: Any, dispersion: Any) -> Any:
        if self.mean_function is not None:
            return call(self.mean_function, "mean_function", *self._arguments(mean, dispersion))
        if self.named and self.named[0] != "mean":
            raise InputError(
                f"The family {self.name!r} has no known mean. Give it Family(..., mean_function=), "
                f"or ask for a parameter, as in predict(parameter={self.named[0]!r})."
            )
        return mean

    def variance(self, mean: Array, dispersion: Array) -> Array | None:
        if self.variance_function is None:
            return None
        arguments = self._arguments(mean, dispersion)
        if self.named:
            return call(self.variance_function, "variance_function", *arguments)
        return self.variance_function(*arguments)

    def cumulative(self, y: Any, mean: Any, dispersion: Any, size: Any) -> Any:
        """The user's function may be SciPy's or JAX's. It sees only whole counts, and none below zero."""
        assert self.cumulative_function is not None
        arguments = self._arguments(mean, dispersion)

        def at(y: Any, function: Callable[..., Any] = self.cumulative_function) -> np.ndarray:
            with engine_settings():
                return np.asarray(function(y, *arguments), float)

        if not self.discrete:
            return at(y)
        whole = np.floor(y)
        below, above = (np.where(k < 0, 0.0, at(np.maximum(k, 0.0))) for k in (whole, whole + 1))
        return below + (y - whole) * (above - below)

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        if self.sample is None:
            raise InputError(f"The family {self.name!r} cannot be simulated. Give it Family(..., sample=).")
        return self.sample(key, *self._arguments(mean, dispersion))
