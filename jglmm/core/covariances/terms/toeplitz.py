"""Heterogeneous Toeplitz: an SD for each effect, and a correlation for each distance between two columns."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core.covariances.terms.correlated import EDGE, Correlated, Entries, angle_of, at_lag
from jglmm.core.numerics import blocks


class Toeplitz(Correlated):
    """The sines of the angles are the partial autocorrelations, so every θ gives a valid matrix. It is
    singular when one of them is ±1, and the later ones then have no effect."""

    name = "toep"

    @property
    def shared(self) -> list[Entries]:
        return [at_lag(self.width, lag) for lag in range(1, self.width)]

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

    def completed(self, correlations: Array, known: Array) -> Array:
        """Zeros may not agree with the known lags, so those are fitted by Levenberg-Marquardt."""
        target, eye = lax.stop_gradient(correlations), np.eye(self.width - 1)

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            angles, misfit, damping, count = state
            slopes = known[:, None] * jax.jacfwd(self.correlations)(angles)
            whitening = blocks.eliminate(slopes.T @ slopes + damping * eye, eye)[1]
            trial = angles + whitening.T @ whitening @ ((target - self.correlations(angles)) @ slopes)
            better = (found := known @ (target - self.correlations(trial)) ** 2) < misfit
            damping = jnp.maximum(damping * jnp.where(better, 0.2, 10.0), 1e-14)
            return jnp.where(better, trial, angles), jnp.where(better, found, misfit), damping, count + 1

        misfit = jnp.where(known.all(), 0.0, target @ target)
        state: tuple[Array, ...] = jnp.where(known, 0.0, 0.1), misfit, jnp.ones(()), jnp.array(0)
        angles = lax.while_loop(lambda state: (state[1] > 1e-26) & (state[3] < 300), step, state)[0]
        return jnp.where(known | (misfit == 0), correlations, self.correlations(angles))

    def other_starts(self) -> Iterator[np.ndarray]:
        """Damped waves, from a constant to one that alternates."""
        lags = self.lags
        for frequency in np.linspace(0, np.pi, min(self.width + 1, 7)):
            yield 0.9 * np.cos(frequency * lags) + 0.1 * (lags == 0)
