"""From a design and its parameters to the engine's problem and point, and back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.core import whitening
from jglmm.core.covariances import covariance
from jglmm.core.design import Design, Params
from jglmm.core.numerics.pytree import select
from jglmm.core.problem import Owners, Point, Problem
from jglmm.errors import InputError

# Derivatives pass well through the whitening of a column whose own part moves the linear predictor this much.
_SAFE_SPREAD = 1e-3


def kept_columns(design: Design) -> np.ndarray:
    """The positions of the columns that are not aliased."""
    return np.flatnonzero(~np.array(design._aliased, bool))


def _widened(design: Design) -> Design:
    """A design that was an argument of a 32-bit `jit` has been rounded, and is computed with in 64 bits."""
    return jax.tree.map(
        lambda leaf: leaf.astype(float) if jnp.result_type(leaf) == np.float32 else leaf, design
    )


def _replaced(design: Design) -> list[tuple[int, Array]]:
    return [(index, jnp.asarray(Z)) for index, Z in enumerate(design._Z) if Z is not None]


def for_search(design: Design) -> Design:
    """With the columns from `replace(Z=)` whitened, and in the structure."""
    design = _widened(design)
    structure = design._structure
    for index, Z in _replaced(design):
        columns = whitening.whitened(structure, index, Z, design.weights)
        structure = whitening.with_columns(structure, index, columns)
    return dataclasses.replace(design, _structure=structure, _Z=())


def for_evaluation(params: Params, design: Design, nodes: int = 1) -> tuple[Params, Design]:
    """The same model with the columns from `replace(Z=)` in the structure, as ZL with spherical effects.

    Whitening would lose the derivative in a column that is zero or dependent, and its digits in one that
    nearly is. ZL divides by nothing. But a quadrature's grid turns with the basis, so where it is safe
    quadrature keeps the whitened one, as in a search and in a design that was made with these columns.
    """
    check_params(params, design)
    design = _widened(design)
    if not design._Z:
        return params, design
    structure = design._structure
    root = covariance.from_cholesky(structure.user_terms, params.theta)
    for index, Z in _replaced(design):
        at, eye = structure.user_columns[index], jnp.eye(Z.shape[1])
        own = root[at, at]
        chosen = whitening.Columns(own.T @ structure.arrange(Z.T), own, eye), eye
        if len(set((factor := structure.factors[index]).owners)) > 1 or covariance.structured(factor.terms):
            # L would mix the columns of different linear predictors, or leave a term's structure.
            chosen = whitening.Columns(structure.arrange(Z.T), eye, eye), own
        if nodes > 1 and len(own) > 1:
            white = whitening.whitened(structure, index, Z, design.weights)
            spread = jnp.diagonal(white.inverse_basis) * jnp.linalg.norm(lax.stop_gradient(own), axis=1)
            chosen = select(spread.min() > _SAFE_SPREAD, (white, own), chosen)
        structure, root = whitening.with_columns(structure, index, chosen[0]), root.at[at, at].set(chosen[1])
    theta = jnp.asarray(params.theta)
    for term, at, span in covariance.placed(structure.user_terms):
        if not covariance.structured((term,)):
            theta = theta.at[span].set(root[at, at][np.tril_indices(term.width)])
    return params._replace(theta=theta), dataclasses.replace(design, _structure=structure, _Z=())


def to_problem(design: Design, whiten: bool = True) -> Problem:
    """The engine's view of a design. Only a search for β needs X whitened."""
    assert not design._Z, "New columns need `for_search` or `for_evaluation` first."
    structure = design._structure
    X = jnp.asarray(design.X).T
    X = structure.arrange(X[kept_columns(design)] if any(design._aliased) else X)
    owners = tuple(design._owners[at] for at in kept_columns(design)) if design._owners else ()
    basis = whitening.fixed_basis(X, structure.real, owners) if whiten else jnp.eye(len(X))
    y, weights, trials = design.y, design.weights, design.trials
    if design._distribution.support == "binomial" and trials is None:
        y, trials, weights = y * weights, weights, jnp.where(weights > 0, 1.0, 0.0)
    y, weights, offset, trials = map(structure.arrange, (y, weights, design.offset, trials))
    data = {"y": y, "weights": weights * structure.real, "offset": offset, "trials": trials}
    if len(design._distribution.predictors) > 1:
        offsets = jax.tree.map(structure.arrange, design._offsets)
        data |= {"owners": Owners(owners, structure.owners), "offsets": offsets or None}
    X = basis.T @ X if whiten else X
    return structure.problem(design._distribution, design._residuals, X=X, x_basis=basis, **data)


def check_params(params: Params, design: Design) -> None:
    """Refuse parameters of other shapes than the design's."""
    further = len(design._distribution.shapes) + design._structure.layout.prior_count
    further += 0 if (correlation := design._residuals.correlation) is None else correlation.count
    sizes = (
        len(design._aliased),
        covariance.count(design._structure.user_terms) + further,
        design._dispersions,
    )
    for name, size in zip(Params._fields, sizes, strict=True):
        if (shape := jnp.shape(getattr(params, name))) != (size,):
            raise InputError(
                f"params.{name} has shape {shape}, but this design needs ({size},). See core.make_params."
            )


def working_root(params: Params, design: Design) -> Array:
    """A root of the covariance of the working effects, after checking the shapes of `params`."""
    check_params(params, design)
    structure = design._structure
    return structure.inverse_basis @ covariance.from_cholesky(structure.user_terms, params.theta)


def to_point(params: Params, design: Design) -> Point:
    """The parameters for the problem with X as it is."""
    root = working_root(params, design)
    gamma, residuals = jnp.asarray(params.log_dispersion), design._residuals
    if residuals.D is not None and len(gamma):
        gamma = residuals.inverse_basis @ gamma
    further = jnp.asarray(params.theta)[covariance.count(design._structure.user_terms) :]
    return Point(
        jnp.asarray(params.beta)[kept_columns(design)], root @ root.T, jnp.concatenate([gamma, further])
    )


def to_params(design: Design, beta: Array, root: Array, delta: Array) -> Params:
    """From the coefficients that are not aliased, a root of the covariance, and δ, in the user's units."""
    theta, count = covariance.to_cholesky(design._structure.user_terms, root), design._dispersions
    if any(design._aliased):
        beta = jnp.zeros(len(design._aliased)).at[kept_columns(design)].set(beta)
    return Params(beta, jnp.concatenate([theta, delta[count:]]), delta[:count])
