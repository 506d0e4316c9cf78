"""AR(1): one SD, and a correlation of ρ to the power of the distance between two columns."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances.terms.correlated import Correlated, Entries, angle_of, at_lag


class Autoregressive(Correlated):
    """ρ is the sine of the angle."""

    name, whitening = "ar1", "common"

    @property
    def shared(self) -> list[Entries]:
        return [at_lag(self.width, 1)]

    def correlation_root(self, angles: Array) -> Array:
        """Each effect is ρ times the one before, and an innovation."""
        rho, sizes = jnp.sin(angles[0]), jnp.where(np.arange(self.width) == 0, 1.0, jnp.cos(angles[0]))
        return lax.scan(lambda row, new: (rho * row + new,) * 2, jnp.zeros(self.width), jnp.diag(sizes))[1]

    def angles(self, correlations: Array) -> Array:
        return angle_of(correlations)

    def other_starts(self) -> Iterator[np.ndarray]:
        return (rho**self.lags for rho in (0.9, -0.9))
