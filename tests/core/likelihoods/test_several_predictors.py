"""Laplace's approximation for rows with two predictors and a shape, against a dense formula and integration.

The rows are Student's t with a random log scale, whose blocks of W are indefinite where a residual is large.
"""

import itertools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

from jglmm.core import solvers
from jglmm.core.arrangement import RandomFactor, build_structure
from jglmm.core.families.registry import FAMILIES
from jglmm.core.families.wrappers import RandomDispersion
from jglmm.core.likelihoods.registry import likelihood_of
from jglmm.core.likelihoods.rows.several import _absolute
from jglmm.core.postfit import scores
from jglmm.core.problem import Owners, Residuals
from jglmm.core.runtime.programs import run

ROWS = 96
RNG = np.random.default_rng(3)
ONE, SLOPE, OFFSET = np.ones(ROWS), RNG.normal(size=ROWS), 0.2 * RNG.normal(size=ROWS)
G, H, FINE = np.arange(ROWS) // 12, RNG.integers(0, 5, ROWS), np.arange(ROWS) // 6
Y = 1 + 0.5 * SLOPE + RNG.normal(size=8)[G] + np.exp(0.4 * RNG.normal(size=8))[G] * RNG.standard_t(4, ROWS)
WEIGHTS, KINSHIP = RNG.integers(1, 3, ROWS).astype(float), 0.6 * np.eye(5) + 0.4 * np.eye(5)[::-1]
# The second predictor's column stands between the first's.
X, X_OWNERS, D = np.stack([ONE, SLOPE**2, SLOPE]), (0, 1, 0), np.stack([ONE, np.sign(SLOPE)])


def factor(codes, *effects, known=None):
    """One correlated term, from each effect's predictor and column."""
    owners, columns = zip(*effects, strict=True)
    related = (
        None
        if known is None
        else solvers.DenseKnown(known, linalg.inv(known), np.log(linalg.det(known)), 0.0)
    )
    name, levels = f"{codes.max()}{owners}", codes.max() + 1
    return RandomFactor(name, codes.astype(np.int32), levels, [np.stack(columns, 1)], related, owners=owners)


BOTH = factor(G, (0, ONE), (1, ONE))
CROSSED = [BOTH, factor(H, (1, ONE), (0, SLOPE))]
LAYOUTS = {
    "correlated": ([BOTH], {}),
    "dense": (CROSSED, {}),
    "sparse": (CROSSED, {"solver": "sparse"}),
    "nested": ([factor(FINE, (0, ONE)), factor(G, (1, ONE)), factor(G, (0, SLOPE))], {"tiled": True}),
    "known": ([factor(G, (0, ONE)), factor(H, (1, ONE), known=KINSHIP)], {}),
    "only known": ([factor(H, (0, ONE), (1, ONE), known=KINSHIP)], {}),
    "second only": ([factor(G, (1, ONE))], {"padded": True}),
    "none": ([], {}),
}
CASES = [name if name == "dense" else pytest.param(name, marks=pytest.mark.exhaustive) for name in LAYOUTS]


def build(factors, options):
    structure = build_structure(factors, ROWS, **options)
    arrange, family = structure.arrange, RandomDispersion.of(FAMILIES["student"])
    problem = structure.problem(
        family,
        Residuals(arrange(D), np.eye(2), np.eye(2), np.zeros(())),
        y=arrange(Y),
        X=arrange(X),
        weights=arrange(WEIGHTS) * structure.real,
        x_basis=np.eye(3),
        owners=Owners(X_OWNERS, structure.owners),
        offsets={"dispersion": arrange(OFFSET)},
    )
    roots = [(0.3 * np.eye(width) + 0.15)[np.tril_indices(width)] for width in structure.widths]
    return structure, problem, np.concatenate([[0.8, 0.05, 0.4], *roots, [0.1, -0.2, np.log(5.0)]])


