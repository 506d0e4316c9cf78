"""Responses of different families, stacked into one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core.families.distribution import HARMLESS, Distribution, Scalar
from jglmm.core.families.links import FUNCTIONS, Link


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stack(Distribution):
    """A family for each response. `on_rows` gives a copy that knows each row's response, its `member`.

    Every family is evaluated on all rows, with harmless values in those of the others.
    """

    parts: tuple[Distribution, ...]
    scalars: tuple[Scalar, ...]
    quasi: bool
    member: Any = dataclasses.field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, parts: tuple[Distribution, ...]) -> "Stack":
        name, link = (", ".join(getattr(part, field) for part in parts) for field in ("name", "link"))
        scalars = (Scalar(),) * any(part.has_dispersion for part in parts)
        return cls(name=name, link=link, parts=parts, scalars=scalars, quasi=any(p.quasi for p in parts))

    def on_rows(self, member: Any) -> "Stack":
        return dataclasses.replace(self, member=member)

    def own_rows(self, part: Distribution) -> Array:
        """The rows of all responses that have this family."""
        found = [self.member == index for index, other in enumerate(self.parts) if other == part]
        return functools.reduce(jnp.logical_or, found)

    @staticmethod
    def harmless(part: Distribution, own: Array, y: Array) -> Array:
        """y on the family's own rows, and a response that it admits on the others."""
        return jnp.where(own, y, HARMLESS[part.support])

    def _each(self, function: Callable[[Distribution, Array], Array]) -> Array:
        """`function(family, its rows)`, taken on those rows."""
        distinct = dict.fromkeys(self.parts)
        return jnp.select(
            [self.own_rows(p) for p in distinct], [function(p, self.own_rows(p)) for p in distinct]
        )

    @property
    def predictors(self) -> dict[str, Link]:
        def by_row(name: str) -> Callable[[Array], Array]:
            return lambda values: self._each(
                lambda part, own: getattr(part.transform, name)(jnp.where(own, values, 0.5))
            )

        functions: dict[str, Any] = {name: by_row(name) for name in FUNCTIONS}
        return {"mean": Link(**functions, reach="real")}

    @property
    def restricted(self) -> bool:
        return any(part.restricted for part in self.parts)

    @property
    def steep(self) -> Any:
        return self._each(lambda part, own: own & part.steep)

    def kernel(self, y: Array, eta: Array, dispersion: Array, trials: Array | None) -> Array:
        return self._each(
            lambda part, own: part.kernel(
                self.harmless(part, own, y), jnp.where(own, eta, 0.5), jnp.where(own, dispersion, 1.0), trials
            )
        )

    def normaliser(self, y: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        return self._each(
            lambda part, own: part.normaliser(
                self.harmless(part, own, y), jnp.where(own, dispersion, 1.0), trials, weights
            )
        )

    def draw(self, key: Array, mean: Array, dispersion: Array, trials: Array | None, weights: Array) -> Array:
        def own_draws(part: Distribution, own: Array) -> Array:
            arguments = jnp.where(own, mean, 0.5), jnp.where(own, dispersion, 1.0), trials, weights
            return part.draw(jax.random.fold_in(key, self.parts.index(part)), *arguments).astype(float)

        return self._each(own_draws)

    def possible(self, mean: Array) -> Array:
        return self._each(lambda part, _: part.possible(mean))

    def first_mean(self, y: Array, trials: Array | None, weights: Array) -> Array:
        return self._each(
            lambda part, own: part.first_mean(self.harmless(part, own, y), trials, weights * own)
        )
