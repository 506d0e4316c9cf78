"""`core.estimate_mixture`, and the sums over levels that every mixture rests on."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jglmm
from jglmm import core
from jglmm.core.mixtures import tiling
from jglmm.core.runtime.programs import run
from jglmm.specification.building import build_model
from tests.models.mixtures.reference import exponential_growth

DEATHS = "cbind(Deaths, Total - Deaths) ~ Treatment"


@pytest.fixture(autouse=True)
def wide_numbers():
    with jax.enable_x64(True):
        yield


@pytest.mark.exhaustive
def test_replicates_are_vmapped_and_a_failure_is_a_status(trials):
    design = jglmm.design(DEATHS, trials, "binomial")
    responses = np.stack([design.y, np.full(44, np.nan), design.trials - design.y])

    def estimate(y, key):
        return core.estimate_mixture(
            key, design.replace(y=y), 3, group=trials["Center"], shared=[1], starts=3
        )

    found = jax.jit(jax.vmap(estimate))(responses, jax.random.split(jax.random.key(0), 3))
    assert found.status.tolist() == [0, 5, 0]
    assert found.converged.tolist() == [True, False, True]
    # flexmix 2.3-18, with fixed = ~Treatment. Swapping the outcomes negates the coefficients.
    assert_allclose(found.loglik, [-159.3605197, np.nan, -159.3605197])
    beta = np.column_stack([[-2.8336905, -2.2501627, -1.6097096], [-0.2581765] * 3])
    assert_allclose(np.asarray(found.params.beta)[::2], [beta, -beta[::-1]], atol=1e-6)
    same = jglmm.mixture(DEATHS, trials, "binomial", components=3, group="Center", shared="Treatment")
    assert_allclose(np.asarray(found.posterior)[0], same.posterior, atol=1e-5)
    assert_allclose(np.asarray(found.se)[0], same.se.T, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": [2]}, "Cannot share 2"),
        ({"shared": "varcorr"}, "Cannot share 'varcorr'"),
        ({"group": [1, 2]}, "44 labels"),
        ({"key": 0}, "random key"),
    ],
)
def test_bad_options_are_named(trials, options, message):
    design = jglmm.design(DEATHS, trials, "binomial")
    with pytest.raises(jglmm.InputError, match=message):
        core.estimate_mixture(design=design, components=2, **({"key": jax.random.key(0)} | options))


def there_and_back(problem):
    sums = tiling.by_level(problem, problem.weights * problem.y)
    return sums, tiling.to_rows(problem, sums)


@pytest.mark.parametrize(("sizes", "merged"), [([3, 5, 4], False), ([1, 2] * 150 + [900, 40], True)])
def test_tiles_sum_levels_of_any_sizes(sizes, merged):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = rng.normal(size=len(codes))
    model = build_model("y ~ (1 | g)", {"y": y, "g": codes}, "gaussian")
    structure = model.lay_out()
    tiles = tiling.plan_tiles(structure.layout, codes, structure.real, len(sizes), padded=True)
    sums, rows = run(there_and_back, tiling.retile(model.problem(structure), tiles))
    assert bool(tiles.layout.merges) == merged
    assert len(rows) < 2 * len(y) + 512
    assert_allclose(sums, np.bincount(codes, y, len(sums)))
    assert_allclose(rows[tiles.real > 0], sums[codes[tiles.source[tiles.real > 0]]])


@pytest.mark.exhaustive
def test_a_traced_design_gives_the_mixed_estimate(curves):
    design = jglmm.design("time ~ x + (1 | g)", curves, "exponential")
    found = jax.jit(lambda design: core.estimate_mixture(jax.random.key(0), design, 2, starts=2))(design)
    density, found = exponential_growth(curves), jax.tree.map(np.asarray, found)
    joint = [density(beta, theta[None] ** 2, 1) for beta, theta, _ in zip(*found.params, strict=True)]
    assert found.converged
    assert_allclose(found.loglik, np.log(found.proportions @ np.exp(joint)).sum(), atol=1e-5, rtol=0)
    assert_allclose(found.posterior.mean(0), found.proportions, atol=1e-6)
