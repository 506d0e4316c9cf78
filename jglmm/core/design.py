"""The design and the parameters as research code sees them: pytrees in the user's units and order."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jglmm.alignment import by_name, check_rows, is_numbered, labels_of
from jglmm.core.arrangement import RandomFactor, Structure, build_structure
from jglmm.core.covariances import covariance
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.numerics import cholesky
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.problem import Point, Problem, Residuals
from jglmm.errors import InputError

SOLVERS = ("auto", "direct", "sparse", "iterative")


class Params(NamedTuple):
    """A model's parameters, all unconstrained.

    beta: the coefficients, in the order and units of `fit.coef`; zero for an aliased column.
    theta: for each factor and each of its terms, the lower triangle of L, row by row, where LL' is
        the term's covariance. For a single effect that is its SD, up to sign. With correlated residuals, the
        correlation's parameter follows.
    log_dispersion: one entry, the log of `fit.dispersion`; or the coefficients of a dispersion formula,
        without aliased ones; empty if the dispersion is known.
    """

    beta: Any
    theta: Any
    log_dispersion: Any


class Labels(NamedTuple):
    """The pandas index of a design's rows, and the names of X's columns and of each factor's effects."""

    rows: Any = None
    columns: Sequence[Any] | None = None
    effects: Mapping[str, Sequence[Any]] = {}


def require_x64() -> None:
    """Refuse to compute in 32 bits, where a likelihood's differences are lost."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            'jglmm.core needs 64-bit numbers. Call jax.config.update("jax_enable_x64", True) first, or '
            "put `with jax.enable_x64(True):` around the outermost call of jit or grad. Inside a function "
            "that they transform it is not enough; docs/core.md has a wrapper for that."
        )


def check_solver(solver: object) -> None:
    """Refuse anything but the name of a solver."""
    if solver not in SOLVERS:
        raise InputError(f"Unknown solver {solver!r}. Choose one of: {', '.join(SOLVERS)}.")


def _floats(values: Any, name: str, shape: tuple[int | None, ...]) -> Any:
    """Traced and device arrays stay as they are; anything else is copied into NumPy."""
    try:
        array = values.astype(float) if isinstance(values, Array) else np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.ndim != len(shape) or any(
        want not in (None, got) for got, want in zip(array.shape, shape, strict=True)
    ):
        wanted = str(shape).replace("None", "any")
        raise InputError(
            f"{name} has shape {array.shape}, but this design needs {wanted}. For a batch use jax.vmap."
        )
    return array


def _whitening(X: Array) -> Array:
    """An upper triangular B for which B'X has orthonormal rows, by Cholesky QR done twice."""
    basis, X = jnp.eye(len(X)), lax.stop_gradient(X)
    for shift in (1e-13, 0.0):
        gram = X @ X.T / X.shape[1]
        root = cholesky.factor(gram * (1 + shift * np.eye(len(X)))).root
        basis, X = basis @ root.T, root @ X
    return basis


@pytree
class Design:
    """A model with its data. Make one with `jglmm.design` or `Design.from_arrays`.

    y, weights, offset: (rows,). X: (rows, columns). A binomial `y` counts successes where there are
    `trials`; otherwise it is a proportion and the weights are its trials. A row of weight zero is left
    out. The other fields are the engine's.
    """

    y: Any
    X: Any
    weights: Any
    offset: Any
    trials: Any
    _structure: Structure
    _distribution: Distribution = static()
    _aliased: tuple[bool, ...] = static()
    _residuals: Residuals = dataclasses.field(default_factory=Residuals)

    @property
    def _labels(self) -> Labels:
        """No part of the pytree, so that designs share programs; a design that JAX rebuilds has none."""
        return vars(self).get("labels_", Labels())

    @property
    def _dispersions(self) -> int:
        return self._residuals.dispersions(self._distribution)

    @property
    def _correlated(self) -> bool:
        return self._residuals.correlation is not None

    def replace(
        self,
        *,
        y: ArrayLike | None = None,
        X: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "Design":
        """The same model on other values, which may be traced. Shapes cannot change."""
        rows, labels = self._structure.rows, self._labels
        given = {"y": y, "X": by_name(X, labels.columns, "X", 1), "weights": weights, "offset": offset}
        _common_rows(given, labels.rows)
        changes = {
            name: _floats(values, name, (rows, len(self._aliased)) if name == "X" else (rows,))
            for name, values in given.items()
            if values is not None
        }
        return labelled(dataclasses.replace(self, **changes), labels)

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike,
        X: ArrayLike,
        groups: Any = None,
        Z: Any = None,
        family: str | Distribution = "gaussian",
        *,
        link: str | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        solver: str = "auto",
    ) -> "Design":
        """A design without a formula. X must have full column rank.

        groups: `{factor: each row's label}`, or the labels of a single factor, which is named "group".
            Levels are taken in sorted order.
        Z: `{factor: (rows, k) matrix}`, or a single factor's matrix. A list of matrices gives terms that
            are independent of each other. A factor without one has a random intercept.

        `groups` and `Z` fix the structure, so they cannot be traced; all the rest can.
        """
        distribution = registry.resolve(family, link)
        check_solver(solver)
        if trials is not None and distribution.support != "binomial":
            raise InputError(f"trials belong to the binomial family, not to {distribution.name}.")
        given = {"y": y, "X": X, "groups": groups, "Z": Z, "weights": weights, "offset": offset}
        labels = Labels(_common_rows(given | {"trials": trials}), _column_names(X), _effect_names(groups, Z))
        y = _floats(y, "y", (None,))
        rows = len(y)
        if rows == 0:
            raise InputError("y is empty. A design needs at least one row.")
        X = _floats(X, "X", (rows, None))
        structure = build_structure(
            _factors(groups, Z, rows), rows, solver=solver, tiled=not distribution.linear
        )
        trials = None if trials is None else _floats(trials, "trials", (rows,))
        design = cls(
            y, X, np.ones(rows), np.zeros(rows), trials, structure, distribution, (False,) * X.shape[1]
        )
        return labelled(design, labels).replace(weights=weights, offset=offset)


