"""The functions of a design at given parameters, under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy.linalg import block_diag

import jglmm
from jglmm import core
from jglmm.core.runtime.programs import run
from tests.core.designs import ROWS, data_directions, generate, moved, to_design, to_params, to_vector


def loglik_derivatives(design, params, directions, turn):
    """The gradient in everything, and the Hessian along a direction each of the parameters and the data."""

    def along(amounts):
        turned = jax.tree.map(lambda value, change: value + amounts[-1] * change, params, turn)
        return core.loglik(turned, moved(design, directions, amounts[:-1]))

    def with_gradient(amounts):
        value, slope = jax.value_and_grad(along)(amounts)
        return slope, (value, slope)

    hessian, (value, gradient) = jax.jacfwd(with_gradient, has_aux=True)(jnp.zeros(len(directions) + 1))
    return value, gradient, hessian


@pytest.mark.parametrize(
    ("structure", "family"),
    [
        ("nested", "gaussian"),
        ("crossed slopes", "gaussian"),
        ("intercept", "gamma"),
        ("crossed", "binomial"),
    ],
)
def test_loglik_has_two_derivatives_in_parameters_and_data(structure, family):
    model, vector = generate(structure, family)
    design, directions = to_design(model), data_directions(model)
    turn = np.random.default_rng(2).normal(0, 0.3, len(vector))
    # A zero here is a zero variance, or a correlation of one where the first term has a slope.
    singular = np.where(np.arange(len(vector)) == (4 if model.terms["a"][0].shape[1] == 2 else 2), 0, vector)
    for at in (vector, singular):
        got = run(loglik_derivatives, design, to_params(model, at), directions, to_params(model, turn))

        def along(amounts, at=at):
            return moved(model, directions, amounts[:-1]).at(at + amounts[-1] * turn)

        assert got[0] == pytest.approx(along(np.zeros(5)), abs=1e-8)
        assert got[1] == pytest.approx(oracles.gradient(along, np.zeros(5)), abs=1e-6)
        assert got[2] == pytest.approx(oracles.hessian(along, np.zeros(5)), abs=1e-4)


def equations(params, design):
    return core.henderson(params, design), core.conditional_modes(params, design)


def batched_equations(params, design, responses, turn):
    """For each response the solutions, and their derivatives along `turn`."""

    def one(y):
        return jax.jvp(lambda params: equations(params, design.replace(y=y)), (params,), (turn,))

    return jax.vmap(one)(responses)


def working_equations(model, vector):
    """GLS on the working response at the modes, which for a linear model is the response."""
    beta, covariance, dispersion = model.point(vector)
    modes = model.modes(beta, covariance, dispersion)[0]
    eta = model.X @ beta + model.offset + model.Z @ np.concatenate([m.T.ravel() for m in modes.values()])
    score, curvature = model.slopes(eta, dispersion)
    solution = model.replace(y=eta + score / curvature, weights=curvature).gls(covariance, 1.0)
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves((solution, modes))])


@pytest.mark.parametrize(("structure", "family"), [("crossed slopes", "gaussian"), ("nested", "poisson")])
def test_henderson_and_the_modes_under_vmap_and_jvp(structure, family):
    model, vector = generate(structure, family)
    responses, turn = np.stack([model.y, model.y[::-1]]), np.linspace(-0.3, 0.4, len(vector))
    got = run(
        batched_equations, to_params(model, vector), to_design(model), responses, to_params(model, turn)
    )
    values, slopes = (np.hstack([leaf.reshape(2, -1) for leaf in jax.tree.leaves(part)]) for part in got)
    for y, value, slope in zip(responses, values, slopes, strict=True):
        other = model.replace(y=y)
        assert value == pytest.approx(working_equations(other, vector), abs=1e-8)
        expected = oracles.derivative(lambda t, other=other: working_equations(other, vector + t * turn))
        assert slope == pytest.approx(expected, abs=1e-7)


def replicates(params, design, turn):
    def draw(params):
        return jax.vmap(core.simulate, (0, None, None))(
            jax.random.split(jax.random.key(0), 20_000), params, design
        )

    return jax.jvp(draw, (params,), (turn,))


def test_simulated_responses_have_the_models_moments_and_so_do_their_derivatives():
    model, vector = generate("crossed slopes")
    turn = np.linspace(0.5, -0.2, len(vector))
    y, change = run(replicates, to_params(model, vector), to_design(model), to_params(model, turn))
    beta, *variances = model.point(vector)
    whiten = np.linalg.inv(np.linalg.cholesky(model.marginal_covariance(*variances)))
    white, limit = (y - model.X @ beta - model.offset) @ whiten.T, 5 / np.sqrt(len(y))
    assert abs(white.mean(0)).max() < limit
    assert abs(np.cov(white.T) - np.eye(ROWS)).max() < limit * np.sqrt(2)
    slope = oracles.derivative(lambda t: model.marginal_covariance(*model.point(vector + t * turn)[1:]))
    half = white.T @ (change - model.X @ turn[:2]) @ whiten.T / len(y)
    assert abs(half + half.T - whiten @ slope @ whiten.T).max() < limit


def test_simulation_keeps_the_order_of_rows_that_the_engine_sorts():
    rng, rows = np.random.default_rng(0), 1200
    groups, trials, offset = rng.integers(20, size=rows), rng.integers(1e7, 2e7, rows), rng.normal(size=rows)
    design = core.Design.from_arrays(
        np.zeros(rows), np.ones((rows, 1)), groups, family="binomial", weights=trials, offset=offset
    )
    share = run(
        core.simulate,
        jax.random.key_data(jax.random.key(0)),
        core.Params(*np.ones((2, 1)), np.zeros(0)),
        design,
    )
    effects = np.log(share / (1 - share)) - 1 - offset
    by_level = np.bincount(groups, effects) / np.bincount(groups)
    assert share * trials == pytest.approx(np.round(share * trials))
    assert effects == pytest.approx(by_level[groups], abs=0.05)
    assert 0.5 < by_level.std() < 1.5


def round_trip(design, matrix):
    def through(matrix):
        params = core.make_params(design, jnp.array([1.0, 2.0]), {"a": matrix, "b": 0.25}, 3.0)
        return to_vector(params), core.varcorr(params, design)

    return jax.jvp(through, (matrix,), (jnp.eye(2),))


@pytest.mark.parametrize("matrix", [[[4.0, -1], [-1, 2]], [[4.0, 2], [2, 1]], [[0.0, 0], [0, 9]]])
def test_make_params_and_varcorr_undo_each_other(matrix):
    model = generate("crossed slopes")[0]
    (vector, back), (_, slope) = run(round_trip, to_design(model), np.array(matrix))
    beta, covariance, dispersion = model.point(vector)
    assert [*beta, dispersion] == pytest.approx([1, 2, 3])
    assert covariance == pytest.approx(block_diag(matrix, 0.25), abs=1e-12)
    assert block_diag(back["a"], back["b"]) == pytest.approx(covariance)
    assert slope["a"] == pytest.approx(np.eye(2), abs=1e-9)


def test_a_design_can_be_built_from_traced_arrays_and_labels():
    model, vector = generate("one factor")
    model = model.replace(terms={"a": [model.X[:, :1], model.X[:, 1:]]})
    labels, vector = np.array(list("hgfedcba"))[model.groups["a"]], np.delete(vector, 3)

    def built(params, y, X, weights, offset):
        design = core.Design.from_arrays(y, X, labels, model.terms["a"], weights=weights, offset=offset)
        return core.loglik(params, design), core.conditional_modes(params, design)["group"]

    dropped = model.weights * (np.arange(ROWS) >= 5)
    value, modes = run(built, to_params(model, vector), model.y, model.X, dropped, model.offset)
    rest = oracles.Model(
        model.y[5:],
        model.X[5:],
        {"a": model.groups["a"][5:]},
        {"a": [t[5:] for t in model.terms["a"]]},
        weights=model.weights[5:],
        offset=model.offset[5:],
    )
    assert value == pytest.approx(rest.at(vector))
    assert modes[::-1] == pytest.approx(rest.modes(*rest.point(vector))[0]["a"])


def test_the_functions_work_without_jit_on_a_design_from_a_formula():
    data = jglmm.datasets.load("sleepstudy")
    fit = jglmm.fit("Reaction ~ Days + I(2 * Days) + (Days | Subject)", data, reml=False)
    design = jglmm.design(fit.formula, data)
    with jax.enable_x64(True):
        value, slope = jax.value_and_grad(core.loglik)(fit.params, design)
    assert float(value) == pytest.approx(-875.969672, abs=1e-6)
    assert np.concatenate(slope) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda params, design: core.loglik(params, design),
        lambda params, design: core.estimate(design),
        lambda params, design: core.henderson(params, design),
        lambda params, design: core.conditional_modes(params, design),
        lambda params, design: core.simulate(None, params, design),
        lambda params, design: core.varcorr(params, design),
        lambda params, design: core.make_params(design, params.beta),
    ],
)
def test_32_bits_are_refused(call):
    model, vector = generate("intercept")
    with pytest.raises(jglmm.InputError, match="jax_enable_x64"):
        call(to_params(model, vector), to_design(model))


Y, X, GROUPS = np.arange(6.0), np.ones((6, 1)), [0, 0, 1, 1, 2, 2]
PARAMS = core.Params(np.ones(1), np.ones(1), np.zeros(1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: design.replace(y=np.ones((2, 6))), "use jax.vmap"),
        (lambda design: design.replace(X=np.ones((6, 2))), r"needs \(6, 1\)"),
        (lambda design: design.replace(offset=["a"] * 6), "array of numbers"),
        (lambda design: core.loglik(PARAMS._replace(theta=np.ones(3)), design), "params.theta has shape"),
        (lambda design: core.loglik(PARAMS, "y ~ x"), "Expected a design"),
        (lambda design: core.loglik(PARAMS, design, nodes=5), "quadrature only"),
        (lambda design: core.make_params(design, [1.0], {"herd": 1.0}), "no factor 'herd'"),
        (lambda design: core.make_params(design, [1.0], {"group": np.eye(2)}), "1 x 1"),
        (lambda design: design.from_arrays(Y, X, GROUPS[1:]), "6 labels"),
        (lambda design: design.from_arrays(Y, X, [np.nan, *GROUPS[1:]]), "none missing"),
        (lambda design: design.from_arrays(Y, X, {"a": GROUPS}, {"b": X}), "not among the groups"),
        (lambda design: design.from_arrays(Y, X, GROUPS, X * np.inf), "finite"),
        (lambda design: design.from_arrays(Y, X, GROUPS, trials=Y), "binomial"),
        (lambda design: jax.jit(lambda groups: design.from_arrays(Y, X, groups))(GROUPS), "cannot be traced"),
    ],
)
def test_wrong_shapes_and_names_are_refused(call, message):
    with jax.enable_x64(True), pytest.raises(jglmm.InputError, match=message):
        call(core.Design.from_arrays(Y, X, GROUPS))


def by_quadrature(params, design):
    return core.loglik(params, design, method="agq", nodes=25)


def test_loglik_by_quadrature_and_its_gradient():
    model, vector = generate("intercept", "poisson")
    value, gradient = run(jax.value_and_grad(by_quadrature), to_params(model, vector), to_design(model))

    def integral(vector):
        return model.integral(*model.point(vector))

    assert value == pytest.approx(integral(vector), abs=1e-8)
    assert np.concatenate(gradient) == pytest.approx(oracles.gradient(integral, vector), abs=1e-6)
