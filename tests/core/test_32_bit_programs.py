"""The manual's recipes for `jglmm.core` in a 32-bit program, against differences of a dense likelihood."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jglmm
from jglmm import core
from tests import test_docs

# JAX warns where it cuts a number to 32 bits.
pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")
SLEEP = jglmm.datasets.load("sleepstudy")


@pytest.fixture(scope="module")
def recipe():
    section = test_docs.read(test_docs.ROOT / "docs" / "guides" / "core.md").partition(
        "## In a 32-bit program"
    )[2]
    variables = {"jax": jax, "jglmm": jglmm, "core": core}
    for example in test_docs.examples(section):
        exec(example.code, variables)
    return variables


@pytest.fixture(scope="module")
def expected(recipe):
    def deviance(height, rate, beta, sd, log_variance):
        residuals = SLEEP["Reaction"] - beta - height * np.tanh(rate * SLEEP["Days"])
        V = sd**2 + np.exp(log_variance) * np.eye(10)
        return -2 * multivariate_normal.logpdf(residuals.to_numpy().reshape(18, 10), cov=V).sum()

    at = np.concatenate([recipe["weights"], *recipe["params"]])
    return np.array([(deviance(*at + step) - deviance(*at - step)) / 2e-5 for step in 1e-5 * np.eye(5)])


def test_the_block_around_the_transform(recipe, expected):
    assert recipe["gradient"].dtype == np.float32
    np.testing.assert_allclose(recipe["gradient"], expected[:2], rtol=1e-4)


def test_the_wrapper_inside_the_loss(recipe, expected):
    leaves = jax.tree.leaves(recipe["gradients"])
    assert all(leaf.dtype == np.float32 for leaf in leaves)
    np.testing.assert_allclose(np.concatenate(leaves), expected, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("inner", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_the_wrapper_under_a_bare_grad(recipe, expected, inner):
    found = jax.grad(inner(lambda weights: recipe["loss"](weights, recipe["params"]) / 4))(recipe["weights"])
    np.testing.assert_allclose(found, expected[:2] / 4, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_block_serves_a_generalised_estimate():
    """With an intercept, a constant added to the offset is taken off it."""
    design = jglmm.design(
        "cbind(incidence, size - incidence) ~ 1 + (1 | herd)", jglmm.datasets.load("cbpp"), "binomial"
    )
    gradient = jax.jit(jax.grad(lambda o: core.estimate(design.replace(offset=o)).params.beta[0]))
    with jax.enable_x64(True):
        assert gradient(np.zeros(56, np.float32)).sum() == pytest.approx(-1, abs=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(Days | Subject) + (1 | Days)", {"family": "negbin"}),
        ("(1 | Subject)", {"correlation": "ar1(Days | Subject)"}),
    ],
)
def test_a_32_bit_jit_lowers_the_wrapped_part_as_a_64_bit_one_does(recipe, terms, options):
    design = jglmm.design(f"y ~ Days + {terms}", SLEEP.assign(y=SLEEP["Reaction"] // 10), **options)
    with jax.enable_x64(True):
        params = jax.tree.map(np.asarray, core.make_params(design, [3.0, 0.0]))
    loglik = recipe["in_64_bits"](lambda offset: core.loglik(params, design.replace(offset=offset)))

    def single_precision(x64):
        with jax.enable_x64(x64):
            return jax.jit(jax.grad(loglik)).lower(np.zeros(180, np.float32)).as_text().count("f32")

    assert single_precision(False) == single_precision(True)


@pytest.mark.exhaustive
def test_a_minibatch_can_be_an_argument_of_a_32_bit_jit(recipe):
    Z, params = np.ones((180, 1), np.float32), core.Params(np.array([3.3]), np.array([0.2]), np.zeros(0))
    arrays = SLEEP["Reaction"] // 10, Z, SLEEP["Subject"]
    design = core.Design.from_arrays(*arrays, family="poisson", max_rows=200, max_levels=20)

    def loglik(Z, design):
        return core.loglik(params, design.replace(Z=Z))

    def wrapped(Z, design):
        return recipe["in_64_bits"](lambda Z: loglik(Z, design))(Z)

    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.grad(loglik))(design.pad(Z), design))
    np.testing.assert_allclose(jax.jit(jax.grad(wrapped))(design.pad(Z), design), expected, atol=1e-6)


def test_the_error_says_where_the_block_goes(recipe):
    with pytest.raises(jglmm.InputError, match="around the outermost call"):
        recipe["deviance"](np.zeros(180), recipe["params"])
