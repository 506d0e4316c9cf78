"""Henderson's system at the modes, where each row's weight is a matrix over its linear predictors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jglmm.core import solvers
from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.numerics.pytree import Leaf, pytree, static
from jglmm.core.problem import Problem
from jglmm.core.runtime.programs import run
from jglmm.inference.fitted import Fitted, once_a_fit


class Curvature(NamedTuple):
    """The rows' log-densities at the modes, and minus their second derivatives.

    weights: (predictors, predictors, rows). mixed: (δ, predictors, rows), with δ in the user's units.
    """

    density: Any
    weights: Any
    mixed: Any


def _curvature(active: tuple[int, ...], problem: Problem, delta: Array, eta: Array) -> Curvature:
    """In the `active` predictors. The others carry data, in which the density need not be smooth."""

    def densities(moving: Array, delta: Array) -> Array:
        every = [moving[active.index(p)] if p in active else own for p, own in enumerate(eta)]
        family, dispersion = problem.bound(every, delta), problem.dispersion(delta)  # type: ignore[arg-type]
        kernel = problem.weights * family.kernel(problem.y, every[0], dispersion, problem.trials)
        return kernel + family.normaliser(problem.y, dispersion, problem.trials, problem.weights)

    at, count = eta[np.array(active, int)], len(active)
    score = jax.grad(lambda moving, delta: densities(moving, delta).sum())

    def along(direction: Array) -> Array:
        return jax.jvp(score, (at, delta), (direction[:count, None] * jnp.ones_like(at), direction[count:]))[
            1
        ]

    second = -jax.vmap(along)(jnp.eye(count + len(delta)))
    return Curvature(densities(at, delta), second[:count], second[count:])


@once_a_fit
def curvature(fit: Fitted) -> Curvature:
    """In the order of the fitted rows, with zeros for a predictor that has no columns."""
    model, structure = fit.model, build_structure([], fit.model.rows, padded=True)
    active = np.unique(np.hstack([model.column_owners, *model.effect_owners.values()])).astype(int)
    eta, delta = structure.arrange(np.stack([*fit.etas.values()])), model.working_delta(fit.estimates.delta)
    found = run(
        _curvature, model.problem(structure, padded=True), delta, eta, fixed=(tuple(active.tolist()),)
    )
    density, own, mixed = (np.asarray(part)[..., : model.rows] for part in found)
    weights, by_delta = (
        np.zeros((len(eta), len(eta), model.rows)),
        np.zeros((len(delta), len(eta), model.rows)),
    )
    weights[np.ix_(active, active)] = own
    by_delta[:, active] = np.tensordot(np.linalg.inv(model.delta_basis), mixed, (0, 0))
    return Curvature(density, weights, by_delta)


@pytree
class Blocks:
    """weights: (R, R, rows), over the predictors that have random effects; `owners` gives Z's.
    loads: (columns, R, rows), how some parameters lower those predictors' scores."""

    layout: solvers.Layout
    Z: Leaf
    weights: Leaf
    loads: Leaf
    owners: tuple[int, ...] = static()

    def factorise(self, covariance: Array) -> solvers.Factor:
        gram = solvers.assemble(self.layout, self.Z, self.weights, self.owners)
        return solvers.factorise(self.layout, gram, covariance)

    def projected(self) -> Array:
        return solvers.project(self.layout, self.Z, self.loads, owners=self.owners)


def blocks(fit: Fitted, structure: Structure, X: np.ndarray | None = None) -> Blocks:
    """For the fitted rows, and any of no weight that `structure` has after them. Any loads are those of the
    (columns, fitted rows) X, which has the columns that are not aliased, and then those of δ."""
    model, found = fit.model, curvature(fit)
    random, owners = np.unique(structure.owners, return_inverse=True)
    loads, columns = found.mixed[:0], model.column_owners[~model.frame.aliased]
    if X is not None:
        loads = np.vstack([found.weights[columns] * X[:, None], found.mixed])
        # The solvers need a right-hand side, even if there are only random terms.
        loads = loads if len(loads) else np.zeros((1, *loads.shape[1:]))

    def arranged(values: np.ndarray) -> np.ndarray:
        flat = np.pad(values.reshape(-1, model.rows), ((0, 0), (0, structure.rows - model.rows)))
        return (structure.real * structure.arrange(flat)).reshape(*values.shape[:-1], len(structure.real))

    weights, loads = arranged(found.weights[np.ix_(random, random)]), arranged(loads[:, random])
    return Blocks(structure.layout, structure.Z, weights, loads, tuple(owners.tolist()))


def _hat_parts(system: Blocks, covariance: Array) -> tuple[Array, Array, Array]:
    factor, loads = system.factorise(covariance), system.projected()
    effects, duals = solvers.solve(system.layout, factor, loads)[:2]
    trace = jnp.vdot(solvers.invert(system.layout, factor).precision, covariance)
    return trace, loads @ effects.T, duals @ effects.T


def hat_trace(fit: Fitted) -> float:
    """The effective number of coefficients and effects: the trace of the inverse of Henderson's matrix times
    that matrix without the effects' prior."""
    model, X = fit.model, fit.model.frame.whitened_columns()
    if not model.effect_names:
        return len(X)
    structure, owners = fit.structure(), model.column_owners[~model.frame.aliased]
    root, own = structure.inverse_basis @ fit.estimates.root, np.s_[: len(X), : len(X)]
    effects, absorbed, shared = run(_hat_parts, blocks(fit, structure, X), root @ root.T)
    weights = curvature(fit).weights
    information = np.reshape(
        [(weights[p, owners] * X) @ x for p, x in zip(owners, X, strict=True)], (len(X),) * 2
    )
    # A coefficient that has run off has no information, and counts as one.
    unseen = np.linalg.pinv(information - absorbed[own], rtol=1e-12, hermitian=True) @ shared[own]
    return float(len(X) + effects - np.trace(unseen))
