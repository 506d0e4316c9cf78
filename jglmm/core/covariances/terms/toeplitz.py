"""Heterogeneous Toeplitz: an SD for each effect, and a correlation for each distance between two columns."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.covariances.terms.correlated import EDGE, Correlated, Entries, angle_of, at_lag


class Toeplitz(Correlated):
    """The sines of the angles are the partial autocorrelations, so every θ gives a valid matrix. It is
    singular when one of them is ±1, and the later ones then have no effect."""

    name = "toep"

    @property
    def shared(self) -> list[Entries]:
        return [at_lag(self.width, lag) for lag in range(1, self.width)]

    def contains(self, other: TermCovariance) -> bool:
        return other.width == self.width and (self.width == 2 or other.name in ("toep", "cs", "ar1"))

    def correlation_root(self, angles: Array) -> Array:
        """Cholesky's factor, without a division: each row is the one before times an orthogonal matrix,
        which is a product of one plane rotation for each angle."""
        eye = jnp.eye(self.width)

        def rotate(rest: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            sine, cosine, axis = own
            return cosine * rest - sine * axis, sine * rest + cosine * axis

        shift = jnp.vstack(lax.scan(rotate, eye[0], (jnp.sin(angles), jnp.cos(angles), eye[1:]))[::-1])
        return lax.scan(lambda row, _: (row @ shift, row), eye[0], length=self.width)[1]

    def angles(self, correlations: Array) -> Array:
        """By Schur's recursion, on the covariances of the forward and backward errors of prediction."""

        def step(errors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            forward, backward = errors
            varies = ~(backward[0] <= 2 * EDGE)
            angle = angle_of(jnp.where(varies, forward[0] / jnp.where(varies, backward[0], 1.0), 0.0))
            sine = jnp.sin(angle)
            return (jnp.append((forward - sine * backward)[1:], 0.0), backward - sine * forward), angle

        return lax.scan(step, (correlations, jnp.append(1.0, correlations[:-1])), length=self.width - 1)[1]

    def other_starts(self) -> Iterator[np.ndarray]:
        """Damped waves, from a constant to one that alternates."""
        lags = self.lags
        for frequency in np.linspace(0, np.pi, min(self.width + 1, 7)):
            yield 0.9 * np.cos(frequency * lags) + 0.1 * (lags == 0)
