"""The design and the parameters as research code sees them: pytrees in the user's units and order."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jglmm.alignment import by_name
from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.inputs import (
    check_solver,
    column_names,
    common_rows,
    effect_names,
    floats,
    new_columns,
    random_factors,
)
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.problem import Residuals
from jglmm.errors import InputError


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
    # Empty, or for each factor None or the (rows, k) columns that take the place of the structure's.
    _Z: tuple[Any, ...] = ()

    @property
    def Z(self) -> dict[str, Any]:  # noqa: N802
        """`{factor: (rows, k) columns of its random effects}`."""
        require_x64()
        structure = self._structure
        own = structure.restore(jnp.asarray(structure.inverse_basis).T @ structure.Z).T
        places = itertools.zip_longest(structure.factors, structure.user_columns, self._Z)
        return {factor.name: own[:, at] if new is None else jnp.asarray(new) for factor, at, new in places}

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
        Z: Any = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "Design":
        """The same model on other values, which may be traced. Shapes cannot change.

        Z: `{factor: (rows, k) matrix}` for any of the factors, or a single factor's matrix. It holds the
            columns of all the factor's terms, side by side or as a list.
        """
        rows, labels = self._structure.rows, self._labels
        given = {"y": y, "X": by_name(X, labels.columns, "X", 1), "weights": weights, "offset": offset}
        common_rows(given | {"Z": Z}, labels.rows)
        changes = {
            name: floats(values, name, (rows, len(self._aliased)) if name == "X" else (rows,))
            for name, values in given.items()
            if values is not None
        }
        if columns := new_columns(Z, self._structure, labels.effects):
            places = itertools.zip_longest(self._structure.factors, self._Z)
            changes["_Z"] = tuple(columns.get(factor.name, old) for factor, old in places)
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

        `groups` fix the structure, so they cannot be traced; all the rest can.
        """
        distribution = registry.resolve(family, link)
        check_solver(solver)
        if trials is not None and distribution.support != "binomial":
            raise InputError(f"trials belong to the binomial family, not to {distribution.name}.")
        given = {"y": y, "X": X, "groups": groups, "Z": Z, "weights": weights, "offset": offset}
        labels = Labels(common_rows(given | {"trials": trials}), column_names(X), effect_names(groups, Z))
        y = floats(y, "y", (None,))
        rows = len(y)
        if rows == 0:
            raise InputError("y is empty. A design needs at least one row.")
        X = floats(X, "X", (rows, None))
        factors, traced = random_factors(groups, Z, rows)
        structure = build_structure(factors, rows, solver=solver, tiled=not distribution.linear)
        trials = None if trials is None else floats(trials, "trials", (rows,))
        design = cls(
            y, X, np.ones(rows), np.zeros(rows), trials, structure, distribution, (False,) * X.shape[1]
        )
        return labelled(design, labels).replace(Z=traced, weights=weights, offset=offset)


def labelled(design: Design, labels: Labels) -> Design:
    """Give a new design the labels that pandas input is held to."""
    vars(design)["labels_"] = labels
    return design