def dense(structure, factors, x):
    """The rows' log-densities in their (2, rows) shifts, and the matrix from spherical effects to those."""
    lower = linalg.block_diag(np.zeros((0, 0)), *(np.tri(width) for width in structure.widths))
    lower[lower > 0] = x[3:-3]
    root = structure.basis @ (lower + np.tril(lower, -1).T)
    covariance, parts = root @ root.T, [np.zeros((2, ROWS, 0))]
    for own, at in zip(factors, structure.user_columns, strict=True):
        Z = np.zeros((2, ROWS, own.levels, len(own.owners)))
        for index, owner in enumerate(own.owners):
            Z[owner, np.arange(ROWS), own.codes, index] = own.terms[0][:, index]
        levels = np.eye(own.levels) if own.known is None else own.known.matrix
        parts.append(Z.reshape(2, ROWS, -1) @ np.linalg.cholesky(np.kron(levels, covariance[at, at])))

    def density(shift):
        mean, log_variance = x[0] + x[2] * SLOPE, x[1] * SLOPE**2 + OFFSET + x[-3:-1] @ D
        return WEIGHTS * stats.t.logpdf(
            Y, np.exp(x[-1]), mean + shift[0], np.exp(0.5 * (log_variance + shift[1]))
        )

    return density, np.concatenate(parts, axis=2)


def expanded(density, shift):
    """The rows' scores and blocks, by differences."""

    def slopes(function):
        steps = np.eye(2)[:, :, None]
        return lambda at: np.array(
            [oracles.derivative(lambda t, s=s: function(at + t * s), 3e-3) for s in steps]
        )

    return slopes(density)(shift), -slopes(slopes(density))(shift)


def laplace(density, Z):
    """The approximation, and the blocks at the mode."""

    def objective(u):
        return 0.5 * u @ u - density(Z @ u).sum()

    def derivatives(u):
        score, blocks = expanded(density, Z @ u)
        information = np.einsum("pni,pqn,qnj->ij", Z, blocks, Z, optimize=True) + np.eye(len(u))
        return u - np.einsum("pni,pn->i", Z, score), information, blocks

    u = np.zeros(Z.shape[2])
    if len(u):
        u = optimize.minimize(objective, u, tol=1e-2).x
    for _ in range(3):
        gradient, information, blocks = derivatives(u)
        u = u - np.linalg.solve(information, gradient)
    return -objective(u) - 0.5 * np.linalg.slogdet(derivatives(u)[1])[1], blocks


def evaluated(nodes, problem, x):
    likelihood = likelihood_of(problem, nodes=nodes)
    _, units, extra = likelihood.begin()
    at = likelihood.evaluate(units, x, extra, 1e-16)
    return at.value, at.gradient, likelihood.information(x, at.extra)


def check_derivatives(nodes, problem, x):
    """Along one direction, which has a share of every entry."""
    value, gradient, hessian = run(evaluated, problem, x, fixed=(nodes,))
    direction = np.random.default_rng(0).normal(size=len(x))
    above, below = (run(evaluated, problem, x + step * direction, fixed=(nodes,)) for step in (1e-5, -1e-5))
    assert_allclose(gradient @ direction, (above[0] - below[0]) / 2e-5, atol=1e-6)
    assert_allclose(hessian @ direction, (above[1] - below[1]) / 2e-5, atol=1e-5)
    return value, gradient, hessian


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_the_dense_formulas_and_the_derivatives_are_its_own(name):
    structure, problem, x = build(*LAYOUTS[name])
    expected, blocks = laplace(*dense(structure, LAYOUTS[name][0], x))
    assert (np.linalg.eigvalsh(blocks.T)[:, 0] < -0.01).mean() > 0.2
    assert_allclose(-check_derivatives(1, problem, x)[0], expected, rtol=0, atol=1e-7)


@pytest.mark.exhaustive
def test_the_iterative_solver_is_near_the_exact_one():
    exact, sampled = (
        run(evaluated, *build(CROSSED, {"solver": solver})[1:], fixed=(1,))
        for solver in ("dense", "iterative")
    )
    assert_allclose(sampled[0], exact[0], rtol=0, atol=0.05)
    assert_allclose(sampled[1], exact[1], rtol=0, atol=0.2)