def labelled(design: Design, labels: Labels) -> Design:
    """Give a new design the labels that pandas input is held to."""
    vars(design)["labels_"] = labels
    return design


def _common_rows(given: Mapping[str, Any], index: Any = None) -> Any:
    """The index that all labelled arguments share, if there is one."""
    for name, values in given.items():
        for own in values.values() if isinstance(values, Mapping) else [values]:
            listed = name == "Z" and isinstance(own, list | tuple)
            for labels in map(labels_of, own if listed else [own]):
                if index is None:
                    index = labels
                else:
                    check_rows(labels, index, name)
    return index


def _column_names(*matrices: Any) -> list[Any] | None:
    columns = [labels_of(matrix, 1) for matrix in matrices]
    if any(own is None or is_numbered(own) for own in columns):
        return None
    return [name for own in columns for name in own]


def _effect_names(groups: Any, Z: Any) -> dict[str, list[Any]]:
    if not isinstance(Z, Mapping):
        Z = dict.fromkeys(groups if isinstance(groups, Mapping) else ["group"], Z)
    names = {key: _column_names(*(own if isinstance(own, list | tuple) else [own])) for key, own in Z.items()}
    return {key: own for key, own in names.items() if own}


def _factors(groups: Any, Z: Any, rows: int) -> list[RandomFactor]:
    if not isinstance(groups, Mapping):
        groups = {} if groups is None else {"group": groups}
    if Z is not None and not isinstance(Z, Mapping):
        if len(groups) != 1:
            raise InputError(
                "Say which factor each matrix belongs to: Z={factor: matrix}, with the keys of groups."
            )
        Z = dict.fromkeys(groups, Z)
    if unknown := set(Z or ()) - set(groups):
        raise InputError(
            f"Z has a matrix for {unknown.pop()!r}, which is not among the groups {list(groups)}."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((dict(groups), dict(Z or ())))):
        raise InputError(
            "groups and Z cannot be traced. Build the design outside jit, and use replace inside."
        )
    factors = []
    for name, labels in groups.items():
        labels = np.asarray(labels)
        if labels.shape != (rows,) or (labels != labels).any():
            raise InputError(f"The groups of {name!r} must be {rows} labels, one a row, with none missing.")
        levels, codes = np.unique(labels, return_inverse=True)
        given = (Z or {}).get(name, np.ones((rows, 1)))
        matrices = given if isinstance(given, Sequence) and np.ndim(given[0]) == 2 else [given]
        terms = [_floats(np.asarray(matrix), f"Z of {name!r}", (rows, None)) for matrix in matrices]
        if not all(term.size and np.isfinite(term).all() for term in terms):
            raise InputError(f"Z of {name!r} must have at least one column, and finite values only.")
        factors.append(RandomFactor(name, codes.astype(np.int32), len(levels), terms))
    return factors


def kept_columns(design: Design) -> np.ndarray:
    """The positions of the columns that are not aliased."""
    return np.flatnonzero(~np.array(design._aliased, bool))


def to_problem(design: Design, whiten: bool = True) -> Problem:
    """The engine's view of a design. Only a search for β needs X whitened."""
    structure = design._structure
    X = jnp.asarray(design.X).T[kept_columns(design)]
    basis = _whitening(X) if whiten else jnp.eye(len(X))
    y, weights, trials = design.y, design.weights, design.trials
    if design._distribution.support == "binomial" and trials is None:
        y, trials, weights = y * weights, weights, jnp.where(weights > 0, 1.0, 0.0)
    y, X, weights, offset, trials = map(
        structure.arrange, (y, basis.T @ X if whiten else X, weights, design.offset, trials)
    )
    data = {"y": y, "X": X, "weights": weights * structure.real, "offset": offset, "trials": trials}
    return structure.problem(design._distribution, design._residuals, x_basis=basis, **data)


def working_root(params: Params, design: Design) -> Array:
    """A root of the covariance of the working effects, after checking the shapes of `params`."""
    widths = design._structure.user_widths
    sizes = (len(design._aliased), covariance.count(widths) + design._correlated, design._dispersions)
    for name, size in zip(Params._fields, sizes, strict=True):
        if (shape := jnp.shape(getattr(params, name))) != (size,):
            raise InputError(
                f"params.{name} has shape {shape}, but this design needs ({size},). See core.make_params."
            )
    return design._structure.inverse_basis @ covariance.from_cholesky(widths, params.theta)


def to_point(params: Params, design: Design) -> Point:
    """The parameters for the problem with X as it is."""
    root = working_root(params, design)
    gamma, residuals = jnp.asarray(params.log_dispersion), design._residuals
    if residuals.D is not None and len(gamma):
        gamma = residuals.inverse_basis @ gamma
    kappa = jnp.asarray(params.theta)[covariance.count(design._structure.user_widths) :]
    return Point(
        jnp.asarray(params.beta)[kept_columns(design)], root @ root.T, jnp.concatenate([gamma, kappa])
    )


def to_params(design: Design, beta: Array, root: Array, delta: Array) -> Params:
    """From the coefficients that are not aliased, a root of the covariance, and δ, in the user's units."""
    theta, count = covariance.to_cholesky(design._structure.user_widths, root), design._dispersions
    beta = jnp.zeros(len(design._aliased)).at[kept_columns(design)].set(beta)
    return Params(beta, jnp.concatenate([theta, delta[count:]]), delta[:count])
