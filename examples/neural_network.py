"""Trains a neural network for the mean of grouped data, through a mixed model's marginal likelihood.

The network's output enters as the offset, so its weights and the variances are learnt together.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jglmm
from jglmm import core

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
x, group = rng.uniform(-2, 2, 600), rng.integers(60, size=600)
y = np.sin(2 * x) + rng.normal(0, 1.0, 60)[group] + rng.normal(0, 0.3, 600)
design = jglmm.design("y ~ 1 + (1 | group)", {"y": y, "group": group})


def network(layers: dict[str, jax.Array], x: np.ndarray) -> jax.Array:
    return jnp.tanh(x[:, None] * layers["slope"] + layers["bias"]) @ layers["output"]


def loss(learnt: tuple[dict[str, jax.Array], core.Params]) -> jax.Array:
    layers, params = learnt
    return -core.loglik(params, design.replace(offset=network(layers, x))) / len(y)


optimiser = optax.adam(0.03)


@jax.jit
def step(learnt: optax.Params, state: optax.OptState) -> tuple[optax.Params, optax.OptState]:
    updates, state = optimiser.update(jax.grad(loss)(learnt), state)
    return optax.apply_updates(learnt, updates), state


layers = {"slope": rng.normal(size=16), "bias": rng.normal(size=16), "output": np.zeros(16)}
learnt = (layers, core.make_params(design, beta=[0.0]))
state = optimiser.init(learnt)
for _ in range(1000):
    learnt, state = step(learnt, state)

layers, params = learnt
curve_error = float(np.std(network(layers, x) - np.sin(2 * x)))
group_sd = float(core.varcorr(params, design)["group"][0, 0] ** 0.5)
residual_sd = float(jnp.exp(params.log_dispersion[0] / 2))
print(f"Error of the learnt curve: {curve_error:.3f}")
print(f"SD of the groups: {group_sd:.2f} (truth 1.0); of the residuals: {residual_sd:.2f} (truth 0.3)")
