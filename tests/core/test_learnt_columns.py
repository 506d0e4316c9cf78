"""`design.replace(Z=)`, against dense formulas that JAX differentiates and against designs made anew."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest

import jglmm
from jglmm import core
from jglmm.core.runtime.programs import run
from tests.core.designs import ROWS, generate, to_design, to_params, to_vector

exhaustive = pytest.mark.exhaustive


def slow(*values):
    return pytest.param(*values, marks=exhaustive)


def columns_of(model, seed=3):
    """Other columns for every factor."""
    rng = np.random.default_rng(seed)
    return {name: own[0] + 0.3 * rng.normal(size=own[0].shape) for name, own in model.terms.items()}


def with_columns(model, Z):
    return model.replace(terms={name: [own] for name, own in Z.items()})


def dense_loglik(model, params, Z):
    """Of a Gaussian model exactly, and of a Poisson one by Laplace's method with unrolled Newton steps."""
    parts, used = [], 0
    for name, codes in model.groups.items():
        lower = np.tril_indices(width := Z[name].shape[1])
        root = jnp.zeros((width, width)).at[lower].set(params.theta[used : (used := used + len(lower[0]))])
        parts.append((np.eye(codes.max() + 1)[codes, :, None] * (Z[name] @ root)[:, None]).reshape(ROWS, -1))
    A, fixed, weights = jnp.hstack(parts), model.X @ params.beta + model.offset, model.weights
    if model.family == "gaussian":
        V = A @ A.T + jnp.diag(jnp.exp(params.log_dispersion[0]) / weights)
        return jax.scipy.stats.multivariate_normal.logpdf(model.y, fixed, V)

    def curvature(u):
        return A.T * (weights * jnp.exp(fixed + A @ u)) @ A + np.eye(len(u))

    def newton(_, u):
        score = A.T @ (weights * (model.y - jnp.exp(fixed + A @ u))) - u
        step = jnp.linalg.solve(curvature(u), score)
        return u + step / jnp.maximum(1, jax.lax.stop_gradient(jnp.abs(step).max()))

    u = jax.lax.fori_loop(0, 25, newton, jnp.zeros(A.shape[1]))
    rows = weights @ jax.scipy.stats.poisson.logpmf(model.y, jnp.exp(fixed + A @ u))
    return rows - 0.5 * u @ u - 0.5 * jnp.linalg.slogdet(curvature(u))[1]


def awkward(Z):
    """What a network may give: two columns, and by how much their SDs are multiplied."""
    first, second = Z.T
    yield Z, 1.0
    yield 0 * Z, 1.0
    yield np.column_stack([first, 0 * second]), 1.0
    yield np.column_stack([first, -3 * first]), 1.0
    yield np.column_stack([first, first + 1e-9 * second]), 1.0
    yield Z * [1e-120, 1], 1.0
    yield Z * 1e40, 1e-40
    yield Z * 1e-40, 1e40


def value_and_slopes(params, design, Z):
    return jax.value_and_grad(lambda params, Z: core.loglik(params, design.replace(Z=Z)), (0, 1))(params, Z)


@pytest.mark.parametrize(
    ("structure", "family", "solver"),
    [
        ("crossed slopes", "gaussian", "direct"),
        slow("nested", "gaussian", "auto"),
        slow("one factor", "poisson", "auto"),
        slow("crossed slopes", "poisson", "sparse"),
    ],
)
def test_the_gradient_is_the_dense_one_for_any_columns(structure, family, solver):
    model, vector = generate(structure, family)
    design, params, Z = to_design(model, solver=solver), to_params(model, vector), columns_of(model)
    with jax.enable_x64(True):
        oracle = jax.jit(jax.value_and_grad(lambda params, Z: dense_loglik(model, params, Z), (0, 1)))
        for own, unit in awkward(Z["a"]) if Z["a"].shape[1] == 2 else [(Z["a"], 1.0)]:
            units = np.where(np.arange(len(params.theta)) < 3, unit, 1.0)
            at, columns = params._replace(theta=params.theta * units), Z | {"a": own}
            found, expected = run(value_and_slopes, at, design, columns), oracle(at, columns)
            for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
                assert ours == pytest.approx(np.asarray(theirs), rel=1e-8, abs=1e-10 * np.linalg.norm(theirs))


