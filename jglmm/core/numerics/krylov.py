"""Conjugate gradients on several right-hand sides, with Lanczos quadrature of the logarithm."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Operator = Callable[[Array], Array]

_MAX_STEPS = 2000
# Relative residuals. Probes need less: their sampling error is far larger than this.
_TOLERANCE = 1e-9
_PROBE_TOLERANCE = 1e-6

# log x = ∫ (1/(1 + t) - 1/(x + t)) dt over t > 0; the trapezoid rule in log t converges geometrically.
_SPACING = 0.75
_SHIFTS = np.exp(np.arange(-36.0, 27.0, _SPACING))


class _State(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    norm: Array
    steps: Array
    # For each shift t, the LDL' recurrence of the Lanczos matrix T + t, which sums e₁'(T + t)⁻¹e₁.
    resolvent: Array
    weight: Array
    carried: Array


def _iterate(operator: Operator, right: Array, tolerance: float, shifts: np.ndarray) -> tuple[Array, Array]:
    start = (right * right).sum(1)
    goal = tolerance**2 * start

    def step(state: _State) -> _State:
        active = state.norm > goal
        image = operator(state.direction)
        curvature = (state.direction * image).sum(1)
        curvature = jnp.where(curvature > 0, curvature, jnp.nan)
        length = jnp.where(active, state.norm / curvature, 0.0)
        residual = state.residual - length[:, None] * image
        norm = (residual * residual).sum(1)
        ratio = jnp.where(active, norm / state.norm, 0.0)
        unshifted = 1 / jnp.where(active, length, 1.0)
        excess = shifts[:, None] + state.carried
        pivot = unshifted + excess
        return _State(
            state.solution + length[:, None] * state.direction,
            residual,
            residual + ratio[:, None] * state.direction,
            norm,
            state.steps + 1,
            state.resolvent + jnp.where(active, state.weight / pivot, 0.0),
            state.weight * ratio * (unshifted / pivot) ** 2,
            ratio * unshifted * excess / pivot,
        )

    zeros = jnp.zeros((len(shifts), len(right)))
    state = _State(jnp.zeros_like(right), right, right, start, jnp.zeros((), int), zeros, zeros + 1, zeros)
    state = lax.while_loop(lambda s: (s.norm > goal).any() & (s.steps < _MAX_STEPS), step, state)
    logarithm = _SPACING * shifts @ (1 / (1 + shifts[:, None]) - state.resolvent)
    failed = ~(state.norm <= goal)
    return jnp.where(failed[:, None], jnp.nan, state.solution), jnp.where(failed, jnp.nan, start * logarithm)


def solve(operator: Operator, right: Array) -> Array:
    """S⁻¹ right for (m, size) vectors; NaN where S is not positive definite or the steps run out."""
    return lax.custom_linear_solve(
        operator, right, lambda op, b: _iterate(op, b, _TOLERANCE, _SHIFTS[:0])[0], symmetric=True
    )


def solve_with_logarithm(operator: Operator, probes: Array) -> tuple[Array, Array]:
    """S⁻¹z and z' log(S) z for each probe z. Only the first is differentiable."""
    solution, logarithm = lax.custom_linear_solve(
        operator,
        probes,
        lambda op, b: _iterate(op, b, _PROBE_TOLERANCE, _SHIFTS),
        symmetric=True,
        has_aux=True,
    )
    return solution, lax.stop_gradient(logarithm)
