"""Structures that are SDs around a patterned correlation matrix: Σ = diag(s) R diag(s).

θ holds the square roots of the SDs, and then angles. The sign of an SD would turn that of its correlations,
so it must have none; and the ends of a correlation's range are where a sine turns.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core.covariances import roots
from jglmm.core.covariances.terms.base import Named, TermCovariance, Whitening
from jglmm.core.numerics import blocks

Entries = tuple[tuple[int, int], ...]

# A correlation this near to the end of its range is there.
EDGE = 1e-11
# A start has at least this share of the least meaningful SD, and angles this far from where their sines turn.
_LEAST_SD, _LEAST_TURN = 0.03, 0.03


def at_lag(width: int, lag: int) -> Entries:
    return tuple((j + lag, j) for j in range(width - lag))


def angle_of(sine: Array) -> Array:
    """The arcsine, which is exact at its ends, and has no derivative there."""
    end = jnp.abs(sine) >= 1 - EDGE
    return jnp.where(end, jnp.sign(sine) * np.pi / 2, jnp.arcsin(jnp.where(end, 0.0, sine)))


def _power(values: Array, exponent: float) -> Array:
    """With no derivative at zero."""
    return jnp.where(values <= 0, 0.0, jnp.where(values <= 0, 1.0, values) ** exponent)


class Correlated(TermCovariance):
    """A subclass gives the pattern of R. It has an SD a column, or just one if its whitening is "common"."""

    whitening: ClassVar[Whitening] = "columns"

    @property
    def shared(self) -> list[Entries]:
        """For each of the correlations that define R, the entries below the diagonal that have it."""
        raise NotImplementedError

    def correlation_root(self, angles: Array) -> Array:
        """A square root of R, smooth in the angles."""
        raise NotImplementedError

    def angles(self, correlations: Array) -> Array:
        """The angles that give these correlations, or come near if none do."""
        raise NotImplementedError

    def completed(self, correlations: Array, known: Array) -> Array:
        """With valid values in place of the zeros that stand where no two effects with a variance tell."""
        return correlations

    @property
    def lags(self) -> np.ndarray:
        """Each entry's distance from the diagonal."""
        return np.abs(np.subtract.outer(np.arange(self.width), np.arange(self.width)))

    @property
    def sds(self) -> int:
        """The number of SDs."""
        return 1 if self.whitening == "common" else self.width

    @property
    def count(self) -> int:
        return self.sds + len(self.shared)

    def named(self) -> list[Named]:
        diagonal = at_lag(self.width, 0)
        own = [diagonal] if self.sds == 1 else [(entry,) for entry in diagonal]
        return [Named("sd", entries) for entries in own] + [Named("cor", entries) for entries in self.shared]

    def _pooled(self, values: Array) -> Array:
        """From a value for each column, one for each SD."""
        return values.mean(keepdims=True) if self.sds == 1 else values

    def correlations(self, angles: Array) -> Array:
        """The inverse of `angles`."""
        root, (rows, columns) = self.correlation_root(angles), np.transpose([own[0] for own in self.shared])
        return (root[rows] * root[columns]).sum(1)

    def root(self, theta: Array) -> Array:
        return theta[: self.sds, None] ** 2 * self.correlation_root(theta[self.sds :])

    def theta(self, matrix: Array) -> Array:
        variances, masks = blocks.diagonal(matrix), np.zeros((len(self.shared), self.width, self.width))
        for mask, entries in zip(masks, self.shared, strict=True):
            mask[tuple(np.transpose(entries))] = 1
        sd = _power(variances, 0.5)
        most = masks @ sd @ sd
        correlations = jnp.tensordot(masks, matrix, 2) / jnp.where(most == 0, 1.0, most)
        angles = self.angles(self.completed(correlations, most != 0))
        return jnp.concatenate([_power(self._pooled(variances), 0.25), angles])

    def first(self, variances: Array) -> Array:
        return jnp.concatenate([self._pooled(variances) ** 0.25, self.angles(jnp.zeros(len(self.shared)))])

    def scales(self, matrix: Array, unit: Array) -> Array:
        spread = self._pooled(jnp.maximum(blocks.diagonal(matrix), unit**2)) ** 0.25
        return jnp.concatenate([spread, jnp.ones(len(self.shared))])

    def inside(self, theta: Array, unit: Array) -> Array:
        """Without any variance the gradient and the curvature both vanish, whatever the data say."""
        sizes = jnp.maximum(jnp.abs(theta[: self.sds]), jnp.sqrt(_LEAST_SD * self._pooled(unit)))
        most = np.cos(_LEAST_TURN)
        return jnp.concatenate([sizes, jnp.arcsin(jnp.clip(jnp.sin(theta[self.sds :]), -most, most))])

    def snap(self, matrix: Array, unit: Array) -> tuple[Array, Array]:
        """An effect of negligible variance has none."""
        gone = self._pooled(blocks.diagonal(matrix) / unit**2) <= roots.ZERO
        return super().snap(jnp.where(gone | gone[:, None], 0.0, matrix), unit)
