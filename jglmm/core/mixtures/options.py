"""The options of a mixture, checked against its model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.estimators import methods
from jglmm.core.families.continuous.exponential import Exponential
from jglmm.core.families.distribution import Distribution
from jglmm.core.mixtures.integrals import Grid, make_grid
from jglmm.core.mixtures.task import is_exact
from jglmm.core.numerics.pytree import pytree, static
from jglmm.errors import InputError, check_choice

METHODS = ("em", "sem", "saem", "gumbel", "mcem")
# What a start does next.
PARTITION, STEP, SAMPLE, AVERAGE, CLIMB, RETURN, MEASURE, DONE = range(8)
# The draws of each chain, by default: a proposal from the prior is accepted far less often.
PROPOSALS = {"laplace": 50, "prior": 500}
# EM steps before Newton's method takes over.
_EM_STEPS = 5
_TOLERANCE, _SAMPLING_TOLERANCE = 1e-12, 2e-3
_ROUGH = np.float64(1e-7)
_MOST_STEPS = 200
# The most steps of MCEM, by its M-step.
_SAMPLING_STEPS = {"accelerated": 30, "plain": 500}
_MOST_POINTS = 100_000
_FINER_NODES = {1: 41, 2: 19, 3: 13, 4: 9, 5: 7, 6: 5}


class Sampler(NamedTuple):
    """How `mcem` draws the effects, and what it does with them."""

    chains: int
    draws: int
    proposal: str
    m_step: str


@pytree
class Plan:
    """What each start does. Only `sampler` and the sizes of arrays shape the compiled program.

    entry: the stage to which a start that is done returns, if it is sound.
    steps: the steps of EM, or of its stochastic version. climbs: the most Newton steps after them.
    stochastic: whether the estimate comes from those steps, and the climb only judges it.
    cooling: whether the drawn labels give way to the posterior probabilities, as in SAEM.
    sampling: whether the steps are MCEM's; only those read `sampler`.
    tolerance: the climb's goal for the squared Newton decrement, per row.
    least_gain: MCEM ends once a step gains less log-likelihood than this, per parameter; with the plain
        M-step, once less is left to gain.
    least_share: if positive, a start ends when it draws a class with less than this share of the units.
    nodes: those of `grid` in each dimension.
    finer: a GLMM's grid for the information, which as a difference of moments needs more nodes.
    """

    entry: Any
    steps: Any
    climbs: Any
    stochastic: Any
    cooling: Any
    sampling: Any
    tolerance: Any
    least_gain: Any
    least_share: Any
    nodes: Any
    grid: Grid
    finer: Grid | None
    sampler: Sampler | None = static()
    trace_length: int = static()


def _count_nodes(exact: bool, width: int, nodes: int | None) -> int:
    """Three nodes integrate a linear model's likelihood, score and information exactly."""
    if nodes is not None and exact:
        raise InputError("The likelihood of these components is exact, so it needs no nodes. Leave them out.")
    default = 1 if not width else 3 if exact else {1: 15, 2: 9, 3: 7, 4: 5, 5: 5}.get(width, 3)
    count = default if nodes is None else methods.whole_number(nodes, "nodes", 3)
    if count > 100 or count**width > _MOST_POINTS:
        raise InputError(
            f"{count} nodes for each of {width} random effects make a grid of {count**width:,} points. The "
            f"limits are 100 nodes and {_MOST_POINTS:,} points. Use fewer nodes or fewer random effects."
        )
    return count


def _size(nodes: int, width: int) -> int:
    """Small grids are padded to one size, so they share a program."""
    return max(nodes**width, 512) if width else 1


def _trace_length(steps: int) -> int:
    return max(256, 1 << steps.bit_length())


def padded_grid(nodes: int, width: int) -> Grid:
    return make_grid(nodes, width, _size(nodes, width))


def _sampler(method: str, width: int, chains: Any, draws: Any, proposal: Any, m_step: Any) -> Sampler | None:
    if method != "mcem":
        for name, value in {"chains": chains, "draws": draws, "proposal": proposal, "m_step": m_step}.items():
            if value is not None:
                raise InputError(f"{name} applies to method='mcem', not to {method!r}. Leave it out.")
        return None
    if not width:
        raise InputError("method='mcem' samples the random effects, and this model has none. Use 'em'.")
    proposal = "laplace" if proposal is None else proposal
    if not isinstance(proposal, str) or proposal not in PROPOSALS:
        raise InputError(f"proposal must be 'laplace' or 'prior', not {proposal!r}.")
    check_choice(m_step := "accelerated" if m_step is None else m_step, "m_step", _SAMPLING_STEPS)
    return Sampler(
        8 if chains is None else methods.whole_number(chains, "chains", 1),
        PROPOSALS[proposal] if draws is None else methods.whole_number(draws, "draws", 1),
        proposal,
        m_step,
    )


