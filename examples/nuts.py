"""Samples the posterior of a binomial mixed model with BlackJAX's NUTS (pip install blackjax).

`core.loglik` integrates the herds' effects out by Laplace's approximation, so the sampler sees five
parameters and no funnel.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jglmm
from jglmm import core

jax.config.update("jax_enable_x64", True)

formula = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
fit = jglmm.fit(formula, jglmm.datasets.load("cbpp"), family="binomial")


def log_posterior(position: jax.Array) -> jax.Array:
    """The position holds β and the log of the herds' SD. The priors are normal and half-normal."""
    beta, log_sd = position[:-1], position[-1:]
    params = core.Params(beta, theta=jnp.exp(log_sd), log_dispersion=jnp.zeros(0))
    prior = norm.logpdf(beta, 0, 5).sum() + (norm.logpdf(params.theta, 0, 2) + log_sd).sum()
    return core.loglik(params, fit.design) + prior


# The fit gives a start and the posterior's scales, so the sampler needs no adaptation.
start = np.append(fit.params.beta, np.log(fit.params.theta))
nuts = blackjax.nuts(log_posterior, step_size=0.5, inverse_mass_matrix=np.append(fit.se, 0.3) ** 2)


def step(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple[blackjax.mcmc.hmc.HMCState, tuple]:
    state, info = nuts.step(key, state)
    return state, (state.position, info.is_divergent)


keys = jax.random.split(jax.random.key(0), 1500)
_, (positions, divergent) = jax.jit(lambda start: jax.lax.scan(step, nuts.init(start), keys))(start)

draws = pd.DataFrame(np.asarray(positions)[100:], columns=[*fit.coef.index, "herd SD"])
draws["herd SD"] = np.exp(draws["herd SD"])
print(draws.describe(percentiles=[0.025, 0.975]).T[["mean", "std", "2.5%", "97.5%"]].round(2))
print(f"{divergent.sum()} divergent transitions")