@exhaustive
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_hessian_is_the_dense_one_under_vmap(family):
    model, vector = generate("crossed slopes", family)
    design, params, Z = to_design(model), to_params(model, vector), columns_of(model)
    mixings = np.array([[[1.0, 0.3], [-0.2, 0.8]], [[1.0, 0.0], [0.5, 0.0]]])

    def hessians(loglik):
        return jax.jit(jax.vmap(jax.hessian(lambda mixing: loglik(Z | {"a": Z["a"] @ mixing}))))(mixings)

    with jax.enable_x64(True):
        expected = np.asarray(hessians(lambda Z: dense_loglik(model, params, Z)))
        assert hessians(lambda Z: core.loglik(params, design.replace(Z=Z))) == pytest.approx(
            expected, abs=1e-8
        )


def evaluations(params, design):
    drawn = core.simulate(jax.random.key(0), params, design)
    return (
        core.loglik(params, design),
        core.henderson(params, design),
        core.conditional_modes(params, design),
        drawn,
    )


def assert_close(found, expected, **tolerance):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.asarray(ours, float) == pytest.approx(np.asarray(theirs, float), **tolerance)


@exhaustive
def test_a_traced_z_gives_what_a_fixed_one_does():
    model, vector = generate("crossed", "poisson")
    Z = columns_of(model)
    Z["b"] = [Z["b"], model.X[:, 1:]]
    params = to_params(model, np.append(vector, 0.4))

    def built(Z):
        return evaluations(params, core.Design.from_arrays(model.y, model.X, model.groups, Z, "poisson"))

    with jax.enable_x64(True):
        assert_close(jax.jit(built)(Z), built(Z), abs=1e-8)


def test_modes_are_in_the_units_of_collinear_columns():
    model, vector = generate("one factor")
    Z = {"a": np.outer(model.X[:, 1], [1.0, -3.0])}
    found = run(core.conditional_modes, to_params(model, vector), to_design(model).replace(Z=Z))
    assert found["a"] == pytest.approx(with_columns(model, Z).modes(*model.point(vector))[0]["a"], abs=1e-10)


def by_quadrature(params, design):
    return core.loglik(params, design, method="agq", nodes=3)


def quadrature_slope(params, design, Z):
    return jax.value_and_grad(lambda Z: by_quadrature(params, design.replace(Z=Z)))(Z)


@exhaustive
def test_quadrature_has_its_own_exact_derivative():
    model, vector = generate("one factor", "binomial")
    design, params, Z = to_design(model), to_params(model, vector), columns_of(model)["a"]
    direction = np.random.default_rng(0).normal(size=Z.shape)

    def anew(step):
        return run(by_quadrature, params, to_design(with_columns(model, {"a": Z + step * direction})))

    value, slope = run(quadrature_slope, params, design, Z)
    assert value == pytest.approx(anew(0.0), abs=1e-10)
    assert np.vdot(slope, direction) == pytest.approx(oracles.derivative(anew), abs=1e-7)
    for own, unit in list(awkward(Z))[1:]:
        at = params._replace(theta=params.theta * unit)
        slope = np.vdot(run(quadrature_slope, at, design, own)[1], direction / unit)
        values = [run(quadrature_slope, at, design, own + h * direction / unit)[0] for h in (1e-5, -1e-5)]
        assert slope == pytest.approx((values[0] - values[1]) / 2e-5, abs=1e-5)


def test_the_search_is_blind_to_scale_and_drops_dependent_columns():
    model, _ = generate("one factor")
    design, Z = to_design(model), model.X

    def fitted(Z):
        found = run(core.estimate, design.replace(Z=Z))
        assert found.converged
        assert run(core.loglik, found.params, design.replace(Z=Z)) == pytest.approx(found.loglik, abs=1e-5)
        return found, with_columns(model, {"a": Z}).point(np.concatenate(found.params))[1]

    usual, matrix = fitted(Z)
    assert usual.loglik == pytest.approx(model.at(oracles.maximise(model.at, np.concatenate(usual.params))))
    for units in ([1e30, 1e-30], [1e-8, 1e3]):
        assert fitted(Z * units)[1] * np.outer(units, units) == pytest.approx(matrix, rel=1e-7)
    assert fitted(Z @ [[1, 1], [0, 1e-8]])[0].loglik == pytest.approx(usual.loglik, abs=1e-6)

    alone = model.replace(terms={"a": [Z[:, :1]]})
    best = oracles.maximise(alone.at, np.array([1.0, 0.3, 0.8, -1.0]))
    for units, variances in (([1, 0.3], [1, 0]), ([1, 0], [1, 0]), ([1e-200, 1], [0, 1])):
        found, matrix = fitted(Z[:, :1] * units)
        assert found.loglik == pytest.approx(alone.at(best), abs=1e-7)
        assert matrix == pytest.approx(best[2] ** 2 * np.diag(variances), abs=1e-4)
    assert not fitted(0 * Z)[1].any()
    assert not run(core.estimate, design.replace(Z=Z * [1, np.nan])).converged


