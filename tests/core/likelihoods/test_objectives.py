"""The hand-written gradients and the Hessian of the objectives, against derivatives of the dense oracle."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.linalg import block_diag

from jglmm.core.conversion import to_problem
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.runtime.programs import run
from tests.core.designs import generate, to_design


def covariance_at(design, theta):
    """The optimiser's θ holds the lower triangles of a symmetric root, for the whitened effects."""
    structure = design._structure
    lower = block_diag(*(np.tri(width) for width in structure.widths))
    lower[lower > 0] = theta
    root = structure.basis @ (lower + np.tril(lower, -1).T)
    return root @ root.T


def profiled(design, reml, theta):
    problem = to_problem(design)
    likelihood = likelihood_of(problem, reml).reduce()
    _, units, extra = likelihood.begin()
    at = likelihood.evaluate(units, theta, extra, None)
    basis = problem.x_basis
    return at.value, at.gradient, basis @ at.extra.beta, basis @ at.extra.vcov @ basis.T, at.extra.dispersion


@pytest.mark.parametrize("reml", [0, 1], ids=["ML", "REML"])
@pytest.mark.parametrize(
    ("structure", "theta"),
    [
        ("one factor", [1.0, -0.3, 0.5]),
        ("one factor", [0.8, 0.4, 0.2]),
        ("nested", [0.7, 1.5]),
        ("nested", [0.0, 1.5]),
        ("crossed slopes", [0.7, 1.0, -0.3, 0.5]),
        ("crossed slopes", [0.7, 0.8, 0.4, 0.2]),
        ("crossed slopes", [0.7, 0.0, 0.0, 0.0]),
    ],
)
def test_the_profiled_deviance(structure, theta, reml):
    model, theta = generate(structure)[0], np.array(theta)
    design = to_design(model)
    value, gradient, beta, vcov, dispersion = run(profiled, design, np.float64(reml), theta)

    def objective(theta):
        return -model.profiled(covariance_at(design, theta), reml)

    assert value == pytest.approx(objective(theta), abs=1e-9)
    assert gradient == pytest.approx(oracles.gradient(objective, theta), abs=1e-6)
    expected = model.gls(dispersion * covariance_at(design, theta), dispersion)
    assert beta == pytest.approx(expected[0], rel=1e-9)
    assert vcov == pytest.approx(expected[1], rel=1e-9)


def generalised(design, x):
    likelihood = likelihood_of(to_problem(design, whiten=False))
    _, units, extra = likelihood.begin()
    at = likelihood.evaluate(units, x, extra, jnp.array(1e-18))
    resumed = likelihood.resume(x, at.extra.mode.eta)
    return (
        at.value,
        at.gradient,
        likelihood.tracked(units, x, at.extra)[1],
        likelihood.information(x, resumed),
    )


@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize(
    ("structure", "family", "link", "theta", "boundary"),
    [
        ("nested", "negbin", "log", [0.5, 0.9], [0.0, 0.9]),
        ("crossed slopes", "binomial", "cloglog", [0.7, 1.0, -0.3, 0.5], [0.7, 0.8, 0.4, 0.2]),
    ],
)
def test_laplace(structure, family, link, theta, boundary, singular):
    model, vector = generate(structure, family, link)
    design, end = to_design(model), 2 + len(theta)
    x = np.concatenate([vector[:2], boundary if singular else theta, vector[end:]])
    value, gradient, tracked_gradient, hessian = run(generalised, design, x)

    def objective(x):
        return -model.loglik(x[:2], covariance_at(design, x[2:end]), np.exp(x[end:].sum()))

    assert value == pytest.approx(objective(x), abs=1e-8)
    assert gradient == pytest.approx(oracles.gradient(objective, x), abs=1e-6)
    assert tracked_gradient == pytest.approx(gradient, abs=1e-7)
    assert hessian == pytest.approx(oracles.hessian(objective, x, 2e-3), rel=1e-5, abs=1e-4)
