"""Trains a neural network through a mixed model's marginal likelihood, on minibatches of groups.

The network has two outputs: the mean curve, which enters as the offset, and a feature on which each group
has a random slope. Its weights and the variance components are learnt together.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jglmm import core

jax.config.update("jax_enable_x64", True)

GROUPS, LARGEST, BATCH, STEPS = 1000, 12, 32, 800


def truth(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the columns of the random effects: an intercept and a bump."""
    return np.sin(2 * x), np.column_stack([np.ones_like(x), 1.5 * np.exp(-2 * x**2)])


rng = np.random.default_rng(0)
group = np.repeat(np.arange(GROUPS), rng.integers(4, LARGEST + 1, GROUPS))
x = rng.uniform(-2, 2, len(group))
mean, columns = truth(x)
y = mean + (columns * rng.normal(size=(GROUPS, 2))[group]).sum(1) + rng.normal(0, 0.3, len(x))


def minibatch() -> tuple[core.Design, np.ndarray]:
    """Some whole groups, and their inputs. The ones in Z hold the place of the network's columns."""
    rows = np.isin(group, rng.choice(GROUPS, BATCH, replace=False))
    ones = np.ones((rows.sum(), 2))
    design = core.Design.from_arrays(
        y[rows], ones[:, :1], group[rows], Z=ones, max_rows=BATCH * LARGEST, max_levels=BATCH
    )
    return design, design.pad(x[rows])


def network(layers: dict[str, jax.Array], x: np.ndarray) -> tuple[jax.Array, jax.Array]:
    outputs = jnp.tanh(x[:, None] * layers["slope"] + layers["bias"]) @ layers["output"]
    return outputs[:, 0], outputs.at[:, 0].set(1.0)


def loss(learnt: tuple[dict[str, jax.Array], core.Params], design: core.Design, x: np.ndarray) -> jax.Array:
    layers, params = learnt
    offset, Z = network(layers, x)
    return -core.loglik(params, design.replace(offset=offset, Z=Z)) / BATCH


optimiser, traces = optax.adam(optax.cosine_decay_schedule(0.03, STEPS)), []


@jax.jit
def step(
    learnt: optax.Params, state: optax.OptState, design: core.Design, x: np.ndarray
) -> tuple[optax.Params, optax.OptState]:
    traces.append(x.shape)
    updates, state = optimiser.update(jax.grad(loss)(learnt, design, x), state)
    return optax.apply_updates(learnt, updates), state


layers = {"slope": rng.normal(size=16), "bias": rng.normal(size=16), "output": rng.normal(0, 0.1, (16, 2))}
design, _ = minibatch()
learnt = (layers, core.make_params(design, beta=[0.0]))
state = optimiser.init(learnt)
for _ in range(STEPS):
    learnt, state = step(learnt, state, *minibatch())

# The feature is identified only up to a shift and a scale, so compare the covariance ZΣZ' that it implies.
layers, params = learnt
grid = np.linspace(-2, 2, 41)
(offset, Z), (mean, columns) = network(layers, grid), truth(grid)
covariance, expected = Z @ core.varcorr(params, design)["group"] @ Z.T, columns @ columns.T
curve_error = float(jnp.sqrt(jnp.mean((params.beta[0] + offset - mean) ** 2)))
covariance_error = float(np.linalg.norm(covariance - expected) / np.linalg.norm(expected))
residual_sd = float(jnp.exp(params.log_dispersion[0] / 2))
print(f"{STEPS} minibatches, {len(traces)} compilation")
print(f"Error of the mean curve: {curve_error:.3f}; relative error of the covariance: {covariance_error:.3f}")
print(f"SD of the residuals: {residual_sd:.2f} (truth 0.3)")
assert len(traces) == 1
assert curve_error < 0.1
assert covariance_error < 0.15
assert abs(residual_sd - 0.3) < 0.03
