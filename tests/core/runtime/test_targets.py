"""An accelerator's programs lack the CPU's loops, and give the same answers. Both forms run on the CPU."""

import jax
import numpy as np
import pytest

import jglmm
from jglmm.core.numerics import chunks, indexing
from jglmm.core.problem import weighted_gram
from jglmm.core.runtime import programs, targets

CPU, CARD = targets.Target("cpu", 2**34), targets.Target("gpu", 2**34)
# Has room for three vectors of a long product.
SMALL_CARD = targets.Target("gpu", 3 * 32 * 8 * chunks.LONG)
RNG = np.random.default_rng(0)
VALUES, INDEX = RNG.normal(size=(7, chunks.LONG)), RNG.integers(5, size=chunks.LONG)
SUMS = VALUES @ np.eye(5)[INDEX]


def add_up(values):
    return indexing.scatter(values, INDEX, 5)


@pytest.mark.parametrize(
    ("function", "expected", "steps"),
    [
        (lambda v: chunks.by_columns(add_up, v, chunks.LONG), SUMS, {CPU: [7], SMALL_CARD: [2]}),
        (lambda v: chunks.sum_over(add_up, (5,), v), SUMS.sum(0), {CPU: [7]}),
        (lambda v: weighted_gram(v, v[0]), VALUES * VALUES[0] @ VALUES.T, {CPU: [7, 8]}),
    ],
)
def test_one_function_is_traced_anew_for_each_target(function, expected, steps):
    compiled = jax.jit(function)
    for target in (CPU, CARD, SMALL_CARD):
        with jax.enable_x64(True), targets.using(target):
            np.testing.assert_allclose(compiled(VALUES), expected, rtol=1e-9)
            text = str(compiled.trace(VALUES).jaxpr)
        assert [int(part.split()[0]) for part in text.split("length=")[1:]] == steps.get(target, [])


def test_only_a_cpu_scatters_long_rows_apart():
    values, index = jax.ShapeDtypeStruct((3, 10**6), "f4"), jax.ShapeDtypeStruct((10**6,), "i4")
    for target, count in ((CPU, 3), (CARD, 1)):
        with targets.using(target):
            assert str(jax.make_jaxpr(indexing.scatter, 2)(values, index, 5)).count("scatter-add[") == count


def test_a_program_is_traced_for_the_device_that_holds_its_arguments():
    def is_cpu(values):
        return values * targets.current().is_cpu

    with targets.using(CARD):
        assert programs.run(is_cpu, np.ones(())) == 0
        assert programs.run(is_cpu, jax.device_put(np.ones(()), jax.devices("cpu")[0])) == 1


@pytest.mark.parametrize(
    ("solver", "family"),
    [
        ("iterative", "gaussian"),
        pytest.param("direct", "gaussian", marks=pytest.mark.exhaustive),
        pytest.param("iterative", "poisson", marks=pytest.mark.exhaustive),
    ],
)
def test_both_forms_give_one_fit(solver, family):
    rng = np.random.default_rng(1)
    a, x = rng.integers(3000, size=chunks.LONG), rng.normal(size=chunks.LONG)
    b = (a // 3 + rng.integers(5, size=len(a))) % 1000
    eta = 0.3 * (x + rng.normal(size=3000)[a] + rng.normal(size=1000)[b])
    data = {"y": rng.poisson(np.exp(eta)), "x": x, "a": a, "b": b}
    fits = []
    for target in (CPU, CARD):
        with targets.using(target):
            fits.append(jglmm.fit("y ~ x + (1 | a) + (1 | b)", data, family, solver=solver))
    ours, theirs = fits
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-4)
    np.testing.assert_allclose(theirs.coef, ours.coef, atol=1e-6)
    np.testing.assert_allclose(theirs.se, ours.se, rtol=1e-5)
    np.testing.assert_allclose(theirs.fitted, ours.fitted, atol=1e-5)
