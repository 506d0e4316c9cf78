"""The interpreter against XLA, on the corners of each primitive."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import cho_factor, cho_solve
from numpy.testing import assert_allclose

from jglmm.core.runtime.interpreter import Interpreted, Meter, OverrunError
from jglmm.core.runtime.programs import engine_settings

RNG = np.random.default_rng(0)
ODD = np.array([0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 0.3, 40.0, -800.0, 800.0, 1e300, np.inf, -np.inf, np.nan])
POSITIVE = np.array([1e-8, 0.3, 1.0, 2.5, 40.0, 1e4])
WHOLE = np.array([-7, -2, -1, 1, 2, 7])
CUBE = RNG.normal(size=(3, 4, 5))
SQUARES = CUBE @ CUBE.mT + np.eye(4)
MODES = ["clip", "fill"]


def translated(function, *arguments):
    with engine_settings():
        return Interpreted(jax.jit(function).trace(*arguments).jaxpr)


def agree(function, *arguments):
    with warnings.catch_warnings(action="error"):
        found = translated(function, *arguments)(Meter(np.inf), arguments)
    with engine_settings():
        expected = jax.tree.leaves(jax.jit(function)(*arguments))
    for index, (own, theirs) in enumerate(zip(found, expected, strict=True)):
        assert (own.shape, own.dtype) == (theirs.shape, theirs.dtype), index
        assert_allclose(own, theirs, rtol=1e-10, atol=1e-14, err_msg=f"result {index}")


@pytest.mark.parametrize("x", [ODD, np.float64(-0.7)])
def test_functions_of_one_number(x):
    functions = [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.square, lax.sqrt, lax.rsqrt, lax.exp]
    functions += [lax.expm1, lax.log, lax.log1p, lax.tanh, lax.atanh, lax.atan, lax.acos, lax.logistic]
    functions += [lax.is_finite, lax.erf, lax.erfc, lax.erf_inv, special.ndtr, jax.nn.softplus]
    agree(lambda x: [f(x) for f in functions] + [x**n for n in (0, 1, 3, -2)], x)
    agree(lambda x: [x.astype(t) for t in (np.int32, np.int64, np.uint8, bool, np.float32)], x)
    agree(lambda x: lax.bitcast_convert_type(x, np.int64) ^ 1, x)


def test_functions_of_two_numbers():
    functions = [lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.ge]
    agree(lambda a, b: [f(a, b) for f in [*functions, lax.pow]], ODD[:, None], ODD[None])
    functions += [lax.rem, jnp.floor_divide, jnp.mod, lax.bitwise_and, lax.bitwise_or]
    agree(lambda a, b: [f(a, b) for f in functions] + [~a, lax.clamp(-1, b, 2)], WHOLE[:, None], WHOLE[None])
    agree(lambda a, b: [jnp.searchsorted(a, b, side) for side in ("left", "right")], WHOLE, np.arange(-8, 9))


def test_special_functions():
    def all_of(a, x):
        of_one = [lax.lgamma(a), lax.digamma(a), special.polygamma(1, a), special.polygamma(3, a)]
        of_one += [special.i0e(a), special.i1e(a)]
        return [*of_one, special.gammainc(a, x), special.gammaincc(a, x), special.betainc(a, x, 0.3)]

    agree(all_of, POSITIVE[1:-1, None], POSITIVE[None, 1:-1])
    agree(lambda x: [special.log_ndtr(-x), special.ndtri(x / 1e5)], POSITIVE)


def test_functions_that_newer_releases_of_jax_make_primitives():
    agree(lambda x: [jnp.log2(x), jax.vmap(jax.grad(jnp.tanh))(x / 1e4)], POSITIVE)
    agree(lambda x: jnp.polyval(np.array([2.0, -3.0, 0.5]), x), POSITIVE)


def test_rearrangements():
    def all_of(x):
        pads = [[(1, 2, 0), (0, 0, 2), (-1, 3, 1)], [(-1, -1, 0), (2, -3, 1), (0, 0, 0)]]
        return [
            *(lax.pad(x, 7.0, own) for own in pads),
            lax.pad(x[:0], 7.0, [(1, 1, 2), (0, 0, 0), (0, 0, 0)]),
            lax.reshape(x, (12, 5), dimensions=(1, 0, 2)),
            lax.broadcast_in_dim(x[0], (4, 2, 5), (0, 2)),
            jnp.broadcast_to(x, (50, 3, 4, 5)),
            x[::2, 1:, ::-1].transpose(2, 0, 1),
            lax.broadcasted_iota(float, x.shape, 1) + x,
            jnp.stack([x, 2 * x], -1),
            jnp.concatenate([x, x[:, :1]], 1),
            jnp.tile(x, (2, 1, 3)),
            *jnp.split(x, [1, 3], 2),
            *jnp.unstack(x, axis=1),
        ]

    agree(all_of, CUBE)


def test_work_along_axes():
    def all_of(x, odd):
        sums = [x.sum((0, 2)), x.prod(1), x.max(2), (x > 0).all(0), (x > 0).any(), (x > 0).sum(1)]
        empty = [lax.reduce_max(x[:0], (0,)), lax.reduce_min(x[:0].astype(int), (0,)), x[:0].sum(0)]
        running = [lax.cumsum(x, 1, reverse=True), lax.cummax(x, 2), lax.cumprod(x, 0)]
        places = [x.argmin(1), odd.argmax(), odd.min(), jnp.argsort(odd), jnp.sort(x, 1)]
        return sums + empty + running + places + list(lax.sort((jnp.floor(x), -x, x), 2, num_keys=2))

    agree(all_of, CUBE, ODD)


@pytest.mark.parametrize("mode", MODES)
def test_reading_and_writing_inside_and_outside_an_array(mode):
    def all_of(x, at, values):
        places = [x.at[at], x.at[:, at], x.at[at, :, at[::-1]], x.at[1, 1:3, at[:, None]]]
        read = [own.get(mode=mode) for own in places]
        changed = [f(r, mode=mode) for own, r in zip(places, read, strict=True) for f in (own.add, own.max)]
        each = jax.vmap(lambda row, at: (row.at[at].get(mode=mode), row.at[at].add(1.0, mode=mode)), (1, 0))
        window = jax.vmap(lambda at: lax.dynamic_slice(x, (at, 0, at), (2, 4, 2)))(at)
        placed = lax.dynamic_update_slice(x, x[:2, :2, :2], (at[0], at[2], at[3]))
        return read, changed, each(x, at), window, placed, values.at[at[1:]].set(values[:3], mode=mode)

    agree(all_of, CUBE, np.array([2, -9, 2, 7]), POSITIVE)


@settings(max_examples=6)
@given(st.permutations("bikm"), st.permutations("bkmj"), st.lists(st.integers(0, 3), min_size=5, max_size=5))
def test_products(left, right, sizes):
    size = dict(zip("bikmj", sizes, strict=True))
    arrays = [RNG.normal(size=[size[axis] for axis in side]) for side in (left, right)]
    agree(lambda a, b: jnp.einsum(f"{''.join(left)},{''.join(right)}->bij", a, b), *arrays)


def test_factors_and_triangular_solves():
    def all_of(a, b):
        root = lax.linalg.cholesky(a)
        solved = [
            lax.linalg.triangular_solve(
                a, b if left else b.mT, left_side=left, lower=lower, transpose_a=turn, unit_diagonal=turn
            )
            for left in (False, True)
            for lower in (False, True)
            for turn in (False, True)
        ]
        return root, lax.linalg.cholesky(-a[0]), solved, jnp.einsum("bij,bjk", a > 1, b > 0)

    agree(all_of, SQUARES, CUBE)


def test_loops_and_branches_within_each_other():
    def outer(x, limit):
        def step(state):
            count, total = state
            inner = lax.scan(lambda c, row: (c * jnp.cos(limit) + row, c @ c), total, x, reverse=True)
            return count + 1, lax.switch(count, [jnp.sin, lambda v: v * jnp.cos(limit), jnp.cos], inner[0])

        count, total = lax.while_loop(lambda state: state[0] < limit, step, (0, x[0]))
        return count, total * jnp.cos(limit), lax.scan(lambda c, row: (c, row), 1.0, x[:0])

    agree(lambda x, limits: (outer(x[0], limits[0]), jax.vmap(outer)(x, limits)), CUBE, np.array([4, 0, 2]))


def test_derivatives_through_a_custom_solve():
    def solution(a, b):
        return lax.custom_linear_solve(
            lambda x: (a @ a.T) @ x, b, lambda _, y: cho_solve(cho_factor(a @ a.T), y), symmetric=True
        )

    agree(jax.jacrev(solution, (0, 1)), SQUARES[0], POSITIVE[:4])


def test_what_is_not_needed_needs_no_rule():
    agree(lambda x: (jnp.fft.fft(x), x + 1)[1], POSITIVE)
    with pytest.raises(KeyError, match="fft"):
        translated(jnp.fft.fft, POSITIVE)


def test_work_stays_out_of_loops_and_inside_branches():
    def work(function, *arguments):
        meter = Meter(np.inf)
        translated(function, *arguments)(meter, arguments)
        return meter.spent

    big = np.ones((300, 300))
    once = work(lambda a: (a @ a).sum(), big)
    assert work(lambda a, n: lax.fori_loop(0, n, lambda _, c: c + (a @ a).sum(), 0.0), big, 10) < 1.5 * once
    assert work(lambda a, n: lax.cond(n > 0, lambda: (a @ a).sum(), lambda: 0.0), big, 0) < 0.1 * once


def test_an_endless_loop_overruns():
    with pytest.raises(OverrunError):
        translated(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x), 1.0)(Meter(0.01), [1.0])


def test_results_do_not_share_memory_with_arguments():
    assert not np.shares_memory(translated(lambda x: x[1:], POSITIVE)(Meter(1), [POSITIVE])[0], POSITIVE)
