"""The design and the parameters as research code sees them: pytrees in the user's units and order."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jglmm.alignment import by_name, check_rows, labels_of
from jglmm.core import minibatches
from jglmm.core.arrangement import Structure, build_structure
from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.inputs import (
    FOR_A_BATCH,
    by_predictor,
    check_solver,
    column_names,
    common_rows,
    effect_names,
    floats,
    is_traced,
    new_columns,
    on_host,
    random_factors,
    with_categories,
)
from jglmm.core.numerics.pytree import pytree, static
from jglmm.core.problem import Residuals
from jglmm.errors import InputError


class Params(NamedTuple):
    """A model's parameters, all unconstrained.

    beta: the coefficients, in the order and units of `fit.coef`; zero for an aliased column. Those of
        `fit.zero_coef` follow. An ordinal model has an intercept too, which is minus the thresholds' mean.
    theta: for each factor and each of its terms, the lower triangle of L, row by row, where LL' is
        the term's covariance. For a single effect that is its SD, up to sign. A `cs`, `ar1` or `toep` term
        has the square roots of its SDs, then angles for its correlations; `rr` has its loadings, row by row.
        The family's parameters follow (for an ordinal model, log(exp(gap) - 1) between thresholds), then
        minus the log range of each spatial term and the arcsine of each long `ar1` term's correlation, and
        last the residual correlation's. A long `ar1` term is a factor of its own, named `ar1(time | g)`.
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
            "that they transform it is not enough; docs/guides/core.md has a wrapper for that."
        )


