"""Maximum likelihood by sampling the effects: Monte Carlo EM and stochastic approximation EM."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jglmm.core.estimators.interface import Estimator, Method, Traits, check_likelihood, whole_number
from jglmm.core.estimators.monte_carlo import accelerated, plain
from jglmm.core.estimators.monte_carlo.iteration import Plan
from jglmm.core.estimators.monte_carlo.result import finish
from jglmm.core.likelihoods.maximum import Settings, Solution
from jglmm.core.problem import Problem
from jglmm.errors import InputError, check_choice

# The goal for the Monte Carlo error of the estimates, in their standard errors.
TOLERANCE = 0.02

# Each has a `begin` and a `step`.
M_STEPS: dict[str, Any] = {"accelerated": accelerated, "plain": plain}
_PROPOSALS = ("laplace", "prior")
_CHAINS, _MOST_CHAINS, _MOST_FIRST_DRAWS = 8, 1024, 10**7
_SWEEPS = 16
# A fit gives up after this many draws at the default `tol`, or after this many first samples.
_MOST_DRAWS, _MOST_SAMPLES = 400_000, 100


def check(method: Method, traits: Traits) -> None:
    """Refuse a model or an option that sampling does not serve."""
    check_likelihood(traits)
    name, options = f"method={method.name!r}", dict(method.options)
    if method.reml:
        raise InputError(f"{name} maximises the likelihood, and has no REML form. Leave reml out.")
    if traits.correlated:
        raise InputError(
            f"{name} needs rows that are independent given the effects. Leave `method` out: the likelihood "
            "of a linear model with correlation= is exact."
        )
    for option, most in (("chains", _MOST_CHAINS), ("draws", _MOST_FIRST_DRAWS)):
        if option in options and whole_number(options[option], option, 2) > most:
            raise InputError(f"{option} must be at most {most:,}. For more precision, lower tol instead.")
    proposal = options.get("proposal", "laplace")
    if not isinstance(proposal, str) or proposal not in _PROPOSALS:
        raise InputError(f"Unknown proposal {proposal!r}. Choose 'laplace' or 'prior'.")
    if proposal == "prior" and traits.related:
        raise InputError(
            "proposal='prior' moves each level on its own, and covariance= relates them. Leave proposal out."
        )
    check_choice(m_step := options.get("m_step", "accelerated"), "m_step", M_STEPS)
    if "m_step" in options and method.name != "mcem":
        raise InputError(f"m_step applies to method='mcem', not to {method.name!r}. Leave it out.")
    if m_step == "plain" and traits.related:
        raise InputError(
            "m_step='plain' averages over independent levels, and covariance= relates them. Leave m_step out."
        )


def _chains(settings: Settings) -> int:
    return int(dict(settings.options).get("chains", _CHAINS))


def _first_sweeps(problem: Problem, settings: Settings) -> int:
    """The draws of each chain in the first sample. Without effects there is nothing to draw."""
    draws = dict(settings.options).get("draws", _SWEEPS * _chains(settings))
    return max(-(-int(draws) // _chains(settings)) if problem.widths else 0, 2)


def make_plan(problem: Problem, settings: Settings) -> Plan:
    """The settings, such that both methods and all sample sizes share one compiled step."""
    chains, sweeps = _chains(settings), _first_sweeps(problem, settings)
    most = _MOST_DRAWS / _CHAINS * (1 + (TOLERANCE / settings.tol) ** 2) / 2 + _MOST_SAMPLES * sweeps
    averaging, options = np.bool_(settings.estimator == "saem"), dict(settings.options)
    kinds = options.get("proposal", "laplace"), options.get("m_step", "accelerated")
    return Plan(settings.tol, settings.max_iter, np.int64(sweeps), most, averaging, chains, *kinds)


def solve(problem: Problem, settings: Settings) -> Solution:
    """The whole method. Its steps are short, so that in a batch no replicate waits for another's sample."""
    plan = make_plan(problem, settings)
    sweeps = jnp.asarray(_first_sweeps(problem, settings) + plan.burn_in)
    state = M_STEPS[plan.m_step].begin(problem, plan, settings.seed, settings.start)
    step = M_STEPS[plan.m_step].step
    state = lax.while_loop(lambda state: ~state.done, lambda state: step(problem, plan, state, sweeps), state)
    return finish(problem, plan, state)


@jax.custom_jvp
def _not_differentiable(inputs: Any) -> Any:
    return inputs


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "An estimate by 'mcem' or 'saem' depends on draws that are accepted or rejected, so it has no "
        "derivative. Differentiate that of method='agq' or 'laplace', or stop the design's gradient."
    )


def estimate(problem: Problem, settings: Settings) -> Solution:
    """`solve`, which is an error to differentiate."""
    seed = settings.seed
    if not isinstance(seed, jax.Array) or seed.ndim or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise InputError(
            "seed must be one whole number, which may be traced. From a key take jax.random.bits(key), and "
            "for many seeds use jax.vmap."
        )
    return solve(*_not_differentiable((problem, settings)))


ESTIMATOR = Estimator(check, solve, estimate, TOLERANCE, 1000, lambda settings: 24 * _chains(settings))
