"""Laplace's Gaussian approximation of the effects given the data, and the remainder that it leaves.

With Σ = FF, a draw is kept as its standardised deviation z from the modes m: b = m + Fz. The posterior
is the Gaussian times exp Σ r, where r is what a row's second-order expansion at the modes leaves out.
Nothing here inverts F, so a variance may be zero. Draws have the shape (chains, size).
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jglmm.core import solvers
from jglmm.core.covariances import covariance
from jglmm.core.likelihoods import modes
from jglmm.core.likelihoods.modes import Mode
from jglmm.core.problem import Problem

_ACCURACY = 1e-10


class Approximation(NamedTuple):
    """The expansion at the modes, for one value of the parameters.

    penalised: as in `modes.Found`. kernel, score, weights: each row's expansion, with no negative weight.
    kernel_slope, elasticity: the derivatives of a row's kernel and log weight in its log dispersion.
    """

    problem: Problem
    theta: Array
    root: Array
    dispersion: Array
    mode: Mode
    penalised: Array
    kernel: Array
    score: Array
    weights: Array
    kernel_slope: Array
    elasticity: Array
    factor: solvers.Factor


class Pull(NamedTuple):
    """How the remainder acts on some draws.

    By row: the `shift` of η from the modes, r, and its `slope` r'. Then Z'r', and the solution of
    Henderson's system for that load.
    """

    shift: Array
    remainder: Array
    slope: Array
    load: Array
    effects: Array
    duals: Array


def symmetric_root(problem: Problem, theta: Array) -> Array:
    """F."""
    return jnp.tensordot(theta, covariance.symmetric_generators(problem.widths), 1)


def find_modes(problem: Problem, x: Array, mode: Mode) -> modes.Found:
    """The modes at the parameters x, searching from `mode`."""
    return modes.find(problem, problem.unpack(x)[1], mode, jnp.asarray(_ACCURACY))


def approximate(problem: Problem, x: Array, mode: Mode) -> Approximation:
    """The approximation at x. Rows without weight stay at their modes, where they cannot reject a draw."""
    (theta, point), found = problem.unpack(x), find_modes(problem, x, mode)
    problem = dataclasses.replace(problem, Z=problem.Z * (problem.weights > 0))
    dispersion, eta = problem.dispersion(point.log_dispersion), found.mode.eta

    def expansion(dispersion: Array) -> tuple[Array, ...]:
        return modes.kernel(problem, dispersion, eta), *modes.slopes(problem, dispersion, eta)

    (kernel, score, weights), (kernel_slope, _, growth) = jax.jvp(expansion, (dispersion,), (dispersion,))
    weights = jnp.maximum(weights, 0)
    elasticity = jnp.clip(growth / (weights + 1e-300), -1, 1)
    root, factor = symmetric_root(problem, theta), modes.factorise(problem, point, weights)
    rows = kernel, score, weights, kernel_slope, elasticity
    return Approximation(problem, theta, root, dispersion, found.mode, found.penalised, *rows, factor)


def remainder(at: Approximation, shift: Array, change: Array | None = None) -> Array:
    """Each row's r where η is shifted, and its log dispersion changed. The expansion follows that change."""
    dispersion, constant, expansion = at.dispersion, at.kernel, shift * (at.score - 0.5 * at.weights * shift)
    if change is not None:
        dispersion, constant = dispersion * jnp.exp(change), constant + change * at.kernel_slope
        expansion *= jnp.exp(change * at.elasticity)
    kernel = jax.vmap(lambda shift: modes.kernel(at.problem, dispersion, at.mode.eta + shift))(shift)
    return kernel - constant - expansion


def times(layout: solvers.Layout, matrices: Array, vectors: Array, related: bool = False) -> Array:
    """`solvers.mix` by chain, as (chains, matrices, size); with known covariances only if `related`."""
    layout = layout if related else dataclasses.replace(layout, known=())
    return jax.vmap(lambda vector: solvers.mix(layout, matrices, vector))(vectors)


def scaled(at: Approximation, vectors: Array, related: bool = False) -> Array:
    """Fv. With `related` it turns duals a into the z of the effects Σa."""
    return times(at.problem.layout, at.root[None], vectors, related)[:, 0]


def shifted(at: Approximation, z: Array) -> Array:
    """ZFz."""
    return solvers.expand(at.problem.layout, at.problem.Z, scaled(at, z))


def pull(at: Approximation, z: Array) -> Pull:
    """Evaluate the remainder at z."""
    layout, shift = at.problem.layout, shifted(at, z)
    value, slope = jax.jvp(lambda shift: remainder(at, shift), (shift,), (jnp.ones_like(shift),))
    load = solvers.project(layout, at.problem.Z, slope)
    return Pull(shift, value, slope, load, *solvers.solve(layout, at.factor, load))


def draw(at: Approximation, by_row: Array, by_effect: Array) -> Array:
    """z from the Gaussian, given standard normals: the modes of a system with a random load and mean."""
    layout = at.problem.layout
    prior = solvers.prior_effects(layout, by_effect)
    load = solvers.project(layout, at.problem.Z, by_row, jnp.sqrt(at.weights))
    return prior + scaled(at, solvers.solve(layout, at.factor, load, scaled(at, prior))[1], related=True)
