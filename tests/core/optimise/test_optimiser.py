"""The optimiser on plain functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jglmm.core.optimise.newton_step import newton_step
from jglmm.core.optimise.optimiser import Evaluation, minimise
from jglmm.core.runtime.programs import run


def valley(x, p):
    """Rosenbrock's function, lowest at (p, p²)."""
    return (p - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def variance(x, p):
    """x₀ is an SD. The minimum is at x₀² = p if p is positive, and zero is a saddle; else it is at zero."""
    return (x[0] ** 2 - p) ** 2 + (x[1] - 1) ** 2


def twisted(x, p):
    """A saddle at the origin whose Hessian has no diagonal. The minima have x₀ = -x₁ = ±√p."""
    return p * x[0] * x[1] + (x**4).sum() / 4


def flat(x, p):
    return jnp.cosh(x[0] + 2 * x[1] - p)


def walled(x, p):
    """Not defined below x₀ = 0; lowest at x₀ = p."""
    return x[0] - p * jnp.log(x[0]) + x[1] ** 2


def sloping(x, p):
    return p * x[0] + x[1] ** 2


FUNCTIONS = (valley, variance, twisted, flat, walled, sloping)


def minimised(index, p, start, units, lower, rough, max_iter):
    """The optimiser sees x in other `units`, and a curvature that is wrong by the factor `rough`."""

    def function(x):
        return jax.lax.switch(index, FUNCTIONS, x / units, p)

    def objective(x, calls, _):
        value = function(x)
        curvature = rough * jax.hessian(function)(x)
        return Evaluation(value, jax.grad(function)(x), curvature, units, 1e-15 * (1 + abs(value)), calls + 1)

    result = minimise(objective, start * units, jnp.array(0), lower * units, jnp.array(1e-16), max_iter)
    return result._replace(x=result.x / units)


def arguments(function, p, start, units=(1, 1), lower=(-np.inf, -np.inf), rough=1, max_iter=200):
    numbers = (np.array(value, float) for value in (p, start, units, lower, rough))
    return np.int64(FUNCTIONS.index(function)), *numbers, np.int64(max_iter)


def solve(*given, **options):
    return run(minimised, *arguments(*given, **options))


@given(start=st.tuples(st.floats(-3, 3), st.floats(-3, 3)))
def test_a_curved_valley_is_followed(start):
    result = solve(valley, 1.0, start)
    assert result.converged
    assert result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("rough", [0.3, 3.0])
def test_a_wrong_curvature_is_learnt(rough):
    result = solve(variance, 4.0, (1.5, 0.0), rough=rough)
    assert result.converged
    assert result.iterations < 20
    assert result.x == pytest.approx([2, 1], abs=1e-7)


def test_units_do_not_change_the_path():
    plain, scaled = (solve(valley, 1.0, (-1.2, 1), units=units) for units in [(1, 1), (2.0**30, 2.0**-30)])
    assert scaled.iterations == plain.iterations
    assert scaled.x == pytest.approx(plain.x, abs=1e-12)


def test_a_minimum_on_the_boundary_is_reached():
    result = solve(variance, -0.5, (1.0, 0.0))
    assert result.converged
    assert result.x == pytest.approx([0, 1], abs=1e-8)


@pytest.mark.parametrize("p", [1e-4, 0.1, 25.0])
def test_a_saddle_with_no_gradient_is_left(p):
    result = solve(variance, p, (0.0, 1.0))
    assert result.converged
    assert result.x[0] ** 2 == pytest.approx(p, rel=1e-3)


def test_a_saddle_that_no_axis_shows_is_left():
    result = solve(twisted, 1.0, (0.0, 0.0))
    assert result.converged
    assert result.evaluation.value == pytest.approx(-0.5)


def test_a_bound_is_held_exactly_or_released():
    held, released = (solve(valley, 1.0, (2.0, 0.0), lower=(bound, -np.inf)) for bound in (1.3, 0.5))
    assert held.converged
    assert held.x[0] == 1.3
    assert held.x[1] == pytest.approx(1.69)
    assert released.x == pytest.approx([1, 1], abs=1e-6)
    assert solve(valley, 1.0, (0.5, 0.0), lower=(0.5, -np.inf)).x == pytest.approx([1, 1], abs=1e-6)


def test_a_flat_direction_is_no_obstacle():
    result = solve(flat, 3.0, (0.0, 0.0))
    assert result.converged
    assert result.x @ [1, 2] == pytest.approx(3)
    assert abs(result.x).max() < 4


def test_steps_into_nan_are_taken_back():
    result = solve(walled, 1e-3, (0.5, 1.0))
    assert result.converged
    assert result.x == pytest.approx([1e-3, 0], abs=1e-8)


def test_failures_are_flagged():
    assert not solve(walled, 1.0, (-1.0, 0.0)).converged
    assert not solve(sloping, 1.0, (0.0, 0.0)).converged


@pytest.mark.parametrize("max_iter", [0, 3])
def test_max_iter_stops_the_search_at_its_best_point(max_iter):
    result = solve(valley, 1.0, (-1.2, 1.0), max_iter=max_iter)
    assert (result.iterations, result.converged) == (max_iter, False)
    assert result.evaluation.value == pytest.approx(valley(result.x, 1.0))
    assert result.evaluation.value <= 24.2 + 1e-12


def test_a_batch_equals_its_members_although_one_fails():
    members = [(valley, 1.0, (-1.2, 1)), (walled, 1.0, (-1, 0)), (variance, 2.0, (0, 0))]
    batch = run(jax.vmap(minimised), *map(np.stack, zip(*(arguments(*m) for m in members), strict=True)))
    assert batch.converged.tolist() == [True, False, True]
    for index, member in enumerate(members):
        alone = solve(*member)
        assert batch.iterations[index] == alone.iterations
        assert batch.x[index] == pytest.approx(alone.x, abs=1e-9)


@given(seed=st.integers(0, 2**32), rank=st.integers(0, 5))
def test_the_step_is_newtons_if_it_can_be_and_descends_if_not(seed, rank):
    rng = np.random.default_rng(seed)
    axes, gradient = np.linalg.qr(rng.normal(size=(5, 5)))[0], rng.normal(size=5)
    curvature = (axes * rng.uniform(0.5, 5, 5) * np.where(np.arange(5) < rank, 1, -1)) @ axes.T
    step = run(newton_step, gradient, curvature, np.float64(1e3 if rank == 5 else 0.1))
    assert step.move @ (gradient + 0.5 * curvature @ step.move) < 0
    if rank == 5:
        assert step.move == pytest.approx(-np.linalg.solve(curvature, gradient))
        assert step.decrement == pytest.approx(-gradient @ step.move)
