"""What derivatives add to the program of an estimate. Compile time follows its size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jglmm
from jglmm import core

MODELS = {
    "sleepstudy": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
    "cbpp": ("cbind(incidence, size - incidence) ~ period + (1 | herd)", "binomial"),
}


@functools.cache
def size(table, transform, parameters=True):
    """The operations and the loops in the lowered program."""
    formula, family = MODELS[table]
    design = jglmm.design(formula, jglmm.datasets.load(table), family)

    def loss(data):
        found = core.estimate(design.replace(**data))
        return found.loglik + jnp.concatenate(found.params).sum() if parameters else found.loglik

    data = {name: np.asarray(getattr(design, name)) for name in ("y", "weights", "X")}
    with jax.enable_x64(True):
        text = jax.jit(transform(loss) if transform else loss).lower(data).as_text()
    return text.count("stablehlo."), text.count("stablehlo.while")


@pytest.mark.parametrize("table", ["sleepstudy", pytest.param("cbpp", marks=pytest.mark.exhaustive)])
def test_a_gradient_adds_only_the_loops_that_invert_the_hessian(table):
    (plain, loops), (operations, with_gradient) = size(table, None), size(table, jax.grad)
    assert with_gradient <= loops + 2
    assert operations < 2.2 * plain


@pytest.mark.exhaustive
def test_the_gradient_of_the_maximum_needs_no_hessian():
    assert size("sleepstudy", jax.grad, parameters=False)[1] <= size("sleepstudy", None)[1]
