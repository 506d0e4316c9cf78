"""A mixture's estimate as a pure function of a design and a key."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jglmm.alignment import check_rows, labels_of
from jglmm.core.conversion import for_search, kept_columns, to_problem
from jglmm.core.covariances import covariance
from jglmm.core.design import Design, Params, require_x64
from jglmm.core.estimators import methods
from jglmm.core.estimators.interface import check_plain, check_unstructured
from jglmm.core.mixtures import options, results, search, tiling
from jglmm.core.mixtures.likelihood import CONVERGED, FAILED
from jglmm.core.mixtures.task import Sharing, Task, build_task
from jglmm.core.problem import Problem
from jglmm.dialects import entry_point
from jglmm.errors import InputError

_UNLIMITED = 2**40


class MixtureEstimate(NamedTuple):
    """The best start's estimates, with the components on the first axis in order of mean linear predictor.

    proportions: the probability of each component.
    params: the components' `Params`.
    se: the standard errors of `params.beta`; NaN if the information is singular.
    posterior: the probabilities of membership, as (units, components).
    loglik: the log-likelihood.
    converged: whether the search ended at a proper maximum.
    status: 0 converged, 1 unfinished, 2 duplicate components, 3 an empty one, 4 a collapsed one, 5 failed.
    singular: whether a covariance of random effects is on its boundary.
    iterations: the number of steps.
    """

    proportions: Array
    params: Params
    se: Array
    posterior: Array
    loglik: Array
    converged: Array
    status: Array
    singular: Array
    iterations: Array


def _sharing(design: Design, shared: Sequence[int | str]) -> Sharing:
    shared, columns = [shared] if isinstance(shared, str | int) else list(shared), len(design._aliased)
    present = {"varcorr": bool(design._structure.factors), "dispersion": design._distribution.has_dispersion}
    for item in shared:
        if not (present.get(item) if isinstance(item, str) else _is_column(item, columns)):
            names = "".join(f" or {name!r}" for name, there in present.items() if there)
            raise InputError(
                f"Cannot share {item!r}. Give positions among the {columns} columns of X{names}."
            )
    own = tuple(column in shared for column in kept_columns(design).tolist())
    return Sharing(own, "varcorr" in shared, "dispersion" in shared)


def _is_column(item: Any, columns: int) -> bool:
    return isinstance(item, numbers.Integral) and not isinstance(item, bool) and 0 <= int(item) < columns


def _group_codes(group: Any, rows: int) -> tuple[np.ndarray, int]:
    if isinstance(group, jax.core.Tracer):
        raise InputError("group fixes the structure, so it cannot be traced. Pass a NumPy array.")
    labels = np.asarray(group)
    if labels.shape != (rows,) or (labels != labels).any():
        raise InputError(f"group must be {rows} labels, one a row, with none missing.")
    levels, codes = np.unique(labels, return_inverse=True)
    return codes.astype(np.int32), len(levels)


def _tiles(design: Design, codes: np.ndarray | None, units: int) -> tiling.Tiles | None:
    """Tiles need the rows' levels, so a design that is traced keeps its own layout."""
    structure = design._structure
    if not structure.factors:
        return None if codes is None else tiling.plan_tiles(structure.layout, codes, codes >= 0, units, False)
    if isinstance(structure.layout.level, jax.core.Tracer):
        return None
    level = np.tile(np.asarray(structure.layout.level), structure.layout.tile)
    return tiling.plan_tiles(
        structure.layout, level, np.asarray(structure.real), structure.factors[0].levels, False
    )


def _units(design: Design, problem: Problem, codes: Array | None, units: int) -> tuple[Any, Any, Array]:
    """Each level's unit, each unit's count, and whether every level lies within one unit."""
    used = (tiling.by_level(problem, problem.weights) > 0) * 1.0
    if codes is None:
        return None, used if problem.widths else None, jnp.array(True)
    if not problem.widths:
        return None, jnp.zeros(units).at[codes].max(used), jnp.array(True)
    codes = design._structure.arrange(codes)
    sums, rows = tiling.by_level(problem, jnp.stack([codes, jnp.ones_like(codes)]).astype(float))
    unit = jnp.rint(sums / rows).astype(np.int32)
    return unit, jnp.zeros(units).at[unit].max(used), (tiling.to_rows(problem, unit) == codes).all()