@pytree
class Design:
    """A model with its data, as a pytree. Make one with `jglmm.design` or `Design.from_arrays`.

    y: the response, as (rows,). A binomial one counts successes where there are `trials`; otherwise it is a
        proportion and the weights are its trials.
    X: the fixed effects' model matrix, as (rows, columns). Several linear predictors have their columns side
        by side.
    weights: (rows,). A row of weight zero is left out.
    offset: (rows,). With several linear predictors it is the first one's.
    trials: the binomial trials of each row, if `y` counts successes.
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
    _padded: bool = static(default=False)
    # With several linear predictors: the position of each column's, and the offsets of those after the first.
    _owners: tuple[int, ...] = static(default=())
    _offsets: dict[str, Any] = dataclasses.field(default_factory=dict)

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
        offset: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> "Design":
        """The same model on other values, which may be traced. Shapes cannot change.

        y, X, weights: arrays of the present shapes.
        Z: `{factor: (rows, k) matrix}` for any of the factors, or a single factor's matrix. It holds the
            columns of all the factor's terms, side by side or as a list.
        offset: also `{predictor: values}`, for "zero", a parameter, or a covariate of a nonlinear mean.
        """
        rows, labels = self._structure.rows, self._labels
        given = {"y": y, "X": by_name(X, labels.columns, "X", 1), "weights": weights}
        further = {name: f"offset[{name!r}]" for name in list(self._distribution.predictors)[1:]}
        offset, *others = by_predictor(offset, self._distribution)
        given |= {"offset": offset, **dict(zip(further.values(), others, strict=True))}
        common_rows(given | {"Z": Z}, labels.rows)
        cure = "Give values for its padding rows too: see design.pad." if self._padded else FOR_A_BATCH
        changes = {
            name: floats(values, name, (rows, len(self._aliased)) if name == "X" else (rows,), cure)
            for name, values in given.items()
            if values is not None
        }
        columns, real = new_columns(Z, self._structure, labels.effects, cure), self._structure.real
        if self._padded:
            changes = {
                key: minibatches.mend_padding(own, real, key == "weights") for key, own in changes.items()
            }
            columns = {key: minibatches.mend_padding(own, real) for key, own in columns.items()}
        if offsets := {name: changes.pop(key) for name, key in further.items() if key in changes}:
            changes["_offsets"] = self._offsets | offsets
        if columns:
            places = itertools.zip_longest(self._structure.factors, self._Z)
            changes["_Z"] = tuple(columns.get(factor.name, old) for factor, old in places)
        return labelled(dataclasses.replace(self, **changes), labels)

    def pad(self, values: Any) -> Any:
        """Add the design's padding rows to `values`: an array with a row for each observation, or a pytree of
        them.

        They are copies of the first row, and the type of the entries is kept.
        """
        real = self._structure.real
        if real.ndim > 1:
            raise InputError("These designs are stacked. Pad the values of each one, and stack them too.")
        rows = self._structure.rows
        needed = rows if not self._padded else None if is_traced(real) else int(np.asarray(real).sum())

        def padded(array: Any) -> Any:
            shape = np.shape(array)
            if not shape or not 0 < shape[0] <= rows or needed not in (None, shape[0]):
                raise InputError(
                    f"pad needs arrays with a row for each of the {needed or f'up to {rows}'} observations, "
                    f"but one has shape {shape}."
                )
            check_rows(labels_of(array), self._labels.rows, "An argument of pad")
            return minibatches.pad(array, rows)

        return jax.tree.map(padded, values)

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
        categories: Sequence[int] | None = None,
        solver: str = "auto",
        max_rows: int | None = None,
        max_levels: int | Mapping[str, int] | None = None,
        nested: Sequence[str] | None = None,
    ) -> "Design":
        """A design without a formula. X must have full column rank.

        y, X, weights, offset, trials: the arrays that a `Design` has by these names.
        groups: `{factor: each row's label}`, or the labels of a single factor, which is named "group".
            Levels are taken in sorted order.
        Z: `{factor: (rows, k) matrix}`, or a single factor's matrix. A list of matrices gives terms that
            are independent of each other. A factor without one has a random intercept.
        categories: the whole numbers that an ordinal y can take; by default those that it does. X must then
            begin with a column of ones, whose coefficient shifts the thresholds.
        max_rows, max_levels: pad to so many rows, and so many levels of each factor, so that designs with
            other rows and groups share one `jit` and can be stacked for `vmap`. Padding adds nothing.
        nested: with those, factors of which each lies within the next. Others are solved as crossed.
        family, link, solver: as in `jglmm.fit`.

        `groups` fix the structure, so they cannot be traced; all the rest can.
        """
        distribution = registry.resolve(family, link)
        check_solver(solver)
        if len(distribution.predictors) > 1:
            raise InputError("A family with several parameters needs their formulas. Use jglmm.design.")
        if trials is not None and distribution.support != "binomial":
            raise InputError(f"trials belong to the binomial family, not to {distribution.name}.")
        given = {"y": y, "X": X, "groups": groups, "Z": Z, "weights": weights, "offset": offset}
        labels = Labels(common_rows(given | {"trials": trials}), column_names(X), effect_names(groups, Z))
        if padded := any(option is not None for option in (max_rows, max_levels, nested)):
            y, X, weights, offset, trials = map(on_host, (y, X, weights, offset, trials))
        y = floats(y, "y", (None,))
        rows = len(y)
        if rows == 0:
            raise InputError("y is empty. A design needs at least one row.")
        X = floats(X, "X", (rows, None))
        distribution = with_categories(distribution, categories, y, X)
        trials, weights, offset = (
            default if values is None else floats(values, name, (rows,))
            for name, values, default in (
                ("trials", trials, None),
                ("weights", weights, np.ones(rows)),
                ("offset", offset, np.zeros(rows)),
            )
        )
        factors, columns = random_factors(groups, Z, rows)
        if not padded:
            structure = build_structure(factors, rows, solver=solver, tiled=not distribution.linear)
            columns = {name: terms for name, terms in columns.items() if is_traced(terms)}
        elif solver in ("auto", "direct"):
            structure = minibatches.structure_within(factors, rows, max_rows, max_levels, nested)
            y, X, weights, offset, trials, columns = jax.tree.map(
                lambda array: minibatches.pad(array, structure.rows), (y, X, weights, offset, trials, columns)
            )
        else:
            raise InputError(f"The shapes of the {solver} solver depend on the groups. Leave solver out.")
        design = cls(
            y, X, weights, offset, trials, structure, distribution, (False,) * X.shape[1], _padded=padded
        )
        return labelled(design.replace(Z=columns, weights=weights), labels)


def with_held_effects(design: Design, effects: Mapping[str, np.ndarray]) -> Design:
    """With what given effects add to each predictor as offsets, and a Z of zeros for any others."""
    (_, first), *further = effects.items()
    offsets = design._offsets | {n: design._offsets.get(n, 0.0) + own for n, own in further if own.any()}
    structure = dataclasses.replace(design._structure, Z=np.zeros_like(design._structure.Z))
    return dataclasses.replace(design, offset=design.offset + first, _structure=structure, _offsets=offsets)


def labelled(design: Design, labels: Labels) -> Design:
    """Give a new design the labels that pandas input is held to."""
    vars(design)["labels_"] = labels
    return design