def estimate_slope(design, Z):
    def probed(Z):
        found = core.estimate(design.replace(Z=Z))
        return found.loglik + found.params.beta.sum() + (found.params.theta**2).sum()

    return jax.grad(probed)(Z)


@exhaustive
def test_an_aliased_column_changes_no_derivative():
    model, _ = generate("one factor")
    column = model.X[:, :1] + 0.2 * model.X[:, 1:]
    alone = run(estimate_slope, to_design(with_columns(model, {"a": column})), column)
    for units in ([1, 0.3], [1, 0]):
        found = run(estimate_slope, to_design(model), column * units)
        assert found == pytest.approx(alone * [1, 0], abs=1e-6)


def assert_derivative_of_refits(design, anew, Z, **options):
    """`anew` makes the design with other columns, on the host."""
    rng = np.random.default_rng(1)
    directions = {name: 0.2 * rng.normal(size=own.shape) for name, own in Z.items()}

    def moved(step):
        return {name: own + step * directions[name] for name, own in Z.items()}

    def outcome(design):
        found = core.estimate(design, **options)
        return jnp.append(to_vector(found.params), found.loglik) * jnp.where(found.converged, 1, jnp.nan)

    def slope(design):
        return jax.jacrev(lambda step: (outcome(design.replace(Z=moved(step))),) * 2, has_aux=True)(0.0)

    found, value = run(slope, design)
    assert value == pytest.approx(run(outcome, anew(Z)), rel=1e-7, abs=1e-7)
    expected = oracles.derivative(lambda step: run(outcome, anew(moved(step))), 3e-3)
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("structure", "family", "solver", "options"),
    [
        ("one factor", "gaussian", "auto", {"reml": True}),
        slow("crossed slopes", "gaussian", "sparse", {}),
        slow("nested", "poisson", "auto", {}),
        slow("one factor", "binomial", "auto", {"method": "agq", "nodes": 3}),
    ],
)
def test_the_estimate_has_the_derivative_of_refits(structure, family, solver, options):
    model, _ = generate(structure, family)

    def anew(Z):
        return to_design(with_columns(model, Z), solver=solver)

    assert_derivative_of_refits(to_design(model, solver=solver), anew, columns_of(model), **options)


@exhaustive
def test_structured_residuals_and_related_levels():
    model, _ = generate("one factor")
    data = {"y": model.y, "x": model.X[:, 1], "a": model.groups["a"], "t": np.arange(ROWS) // 8}
    related = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(8), range(8))))

    def anew(Z):
        options = {"dispersion": "~ x", "correlation": "ar1(t | a)", "covariance": {"a": related}}
        return jglmm.design("y ~ x + (0 + z | a)", data | {"z": Z["a"][:, 0]}, **options)

    Z = {"a": columns_of(model)["a"][:, :1]}
    assert_derivative_of_refits(anew({"a": model.X[:, 1:]}), anew, Z)


def test_columns_are_read_back_and_taken_by_name():
    data = jglmm.datasets.load("sleepstudy")
    design = jglmm.design("Reaction ~ Days + (Days | Subject)", data)
    frame = pd.DataFrame({"Days": data.Days**2, "Intercept": 1.0})
    with jax.enable_x64(True):
        assert np.asarray(design.Z["Subject"]) == pytest.approx(design.X, abs=1e-12)
        assert np.array_equal(design.replace(Z=frame).replace(y=design.y).Z["Subject"], design.X**2)
    for Z, message in (
        (frame[::-1], "index differs"),
        (design.X[:, :1], r"Z of 'Subject' has shape \(180, 1\), but this design needs \(180, 2\)"),
        ({"Days": design.X}, "not among the groups"),
    ):
        with pytest.raises(jglmm.InputError, match=message):
            design.replace(Z=Z)