def _search(task: Task, plans: options.Plan, seed: Array, index: Array) -> search.State:
    """`plans` has its passes on the first axis."""

    def follow(state: search.State, plan: options.Plan) -> tuple[search.State, None]:
        def go_on(state: search.State) -> search.State:
            state = search.advance(task, plan, jnp.asarray(_UNLIMITED), state)
            if plan.sampler is None:
                return state
            from jglmm.core.mixtures import sampling  # Here, so that other fits do not load it.

            sample = functools.partial(sampling.sample, task, plan)
            return lax.while_loop(lambda s: s.stage == options.SAMPLE, sample, state)

        state = search.resume(plan, state)
        if plan.sampler is None:
            return go_on(state), None
        return lax.while_loop(lambda s: s.stage != options.DONE, go_on, state), None

    return lax.scan(follow, search.begin(task, plans, seed, index), plans)[0]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _estimate(
    components: int,
    starts: int,
    units: int,
    sharing: Sharing,
    linearised: bool,
    design: Design,
    plan: options.Plan,
    passes: options.Plan,
    codes: Array | None,
    tiles: tiling.Tiles | None,
    seed: Array,
) -> MixtureEstimate:
    design = for_search(design)
    structure, columns = design._structure, kept_columns(design)[sharing.order]
    problem = to_problem(
        dataclasses.replace(design, X=design.X[:, columns], _aliased=(False,) * len(columns))
    )
    unit, counts, nested = _units(design, problem, codes, units)
    problem = problem if tiles is None else tiling.retile(problem, tiles)
    task = build_task(problem, unit, counts, sharing, components, linearised=linearised)
    states = jax.vmap(functools.partial(_search, task, passes, seed))(jnp.arange(starts))
    best = jnp.lexsort(search.merit(states.status, states.seen.loglik))[0]
    state = jax.tree.map(lambda leaf: leaf[best], states)
    solution = results.conclude(task, state)
    if linearised:
        real = build_task(problem, unit, counts, sharing, components)
        solution = results.reassess(plan.grid, real, solution, structure.inverse_basis)

    def placed(values: Array) -> Array:
        return jnp.zeros((components, len(design._aliased))).at[:, columns].set(values[:, : len(columns)])

    theta = jax.vmap(functools.partial(covariance.to_cholesky, structure.user_terms))(solution.root)
    status = jnp.where(nested & (design.weights >= 0).all(), state.status, FAILED)
    return MixtureEstimate(
        solution.proportions,
        Params(placed(solution.beta), theta, solution.log_dispersion),
        placed(jnp.sqrt(jnp.einsum("kjkj->kj", solution.vcov))),
        solution.posterior.T[:units],
        jnp.where(status == FAILED, jnp.nan, solution.loglik),
        status == CONVERGED,
        status,
        solution.singular,
        search.iterations(plan, state),
    )


@entry_point
def estimate_mixture(
    key: Array,
    design: Design,
    components: int,
    *,
    group: Any = None,
    method: str = "em",
    starts: int | None = None,
    shared: Sequence[int | str] = (),
    nodes: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
) -> MixtureEstimate:
    """Fit a mixture of `components` copies of the design's model. Nothing is raised on values.

    key: a JAX random key, for the starts and for the stochastic methods.
    group: a label for each row, not traced. The units are its values in sorted order; by default they are
        the random factor's levels, or else the rows. A level that spans two units gives the status 5.
    shared: what the components have in common: positions of columns of X, "varcorr" and "dispersion".

    The other options are those of `jglmm.mixture`. It composes with `jit` and `vmap`, and is not
    differentiable. Check `converged`.
    """
    require_x64()
    traits, cure = methods.design_traits(design), "Fit one component, with core.estimate."
    check_plain(traits.family, "A mixture", cure)
    check_unstructured(traits.structures, "A mixture", cure)
    if design._residuals.structured or design._structure.layout.known:
        raise InputError(
            "A mixture's components have one response, one dispersion, and independent rows and levels. Make "
            "the design without dispersion=, correlation= and covariance=."
        )
    structure, components = design._structure, methods.whole_number(components, "components", 1)
    widths = [sum(factor.widths) for factor in structure.factors]
    plan = options.resolve(
        design._distribution, widths, method, nodes, max_iter, tol, chains, draws, proposal, m_step
    )
    codes, units = None, structure.factors[0].levels if widths else structure.rows
    if group is not None:
        check_rows(labels_of(group), design._labels.rows, "group")
        codes, units = _group_codes(group, structure.rows)
    options.check_units(components, units)
    if not isinstance(key, Array | np.ndarray) or jax.random.key_data(key).ndim != 1:
        raise InputError("key must be one JAX random key, such as jax.random.key(0). For many use jax.vmap.")
    seed = jax.random.bits(key, (2,), np.uint32)
    starts, linearised = options.count_starts(starts, method, components), method == "gumbel"
    passes = jax.tree.map(lambda *leaves: np.stack(leaves), *options.passes(plan, starts, linearised))
    fixed = components, starts, units, _sharing(design, shared), linearised
    return _estimate(*fixed, design, plan, passes, codes, _tiles(design, codes, units), seed)
