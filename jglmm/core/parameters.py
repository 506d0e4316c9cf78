"""`Params` from the values that a fit reports, and back."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jglmm.alignment import by_name, check_rows, labels_of
from jglmm.core.conversion import check_params, for_search, to_problem
from jglmm.core.covariances import covariance, obeying
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.design import Design, Params, require_x64
from jglmm.core.families.discrete.ordinal import from_gaps
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.shapes import namespace
from jglmm.core.inputs import floats, is_traced, on_host
from jglmm.core.numerics import blocks
from jglmm.dialects import entry_point
from jglmm.errors import InputError


def free_shapes(family: Distribution, given: Any) -> list[Any]:
    """`family_parameters=` as the search sees them."""
    names = [] if family.support == "ordinal" else [shape.name for shape in family.shapes]
    if given is not None and not hasattr(given, "keys"):
        raise InputError(f"family_parameters must be a dict from names to numbers, not {given!r}.")
    given, free = {} if given is None else dict(given), []
    if set(given) != set(names):
        needs = f"needs family_parameters= with {', '.join(names)}" if names else "has no family_parameters"
        raise InputError(
            f"The {family.name} family {needs}" + (f", and got {list(given)}." if given else ".")
        )
    for shape in family.shapes[: len(names)]:
        value = floats(on_host(given[shape.name]), shape.name, ())
        if not is_traced(value) and not shape.least < value < shape.most:
            raise InputError(
                f"{shape.name} must lie between {shape.least:g} and {shape.most:g}, not at {value:g}."
            )
        free.append(shape.free(value))
    return free


def from_thresholds(family: Any, thresholds: Any) -> tuple[Any, Any]:
    """The intercept and the free shapes that give an ordinal family these thresholds."""
    if family.support != "ordinal":
        raise InputError(f"thresholds belong to the ordinal family, not to {family.name}. Leave them out.")
    count = len(family.scores) - 1
    values = floats(on_host(thresholds), "thresholds", (count,), f"It has {count + 1} categories.")
    xp = namespace(values)
    gaps = xp.diff(values)
    if not is_traced(values) and not (np.isfinite(values).all() and (gaps > 0).all()):
        raise InputError(f"thresholds must be finite and increase, but they are {values.tolist()}.")
    return family.spacing[0] @ gaps - values[0], from_gaps(gaps)


def _coefficients(design: Design, beta: Any, zero_coef: Any, intercept: Any) -> Array:
    """All of β, from `beta` and from what stands apart from it."""
    names, predictors = design._labels.columns, list(design._distribution.predictors)
    start, stop, zero = int(intercept is not None), len(design._aliased), jnp.zeros(0)
    if zero_coef is not None and np.size(zero_coef):
        if "zero" not in predictors:
            raise InputError("This design has no zero inflation. Leave zero_coef out.")
        stop -= design._owners.count(predictors.index("zero"))
        own = names and [name.removeprefix("zero:") for name in names[stop:]]
        zero = jnp.asarray(by_name(zero_coef, own, "zero_coef"), float).reshape(-1)
    beta = jnp.asarray(by_name(beta, names and names[start:stop], "beta"), float)
    if beta.ndim != 1 or not (start or len(zero)):
        return beta
    return jnp.concatenate([jnp.array([intercept] * start, float), beta, zero])


def _theta(term: TermCovariance, matrix: Array, factor: str) -> Array:
    """A term's part of `Params.theta`; NaN for a traced matrix that lacks its structure."""
    if not covariance.structured((term,)):
        return blocks.semidefinite_root(matrix)[np.tril_indices(term.width)]
    theta, obeys = jax.jit(obeying.parameters, static_argnums=0)(term, matrix)
    if not is_traced(obeys):
        obeying.require(term, obeys, factor)
    return jnp.where(obeys, theta, jnp.nan)


def _free_priors(design: Design, given: Mapping[str, float]) -> list[Array]:
    """`level_parameters=` as the search sees them."""
    layout, free = design._structure.layout, []
    names = {factor.position: factor.name for factor in design._structure.factors}
    priors = {names[index]: prior for index, prior, _ in layout.prior_places}
    if not isinstance(given, Mapping) or set(given) != set(priors):
        needs = f"needs level_parameters= for {list(priors)}" if priors else "has no level_parameters"
        raise InputError(f"This design {needs}" + (f", and got {given!r}." if given else "."))
    for name, prior in priors.items():
        value = floats(on_host(given[name]), f"The parameter of {name}", ())
        if is_traced(value):
            raise InputError(
                f"The parameter of {name} cannot be traced here. Vary its entry of params.theta."
            )
        with np.errstate(all="ignore"):
            free.append(np.atleast_1d(prior.unconstrained(np.asarray(value))))
        if not np.isfinite(free[-1]).all():
            low, high = prior.ends
            raise InputError(
                f"The parameter of {name} must lie between {low:g} and {high:g}, not at {value:g}."
            )
    return [jnp.asarray(values) for values in free]