def resolve(
    family: Distribution,
    widths: Sequence[int],
    method: str,
    nodes: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
    least_share: float = 0.0,
) -> Plan:
    """`widths` holds the number of effects a level for each factor."""
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"A mixture has no method {method!r}. Choose one of: {', '.join(METHODS)}.")
    if len(widths) > 1:
        raise InputError(
            f"A mixture takes random terms on one factor, and this model has them on {len(widths)}. Keep "
            "those on the mixture's group, or on one factor that is nested in it."
        )
    if family.quasi:
        raise InputError(f"A mixture needs a likelihood, and {family.name} has none. Choose another family.")
    if method == "gumbel" and not (isinstance(family, Exponential) and family.link == "log"):
        raise InputError(
            f"method='gumbel' is for the exponential family with the log link, not for {family.name} with "
            f"the {family.link} link. Use 'em'."
        )
    draws_labels, width = method in ("sem", "saem"), sum(widths)
    if draws_labels and tol is not None:
        raise InputError(f"method={method!r} always takes max_iter steps, so it has no tol. Leave it out.")
    sampler = _sampler(method, width, chains, draws, proposal, m_step)
    tol = methods.limits(tol, None, None, _SAMPLING_TOLERANCE if sampler else _TOLERANCE)[0]
    most = _SAMPLING_STEPS[sampler.m_step] if sampler else _MOST_STEPS
    most = most if max_iter is None else methods.whole_number(max_iter, "max_iter", 1)
    stochastic = draws_labels or sampler is not None
    steps = most if stochastic else min(most, _EM_STEPS)
    exact = is_exact(family, width)
    count = _count_nodes(exact, width, nodes)
    more = max(count, _FINER_NODES.get(width, 3))
    size = _size(count if exact else more, width)
    return Plan(
        entry=np.int64(DONE),
        steps=np.int64(steps),
        climbs=np.int64(_MOST_STEPS if stochastic else most - steps),
        stochastic=np.bool_(stochastic),
        cooling=np.bool_(method == "saem"),
        sampling=np.bool_(sampler is not None),
        tolerance=np.float64(_TOLERANCE if stochastic else tol),
        least_gain=np.float64(tol),
        least_share=np.float64(least_share),
        nodes=np.int64(count),
        grid=make_grid(count, width, size),
        finer=None if exact else make_grid(more, width, size),
        sampler=sampler,
        trace_length=_trace_length(most),
    )


def with_steps(plan: Plan, steps: int) -> Plan:
    """A stochastic plan with another number of steps."""
    return dataclasses.replace(plan, steps=np.int64(steps), trace_length=_trace_length(steps))


def count_starts(starts: int | None, method: str, components: int) -> int:
    """One component has one partition, so it takes one start."""
    count = (5 if method == "mcem" else 10) if starts is None else methods.whole_number(starts, "starts", 1)
    return count if components > 1 else 1


def check_units(components: int, units: int) -> None:
    """Refuse more components than there are units to fill them."""
    if components > units:
        raise InputError(
            f"{components} components cannot be filled from {units} groups or rows. Ask for fewer."
        )


def passes(plan: Plan, starts: int, linearised: bool) -> list[Plan]:
    """The plans that a start follows in turn.

    Several starts of a GLMM's `em` first find their maxima roughly, on three nodes, and then climb on the
    full grid. Three nodes are exact for Gumbel's working model.
    """
    (size, width), finer, plan = plan.grid.points.shape, plan.finer, dataclasses.replace(plan, finer=None)
    if linearised or finer is None:
        return [dataclasses.replace(plan, grid=padded_grid(3, width)) if linearised else plan]
    measure = dataclasses.replace(plan, grid=finer, entry=np.int64(MEASURE))
    if plan.stochastic or starts == 1 or plan.grid.count == 3**width:
        return [plan, measure]
    grid, tolerance = make_grid(3, width, size), max(plan.tolerance, _ROUGH)
    rough = dataclasses.replace(plan, grid=grid, climbs=plan.climbs // 2, tolerance=tolerance)
    return [rough, dataclasses.replace(plan, entry=np.int64(CLIMB)), measure]
