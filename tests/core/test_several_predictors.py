"""`jglmm.core` on designs with several predictors or with shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jglmm
from jglmm import core

ROWS, RANDOM = 160, np.random.default_rng(5)
GROUP, X, TIME = np.arange(ROWS) % 10, RANDOM.normal(size=ROWS), RANDOM.uniform(0.2, 6, ROWS)
ETA = 1.2 + 0.4 * X + RANDOM.normal(0, 0.7, 10)[GROUP]
Y = RANDOM.poisson(np.exp(ETA)) * (RANDOM.logistic(size=ROWS) > RANDOM.normal(-1, 1.2, 10)[GROUP])
DATA = pd.DataFrame({"y": Y, "x": X, "t": TIME, "g": GROUP})
exhaustive = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def _x64():
    with jax.enable_x64(True):
        yield


def test_parts_that_a_design_lacks_are_refused():
    design = jglmm.design("y ~ x + (1 | g)", DATA, "poisson", zero_inflation="~ 1")
    with pytest.raises(
        jglmm.InputError, match=r"core\.henderson does not serve a model with zero_inflation="
    ):
        core.henderson(core.Params(np.zeros(3), np.ones(1), np.zeros(0)), design)
    with pytest.raises(jglmm.InputError, match="zero_inflation="):
        core.estimate_mixture(jax.random.key(0), design, 2)
    with pytest.raises(jglmm.InputError, match="offset names 'zi'"):
        design.replace(offset={"zi": X})
    with pytest.raises(jglmm.InputError, match="column of ones"):
        core.Design.from_arrays(Y, X[:, None], family="ordinal")
    with pytest.raises(jglmm.InputError, match="not among the categories"):
        core.Design.from_arrays(Y, np.ones((ROWS, 1)), family="ordinal", categories=[0, 1])


@exhaustive
def test_the_likelihood_follows_each_predictors_columns_and_offset():
    design = jglmm.design("y ~ x", DATA, "poisson", zero_inflation="~ x")
    params = core.make_params(design, [1.0, 0.3], zero_coef=pd.Series({"x": 0.5, "Intercept": -1.0}))
    columns = np.column_stack([np.ones(ROWS), X, np.ones(ROWS), TIME])
    found = jax.jit(lambda X, offset: core.loglik(params, design.replace(X=X, offset=offset)))
    zero, mean = special.expit(-1 + 0.5 * TIME - X**2), np.exp(1 + 0.3 * X + TIME / 9)
    expected = np.log(zero * (Y == 0) + (1 - zero) * stats.poisson.pmf(Y, mean)).sum()
    assert found(columns, {"mean": TIME / 9, "zero": -(X**2)}) == pytest.approx(expected, rel=1e-12)
    assert core.estimate(design, start=params, max_iter=0).params.beta == pytest.approx([1, 0.3, -1, 0.5])


@exhaustive
def test_the_thresholds_of_a_design_from_arrays():
    y, cuts = np.minimum(Y, 3), np.array([-0.5, 0.1, 1.4])
    design = core.Design.from_arrays(y, np.column_stack([np.ones(ROWS), X]), family="ordinal")
    below = special.expit(np.array([-np.inf, *cuts, np.inf])[[y, y + 1]] - 0.7 * X)
    found = core.loglik(core.make_params(design, [0.7], thresholds=cuts), design)
    assert found == pytest.approx(np.log(below[1] - below[0]).sum(), rel=1e-12)


@exhaustive
def test_an_inflated_estimate_is_the_fit_and_has_its_derivatives():
    fit = jglmm.fit("y ~ x + (1 | g)", DATA, "poisson", zero_inflation="~ x + (1 | g)", tol=1e-16)
    design, direction = fit.design, np.random.default_rng(0).normal(size=(3, ROWS))
    params = core.make_params(design, fit.coef, fit.varcorr, zero_coef=fit.zero_coef)
    assert core.loglik(params, design) == pytest.approx(fit.loglik, abs=1e-8)
    for factor, modes in core.conditional_modes(params, design).items():
        assert modes == pytest.approx(fit.ranef[factor].to_numpy(), abs=1e-6)

    def moved(step):
        weights, offset, column = step * direction
        own = design.replace(
            weights=jnp.exp(weights), offset={"zero": offset}, Z={"zero:g": 1 + column[:, None]}
        )
        found = core.estimate(own, start=params)
        return found.params.beta.sum() + (found.params.theta**2).sum(), found

    (values, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(moved, has_aux=True)))(
        5e-3 * jnp.arange(-2, 3)
    )
    assert found.converged.all()
    assert found.params.beta[2] == pytest.approx([*fit.coef, *fit.zero_coef], abs=1e-5)
    # The steps are long beside the search's own error, so the differences are of fourth order.
    assert slopes[2] == pytest.approx(float(values @ np.array([1, -8, 0, 8, -1])) / (12 * 5e-3), rel=1e-5)


@exhaustive
def test_new_columns_of_a_term_that_spans_two_parameters():
    """Doubling a parameter's column is the same as doubling its effects."""
    parameters = {"a": "~ 1 + (1 | g)", "k": "~ 1 + (1 | g)"}
    design = jglmm.design("y ~ a * exp(-k * t)", DATA, parameters=parameters)
    matrix, scale = np.array([[2, 0.05], [0.05, 0.01]]), np.array([1, 2])
    small, large = (
        core.make_params(design, [4, 0.1], {"g": own}, 9) for own in (matrix, matrix * np.outer(scale, scale))
    )
    doubled = design.replace(Z=design.Z["g"] * scale)
    assert core.loglik(small, doubled) == pytest.approx(float(core.loglik(large, design)), rel=1e-10)