def varcorr(params: Params, design: Design) -> dict[str, Array]:
    """The variance components, as `{factor: (k, k) covariance of its random effects}`."""
    require_x64()
    structure = design._structure
    root = covariance.from_cholesky(structure.user_terms, params.theta)
    return {
        f.name: root[at] @ root[at].T for f, at in zip(structure.factors, structure.user_columns, strict=True)
    }


@entry_point
def make_params(
    design: Design,
    beta: ArrayLike,
    varcorr: Mapping[str, ArrayLike] | None = None,
    dispersion: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
    *,
    zero_coef: ArrayLike | None = None,
    family_parameters: Mapping[str, ArrayLike] | None = None,
    thresholds: ArrayLike | None = None,
    level_parameters: Mapping[str, float] | None = None,
) -> Params:
    """Parameters from coefficients, `{factor: covariance}` and a dispersion; the inverse of `varcorr`.

    A number stands for that variance for each effect, which is 1 for a factor that is left out. The
    matrices must be positive semi-definite, and their entries between independent terms are not read.
    A structured term's must have its structure.
    The dispersion is 1 unless given; where the design lets it differ by row, give one for each row, as
    `fit.dispersion` does. The residuals' `correlation` is 0 unless given.

    `zero_coef`, `family_parameters` and `thresholds` are as a `Fit` has them, and `beta` is then like its
    `coef`. A random dispersion's effects are not part of `dispersion`. `level_parameters` has the range of
    each spatial term, and the correlation of each `ar1` term that is a factor of its own.
    """
    require_x64()
    structure, labels, varcorr = design._structure, design._labels, varcorr or {}
    if unknown := set(varcorr) - {factor.name for factor in structure.factors}:
        raise InputError(
            f"The design has no factor {unknown.pop()!r}; it has {[f.name for f in structure.factors]}."
        )
    theta = [jnp.zeros(0)]
    for factor in structure.factors:
        given = varcorr.get(factor.name, 1.0)
        given = by_name(given, labels.effects.get(factor.name), f"The covariance of {factor.name!r}")
        matrix, size = jnp.asarray(given, float), sum(factor.widths)
        if matrix.shape not in ((), (size, size)):
            raise InputError(
                f"The covariance of {factor.name!r} must be a number or a {size} x {size} matrix."
            )
        for term, at, _ in covariance.placed(factor.terms):
            theta.append(
                _theta(term, matrix[at, at] if matrix.ndim else term.with_variance(matrix), factor.name)
            )
    family, intercept = design._distribution, None
    theta.append(jnp.array(free_shapes(family, family_parameters), float))
    if thresholds is not None and np.size(thresholds):
        intercept, theta[-1] = from_thresholds(family, thresholds)
    elif family.support == "ordinal":
        raise InputError("An ordinal design needs thresholds=, and `beta` without an intercept.")
    theta += _free_priors(design, level_parameters or {})
    problem = to_problem(for_search(design), whiten=False) if design._residuals.structured else None
    if dispersion is not None and not design._dispersions:
        raise InputError(
            f"The {design._distribution.name} family of this design has no dispersion to set. Leave it out."
        )
    logs = jnp.log(jnp.asarray(1.0 if dispersion is None else dispersion, float))
    if logs.shape not in ((), (structure.rows,) if problem is not None else (1,)):
        raise InputError("dispersion must be a number or, under a dispersion formula, one for each row.")
    if problem is not None:
        check_rows(labels_of(dispersion), labels.rows, "dispersion")
    if problem is None:
        log_dispersion = jnp.full(design._dispersions, logs)
    else:
        logs = structure.arrange(logs) if logs.ndim else logs
        logs -= jnp.log(problem.dispersion(jnp.zeros(design._dispersions)))
        log_dispersion = problem.user_delta(
            problem.dispersion_columns @ (structure.real * logs) / structure.rows
        )
    if problem is not None and problem.correlation is not None:
        theta.append(problem.correlation.kappa(correlation))
    elif correlation is not None:
        raise InputError("The residuals of this design are independent. Leave correlation out.")
    params = Params(_coefficients(design, beta, zero_coef, intercept), jnp.concatenate(theta), log_dispersion)
    check_params(params, design)
    return params
