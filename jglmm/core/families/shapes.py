"""A family's further scalars, such as a power or degrees of freedom."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy, which costs no compilation."""
    return jnp if any(isinstance(array, jax.Array) for array in jax.tree.leaves(arrays)) else np


def expit(x: Any) -> Any:
    """The logistic function, in the library that x comes from."""
    return jax.nn.sigmoid(x) if isinstance(x, jax.Array) else special.expit(x)


class Shape(NamedTuple):
    """A scalar between `least` and `most`, which the search sees without bounds. `start` is on the user's
    scale. It has no bound, a lower one, or both."""

    name: str
    start: float = 0.0
    least: float = -math.inf
    most: float = math.inf

    def value(self, free: Any) -> Any:
        """On the user's scale; an increasing function."""
        if math.isfinite(self.most):
            return self.least + (self.most - self.least) * expit(free)
        return self.least + namespace(free).exp(free) if math.isfinite(self.least) else free

    def free(self, value: Any) -> Any:
        """The inverse of `value`."""
        log = namespace(value).log
        if math.isfinite(self.most):
            return log(value - self.least) - log(self.most - value)
        return log(value - self.least) if math.isfinite(self.least) else value

    def slope(self, free: Any) -> Any:
        """The derivative of `value`."""
        if math.isfinite(self.most):
            return (self.most - self.least) * expit(free) * expit(-free)
        return namespace(free).exp(free) if math.isfinite(self.least) else 1 + 0 * free
