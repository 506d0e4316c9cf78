"""What is kept of a fit with one number of components, and what is wrong with it, if anything."""

import math
from dataclasses import dataclass

import numpy as np

from jglmm.core.covariances import covariance
from jglmm.core.mixtures import likelihood
from jglmm.core.mixtures.options import Plan
from jglmm.core.mixtures.results import Solution
from jglmm.core.mixtures.search import State
from jglmm.inference.mixtures.setting import Setting

# A standard error this large on the scale of a log or a logit means that the likelihood is flat there.
_UNBOUNDED = 50.0
_FEWER = "Use fewer components"
_UNIDENTIFIED = (
    "The information is singular, so the data do not identify this mixture and there are no standard errors. "
    f"{_FEWER}, share more parameters, or give `group`."
)
_SEPARATED = (
    "Separation in component {}: some of its means run to 0 or 1, so some of its coefficients have no finite "
    "estimate and their standard errors mean nothing. It may hold only zeros; if that is not meant, use "
    "fewer components or share those terms."
)


@dataclass(frozen=True, eq=False)
class Estimates:
    """By component, in the user's units and order, without padding.

    coef: (components, columns), NaN where aliased. root: of the covariance of the effects.
    modes: (components, levels, effects). posterior: (units, components).
    vcov: (components, parameters, components, parameters), for `Setting.parameter_names`.
    shortfall: how far a stochastic estimate's log-likelihood is below the nearest maximum.
    start_*: for each start; a status is a position in `likelihood.STATUSES`.
    """

    proportions: np.ndarray
    coef: np.ndarray
    root: np.ndarray
    dispersion: np.ndarray
    singular: np.ndarray
    modes: np.ndarray
    posterior: np.ndarray
    vcov: np.ndarray
    trace: np.ndarray
    start_loglik: np.ndarray
    start_status: np.ndarray
    start_iterations: np.ndarray
    best_start: int
    loglik: float
    shortfall: float
    acceptance: float
    messages: tuple[str, ...] = ()

    @property
    def status(self) -> int:
        return int(self.start_status[self.best_start])

    @property
    def converged(self) -> bool:
        return self.status == likelihood.CONVERGED

    @property
    def survival(self) -> float:
        """The share of the starts that ended with all their components, distinct and sound."""
        return float(np.mean(self.start_status <= likelihood.UNFINISHED))

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.einsum("kjkj->kj", self.vcov))

    @property
    def covariances(self) -> np.ndarray:
        return self.root @ self.root.mT

    def bic(self, setting: Setting) -> float:
        return math.log(setting.sample_size) * setting.n_params(len(self.proportions)) - 2 * self.loglik

    def icl(self, setting: Setting) -> float:
        """BIC for the likelihood of the data together with their most probable labels."""
        return self.bic(setting) - 2 * float(setting.counts @ np.log(self.posterior.max(axis=1)))


def from_solution(
    setting: Setting, count: int, solution: Solution, state: State, starts: tuple[np.ndarray, ...], best: int
) -> Estimates:
    """`state` is the best start's; `starts` has each one's log-likelihood, status and iterations."""
    frame, size = setting.model.frame, len(setting.parameter_names)
    columns = np.flatnonzero(~frame.aliased)[setting.sharing.order]
    coef = np.full((count, len(frame.columns)), np.nan)
    coef[:, columns] = solution.beta[:count]
    places, each = np.append(columns, np.arange(len(frame.columns), size)), np.arange(count)
    vcov = np.full((count, size, count, size), np.nan)
    vcov[np.ix_(each, places, each, places)] = solution.vcov[:count, :, :count]
    # A variance of zero, or a dispersion that has run off to infinity, has no standard error.
    spread = np.array([root @ root.T for root in solution.root[:count]])
    edge = np.einsum("kjkj->kj", vcov) == 0
    first, second = covariance.triangle(setting.model.term_widths)
    entries = spread[:, first, second]
    edge[:, len(frame.columns) : len(frame.columns) + entries.shape[1]] = entries == 0
    edge[:, -1] = False
    vcov[edge] = vcov[:, :, edge] = np.nan
    levels = sum(len(grouping.levels) for grouping in frame.groups.values())
    stochastic = setting.method not in ("em", "gumbel") and np.isfinite(state.summit.loglik)
    return Estimates(
        proportions=solution.proportions[:count],
        coef=coef,
        root=solution.root[:count],
        dispersion=np.exp(solution.log_dispersion[:count].sum(axis=1)),
        singular=solution.singular[:count],
        modes=solution.effects[:count, :, :levels].transpose(0, 2, 1),
        posterior=solution.posterior[:count, : len(setting.units.levels)].T,
        vcov=vcov,
        trace=state.trace[np.isfinite(state.trace)],
        start_loglik=starts[0],
        start_status=starts[1],
        start_iterations=starts[2],
        best_start=best,
        loglik=float(solution.loglik),
        shortfall=max(float(state.summit.loglik - state.seen.loglik), 0.0) if stochastic else math.nan,
        acceptance=float(state.acceptance),
    )


def _unfinished(setting: Setting, plan: Plan, estimates: Estimates) -> str:
    family, steps = setting.model.distribution, estimates.start_iterations[estimates.best_start]
    if plan.stochastic:
        cure = "Raise draws or max_iter" if plan.sampling else "Raise max_iter"
        return (
            f"method={setting.method!r} had not settled after {steps} steps, and its log-likelihood is "
            f"{estimates.shortfall:.2g} below a maximum. {cure}, or use 'em'"
        )
    if steps >= plan.steps + plan.climbs:
        return f"it reached max_iter={plan.steps + plan.climbs}. Raise max_iter, or use fewer components"
    if family.restricted or family.least_dispersion:
        return (
            f"the search reached the edge of what the {family.name} family with the {family.link} link "
            "allows. Use another link or family"
        )
    return f"no step improves the likelihood, although this is not a maximum. {_FEWER}"


def _failure(setting: Setting, plan: Plan, estimates: Estimates) -> str:
    cause = {
        likelihood.DUPLICATE: f"no start did better than to make two components the same. {_FEWER}",
        likelihood.EMPTY: f"no start kept all components from emptying or collapsing. {_FEWER}",
        likelihood.COLLAPSED: (
            "in every start a component collapsed on a few close or tied responses, where the likelihood has "
            f"no bound. {_FEWER}, more starts, or shared='dispersion'"
        ),
        likelihood.FAILED: (
            "the likelihood was not finite at any start. Check whether the model reproduces the response "
            "exactly, and whether the link suits it"
        ),
    }.get(estimates.status) or _unfinished(setting, plan, estimates)
    return f"The mixture did not converge: {cause}. Do not rely on its estimates."


def _separated(setting: Setting, estimates: Estimates) -> list[int]:
    """The components with a linear predictor that runs off to infinity."""
    family, X = setting.model.distribution, setting.model.frame.X
    if not (family.discrete and family.transform.steep):
        return []
    blocks = np.nan_to_num(np.einsum("kikj->kij", estimates.vcov)[:, : X.shape[1], : X.shape[1]])
    return [k for k, block in enumerate(blocks) if np.einsum("np,np->n", X @ block, X).max() > _UNBOUNDED**2]


def messages(setting: Setting, plan: Plan, estimates: Estimates) -> list[str]:
    """The warnings that a mixture deserves."""
    if not estimates.converged:
        return [_failure(setting, plan, estimates)]
    if np.isnan(estimates.vcov[:, -1, :, -1]).any():
        return [_UNIDENTIFIED]
    return [_SEPARATED.format(k) for k in _separated(setting, estimates)]
