"""Heterogeneous compound symmetry: an SD for each effect, and one correlation for all pairs."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances.terms.correlated import Correlated, Entries, angle_of


class CompoundSymmetry(Correlated):
    """The correlation runs from -1 / (width - 1) to 1 as the sine of the angle runs from -1 to 1."""

    name = "cs"

    @property
    def shared(self) -> list[Entries]:
        return [tuple((i, j) for j in range(self.width) for i in range(j + 1, self.width))]

    def correlation_root(self, angles: Array) -> Array:
        """R has one eigenvalue for the mean of the effects, and another for all their contrasts."""
        size, half = self.width, angles[0] / 2 + np.pi / 4
        mean = np.full((size, size), 1 / size)
        contrasts = np.eye(size) - mean
        return size**0.5 * mean * jnp.sin(half) + (size / (size - 1)) ** 0.5 * contrasts * jnp.cos(half)

    def angles(self, correlations: Array) -> Array:
        return angle_of(2 * (1 + (self.width - 1) * correlations) / self.width - 1)

    def other_starts(self) -> Iterator[np.ndarray]:
        for correlation in (0.9, -0.9 / (self.width - 1)):
            yield correlation + (1 - correlation) * np.eye(self.width)
