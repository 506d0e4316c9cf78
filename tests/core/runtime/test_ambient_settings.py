"""A fit is the same whatever the caller has set in JAX, and whatever the caller is tracing."""

import contextlib

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jglmm
from jglmm.core.runtime import programs

SLEEP = jglmm.datasets.load("sleepstudy")


def mesh(kind=AxisType.Auto):
    return jax.make_mesh((1,), ("caller",), (kind,))


SETTINGS = {
    "nothing": contextlib.nullcontext,
    "mesh": lambda: jax.set_mesh(mesh()),
    "explicit mesh": lambda: jax.set_mesh(mesh(AxisType.Explicit)),
    "device": lambda: jax.default_device(jax.devices()[0]),
    "guard": lambda: jax.transfer_guard("disallow_explicit"),
    "precision": lambda: jax.default_matmul_precision("BF16_BF16_F32"),
    "no jit": jax.disable_jit,
    "generator": lambda: jax.default_prng_impl("rbg"),
    "stream": lambda: jax.threefry_partitionable(False),
    "key reuse": lambda: jax.debug_key_reuse(True),
}
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": jax.vmap,
    "grad": lambda function: jax.grad(lambda x: function(x).sum()),
    "shard_map": lambda function: jax.shard_map(
        function, mesh=mesh(), in_specs=PartitionSpec("caller"), out_specs=PartitionSpec("caller")
    ),
}


def analysis():
    fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", SLEEP)
    return np.concatenate([*fit.params, fit.se, np.ravel(fit.simulate(2, seed=1)), fit.anova()["statistic"]])


@pytest.fixture(scope="module")
def expected():
    return analysis()


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_setting_changes_nothing(setting, expected):
    with SETTINGS[setting]():
        np.testing.assert_allclose(analysis(), expected, rtol=1e-10)


@pytest.mark.parametrize("setting", ["nothing", "mesh"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_concrete_data_are_fitted_inside_a_transform(transform, setting, expected):
    found = []

    def function(x):
        found.append(analysis())
        return x * found[0][0]

    with SETTINGS[setting]():
        TRANSFORMS[transform](function)(np.ones(2, np.float32))
    np.testing.assert_allclose(found[0], expected, rtol=1e-10)


def test_the_callers_settings_come_back():
    with jax.set_mesh(mesh()), jax.disable_jit():
        with programs.engine_settings():
            assert jax.sharding.get_mesh().empty
        assert jax.sharding.get_mesh().axis_names == ("caller",)
        assert jax.config.jax_disable_jit