@pytest.mark.exhaustive
def test_quadrature_is_the_integral():
    structure, problem, x = build(*LAYOUTS["correlated"])
    density, Z = dense(structure, [BOTH], x)
    grid = np.array(list(itertools.product(np.arange(-7, 7, 0.2), repeat=2)))
    rows = density(np.moveaxis(Z @ np.tile(grid, 8).T, 2, 1))
    by_level = rows.reshape(-1, 8, 12).sum(2) + stats.norm.logpdf(grid).sum(1, keepdims=True)
    expected = (special.logsumexp(by_level, axis=0) + 2 * np.log(0.2)).sum()
    assert_allclose(-check_derivatives(21, problem, x)[0], expected, rtol=0, atol=1e-6)


def by_autodiff(problem, x):
    likelihood = likelihood_of(problem)
    _, units, _ = likelihood.begin()
    extra = likelihood.resume(x, None)
    tracked = likelihood.tracked(units, x, extra)[:2]
    direct = jax.value_and_grad(lambda x: -likelihood.value(problem.unpack(x)[1]))(x)
    hessian = jax.jacfwd(lambda x: likelihood.tracked(units, x, extra)[1])(x)
    return direct, (*tracked, hessian), scores.row_scores(1, problem, x, None)


@pytest.mark.exhaustive
def test_the_implicit_derivatives_and_the_rows_scores_agree_with_the_adjoint_formulas():
    _, problem, x = build(*LAYOUTS["correlated"])
    expected = run(evaluated, problem, x, fixed=(1,))
    direct, tracked, rows = run(by_autodiff, problem, x)
    for found, wanted in [*zip(direct, expected[:2], strict=True), *zip(tracked, expected, strict=True)]:
        assert_allclose(found, wanted, rtol=1e-7, atol=1e-7)
    by_beta = (rows.offsets[list(X_OWNERS)] * problem.X).sum(1)
    summed = np.concatenate([by_beta, problem.residuals.D @ rows.log_dispersion, rows.shapes.sum(1)])
    assert_allclose(-summed, np.delete(expected[1], [3, 4, 5]), atol=1e-7)


@pytest.mark.exhaustive
def test_the_modes_are_reached_from_where_the_system_is_indefinite():
    structure, problem, x = build(*LAYOUTS["correlated"])
    # With a mean far from the responses, and large variances, each level has a negative curvature at b = 0.
    x[0], x[3:6] = 9.0, [6.0, 0.0, 0.1]
    density, Z = dense(structure, [BOTH], x)
    blocks = expanded(density, np.zeros((2, ROWS)))[1]
    assert np.linalg.eigvalsh(np.einsum("pni,pqn,qnj->ij", Z, blocks, Z))[0] < -1

    def from_zero(problem, x):
        likelihood = likelihood_of(problem)
        _, units, extra = likelihood.begin()
        start = extra._replace(mode=extra.mode._replace(eta=problem.fixed_predictors(x[:3])), x=x)
        return likelihood.evaluate(units, x, start, 1e-16).value

    assert_allclose(-run(from_zero, problem, x), laplace(density, Z)[0], rtol=0, atol=1e-7)


def test_safe_blocks_are_semidefinite_and_do_not_depend_on_units():
    halves = np.random.default_rng(1).normal(size=(3, 3, 50))
    blocks, units = halves + halves.transpose(1, 0, 2), np.outer(*[[1e-6, 1.0, 1e5]] * 2)[..., None]
    blocks[..., 0], blocks[..., 1] = 0.0, np.eye(3) + 0.2
    safe = run(_absolute, blocks)
    assert np.linalg.eigvalsh(safe.T).min() > -1e-12
    assert_allclose(safe[..., :2], blocks[..., :2], atol=1e-9)
    assert_allclose(run(_absolute, blocks * units) / units, safe, atol=1e-9)
