"""A program's name changes with all that it depends on, and with nothing else."""

import dataclasses
import functools
import os
import time

import jax
import numpy as np
import optax
import pytest

import jglmm
from jglmm.cache import keys
from jglmm.core.families.discrete.poisson import Poisson
from jglmm.core.families.registry import resolve
from jglmm.core.likelihoods.maximum import Settings, maximise

SOURCE = keys.Source(time.time() + 1e6)


def test_different_values_are_described_differently():
    values = [
        *(None, 0, 0.0, -0.0, False, "0", b"0", np.float32(0), np.int32(0), np.zeros(1), np.zeros((1, 1))),
        *(
            0.1,
            np.nextafter(0.1, 1).item(),
            (),
            [],
            {},
            frozenset(),
            ((),),
            ("a", "b"),
            ("a','b",),
            {"a": "b"},
        ),
        *(((1,), 2), (1, (2,)), maximise, resolve, Poisson, jax.devices()[0]),
        *(resolve("poisson"), resolve("poisson", "sqrt"), resolve("quasipoisson")),
        *(functools.partial(maximise, 1), functools.partial(maximise, 2), functools.partial(maximise, a=1)),
        *map(jax.tree.structure, [0, None, (0,), [0], {"a": 0}, {"b": 0}]),
    ]
    assert len(set(map(keys.describe, values))) == len(values)


class Mine(Poisson):
    pass


def foreign_values():
    family = jglmm.Family(lambda y, mean: -((y - mean) ** 2))
    return {
        "function": foreign_values,
        "wrapper": functools.wraps(maximise)(lambda: None),
        "method": resolve("poisson").kernel,
        "family": family,
        "subclass": Mine(name="poisson"),
        "closure of the package": resolve("poisson", "sqrt").transform.log_mean,
        "in a partial": functools.partial(maximise, family),
        "in a tree": jax.tree.structure(settings(optimizer=optax.adam(0.1))),
        "objects": np.array([object()]),
    }


def settings(**changes):
    required = {f.name: 0.0 for f in dataclasses.fields(Settings) if f.default is dataclasses.MISSING}
    return Settings(**required, **changes)


@pytest.mark.parametrize("kind", foreign_values())
def test_what_may_hold_a_users_code_has_no_name(kind):
    with pytest.raises(keys.UnnamableError):
        keys.describe(foreign_values()[kind])


def test_the_name_follows_kinds_and_static_fields_but_not_values():
    def name(*arguments):
        return keys.name(SOURCE, arguments, maximise)

    assert name(np.zeros(3), settings()) == name(np.ones(3), settings())
    kinds = [np.zeros(3), np.zeros(4), np.zeros(3, np.int32), 0.0, np.float32(0), None]
    kinds += [settings(), settings(nodes=3), settings(options=(("a", 1),)), settings(options=(("a", 2),))]
    assert len(set(map(name, kinds))) == len(kinds)


def test_the_name_follows_the_surroundings(monkeypatch):
    names = [keys.name(SOURCE, ())]
    with jax.numpy_rank_promotion("raise"):
        names.append(keys.name(SOURCE, ()))
    with jax.log_compiles():
        assert keys.name(SOURCE, ()) == names[0]
    for change in (
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda: monkeypatch.setattr(keys.jaxlib, "__version__", "0"),
        lambda: monkeypatch.setattr(keys, "_machine", lambda: ["another processor"]),
    ):
        change()
        names.append(keys.name(SOURCE, ()))
    assert len(set(names)) == 5


def test_the_digest_follows_the_source_and_is_withheld_once_that_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_PACKAGE", tmp_path)
    later, module = time.time() + 1e6, tmp_path / "module.py"
    with pytest.raises(keys.UnnamableError):
        keys.Source(later).digest()
    module.write_text("a = 1")
    first = keys.Source(later).digest()
    os.utime(module, (0, 0))
    assert keys.Source(later).digest() == first
    running = keys.Source(time.time() - 60)
    module.write_text("a = 2")
    assert keys.Source(later).digest() != first
    with pytest.raises(keys.UnnamableError):
        running.digest()
