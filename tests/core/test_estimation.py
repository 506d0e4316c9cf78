"""`core.estimate` and its implicit derivatives, against the dense oracle maximised again on moved data."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from jglmm import core
from jglmm.core.runtime.programs import run
from tests.core.designs import data_directions, generate, moved, to_design, to_vector


def outcome(design, reml=False):
    found = core.estimate(design, reml)
    return jnp.append(to_vector(found.params), found.loglik), found


def forward(reml, design, directions):
    return jax.jacfwd(lambda amounts: outcome(moved(design, directions, amounts), reml), has_aux=True)(
        jnp.zeros(len(directions))
    )


def backward(design, probe):
    def probed(data):
        values, found = outcome(design.replace(**data))
        return probe @ values, found

    return jax.grad(probed, has_aux=True)(
        {name: getattr(design, name) for name in ("y", "X", "weights", "offset")}
    )


def refitter(model, found, directions, reml=False):
    """The oracle's maximum and its value as a function of the moves, after checking `found` against it."""
    start = np.concatenate(found.params)
    skipped = model.X.shape[1] if reml else 0

    def objective(model):
        if reml:
            return lambda rest: model.restricted(*model.point(np.append(start[:skipped], rest))[1:])
        return model.at

    curvature = oracles.hessian(objective(model), start[skipped:])
    assert np.linalg.eigvalsh(curvature).max() < 0

    def refit(amounts):
        other = moved(model, directions, amounts)
        best = oracles.polish(objective(other), start[skipped:], curvature, steps=4)
        beta = other.gls(*other.point(np.append(start[:skipped], best))[1:])[0] if reml else []
        return np.concatenate([beta, best, [objective(other)(best)]])

    assert found.converged
    assert np.append(start, found.loglik) == pytest.approx(refit(np.zeros(len(directions))), abs=1e-6)
    return refit


def without_variance(model):
    """Every level of the first factor gets the same mean residual."""
    columns = oracles.dense_z(model.groups["a"], model.groups["a"].max() + 1, model.X[:, :1])
    residual, root = model.y - model.offset - model.X @ [0.9, 0.3], np.sqrt(model.weights)
    return model.replace(y=model.y - columns @ np.linalg.lstsq(columns * root[:, None], residual * root)[0])


def perfectly_correlated(model):
    """The levels of the first factor get slopes that are half their intercepts, and nothing else."""
    codes, root = model.groups["a"], np.sqrt(model.weights)
    columns = oracles.dense_z(codes, codes.max() + 1, model.X)
    residual = model.y - model.offset - model.X @ [0.9, 0.3]
    own = columns @ np.linalg.lstsq(columns * root[:, None], residual * root)[0]
    return model.replace(y=model.y - own + np.cos(2.0 * codes) * (model.X @ [1, 0.5]))


@pytest.mark.parametrize(
    ("structure", "change", "reml", "zero"),
    [
        ("nested", None, True, None),
        ("nested", without_variance, True, 0),
        ("crossed slopes", None, False, None),
        ("crossed slopes", perfectly_correlated, False, 2),
    ],
)
def test_jacfwd_of_a_linear_estimate(structure, change, reml, zero):
    model = generate(structure, seed=3)[0]
    model, directions = change(model) if change else model, data_directions(model)
    jacobian, found = run(forward, to_design(model), directions, fixed=(reml,))
    assert found.singular == (zero is not None)
    assert zero is None or found.params.theta[zero] == 0
    expected = oracles.gradient(refitter(model, found, directions, reml), np.zeros(len(directions)))
    assert jacobian == pytest.approx(expected.T, abs=2e-6)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize(("structure", "family"), [("intercept", "gamma"), ("crossed", "poisson")])
def test_grad_of_a_generalised_estimate(structure, family, singular):
    model, vector = generate(structure, family)
    if singular:
        wobble = 1 + 0.4 * np.cos(np.pi * (np.arange(len(model.y)) // 8))
        model = model.replace(y=np.exp(model.X @ vector[:2] + model.offset + 1) * wobble)
    directions, probe = data_directions(model), np.linspace(1, 0.3, len(vector) + 1)
    gradient, found = run(backward, to_design(model), probe)
    assert found.singular == singular
    amounts = np.array([1.0, -0.7, 0.5, 1.3])
    refit = refitter(model, found, directions)
    got = amounts @ [np.vdot(gradient[name], directions[name]) for name in sorted(directions)]
    assert got == pytest.approx(probe @ oracles.derivative(lambda t: refit(t * amounts)), abs=2e-6)


def twice(design, directions):
    def along(amount):
        return outcome(moved(design, directions, jnp.full(len(directions), amount)))

    return jax.hessian(along, has_aux=True)(0.0)


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.exhaustive
def test_hessian_of_an_estimate(singular):
    model = generate("intercept")[0]
    model, directions = without_variance(model) if singular else model, data_directions(model)
    hessian, found = run(twice, to_design(model), directions)
    assert found.singular == singular
    refit = refitter(model, found, directions)
    assert hessian == pytest.approx(oracles.second_derivative(lambda t: refit(np.full(4, t))), abs=1e-4)


def batch(design, responses, weights):
    return jax.vmap(lambda y, weights: core.estimate(design.replace(y=y, weights=weights)))(
        responses, weights
    )


def test_vmap_flags_the_members_that_fail_and_spoils_no_other():
    model, vector = generate("intercept", "poisson")
    responses = np.stack([model.y, model.y * np.nan, model.y, model.y + 1])
    weights = np.stack([model.weights, model.weights, -model.weights, model.weights[::-1]])
    found = run(batch, to_design(model), responses, weights)
    assert found.converged.tolist() == [True, False, False, True]
    for index in (0, 3):
        other = model.replace(y=responses[index], weights=weights[index])
        best = oracles.maximise(other.at, vector)
        assert found.loglik[index] == pytest.approx(other.at(best), abs=1e-7)
        assert found.params.beta[index] == pytest.approx(best[:2], abs=1e-4)
