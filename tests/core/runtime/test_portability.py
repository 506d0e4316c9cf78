"""Programs that must finish at any size, and that must lower for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest

import jglmm
from jglmm import core
from jglmm.core.conversion import to_problem
from jglmm.core.estimators import solve
from jglmm.core.likelihoods.maximum import Settings
from jglmm.core.runtime import targets
from jglmm.core.runtime.programs import run
from tests.core.designs import generate, to_params


@pytest.mark.timeout(240)
def test_grad_finishes_on_50_000_levels():
    """Batched LAPACK calls hang at this size. The levels are copies of 8, so the answer is known."""
    model, vector = generate("one factor")
    copies = 50_000 // 8
    X, codes = np.tile(model.X, (copies, 1)), (model.groups["a"] + 8 * np.arange(copies)[:, None]).ravel()
    y, weights, offset = (np.tile(values, copies) for values in (model.y, model.weights, model.offset))
    design = core.Design.from_arrays(y, X, codes, X, weights=weights, offset=offset)
    gradient = run(jax.grad(core.loglik), to_params(model, vector), design)
    assert np.concatenate(gradient) / copies == pytest.approx(oracles.gradient(model.at, vector), abs=1e-6)


def many(design, responses):
    return jax.vmap(lambda y: core.estimate(design.replace(y=y)))(responses)


@pytest.mark.timeout(240)
@pytest.mark.exhaustive
def test_a_vmap_of_2_000_fits_finishes():
    """The complement is large enough to be factored by LAPACK."""
    rng, rows = np.random.default_rng(0), 300
    groups = {"a": np.arange(rows) % 43, "b": np.arange(rows) % 47}
    ones = np.ones((rows, 1))
    model = oracles.Model(np.zeros(rows), ones, groups, {"a": [ones], "b": [ones]})
    responses = rng.normal(size=(2000, 90)) @ model.Z.T + rng.normal(size=(2000, rows))
    found = run(many, core.Design.from_arrays(model.y, ones, groups), responses)
    assert found.converged.all()
    assert found.params.theta.mean(0) == pytest.approx([1, 1], abs=0.02)
    last = np.concatenate([part[-1] for part in found.params])
    assert found.loglik[-1] == pytest.approx(model.replace(y=responses[-1]).at(last))


def fitted(design, nodes):
    return solve(to_problem(design), Settings(0.0, 1e-12, 200, None, nodes))


def influence(design, _):
    return jax.grad(lambda y: core.estimate(design.replace(y=y)).params.beta[0])(design.y)


def at_parameters(design, _):
    params = core.make_params(design, jnp.zeros(1))
    return core.simulate(jax.random.key(0), params, design), core.henderson(params, design)


INDEX = np.arange(1500)
FEW = np.random.default_rng(0).integers(400, size=1500)
GROUPS = {
    "none": {},
    "one factor": {"a": INDEX % 50},
    "nested": {"a": INDEX % 50, "b": INDEX % 5},
    "dense": {"a": INDEX % 50, "b": INDEX % 47},
    "few pairs": {"a": INDEX % 700, "b": FEW},
    "sparse": {"a": INDEX % 700, "b": FEW},
    "iterative": {"a": INDEX % 700, "b": FEW},
}


@pytest.mark.parametrize(
    ("program", "solver", "family", "nodes"),
    [
        (fitted, "nested", "gaussian", 1),
        (fitted, "few pairs", "gaussian", 1),
        (fitted, "sparse", "gaussian", 1),
        (fitted, "iterative", "gaussian", 1),
        (fitted, "none", "beta", 1),
        (fitted, "dense", "negbin", 1),
        (fitted, "one factor", "binomial", 5),
        (influence, "dense", "gaussian", 1),
        pytest.param(influence, "sparse", "poisson", 1, marks=pytest.mark.exhaustive),
        (at_parameters, "iterative", "poisson", 1),
    ],
)
def test_programs_lower_for_cuda(program, solver, family, nodes):
    kind = solver if solver in ("sparse", "iterative") else "direct"
    design = core.Design.from_arrays(
        np.ones(1500), np.ones((1500, 1)), GROUPS[solver], family=family, solver=kind
    )
    complement = design._structure.layout.complement
    assert kind == "direct" or complement.name == kind
    check_lowering(lambda design: program(design, nodes), design)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "family", "options"),
    [
        ("auto", "gaussian", {"dispersion": "~ t", "correlation": "ar1(t | a)"}),
        ("auto", "poisson", {"covariance": {"a": pd.DataFrame(np.eye(50) + 0.5)}}),
        ("em", "gaussian", {}),
        ("pql", "poisson", {}),
        ("mcem", "poisson", {}),
        ("mixture", "poisson", {}),
    ],
)
def test_the_other_methods_lower_for_cuda(method, family, options):
    design = jglmm.design("y ~ (1 | a)", {"y": FEW, "a": INDEX % 50, "t": INDEX // 50}, family, **options)
    if method == "mixture":
        check_lowering(lambda y: core.estimate_mixture(jax.random.key(0), design.replace(y=y), 2), design.y)
    else:
        check_lowering(lambda design: core.estimate(design, method=method), design)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "options"),
    [("negbin", {"zero_inflation": "~ t + (1 | a)"}), ("tweedie", {}), ("ordinal", {})],
)
def test_further_predictors_and_shapes_lower_for_cuda(family, options):
    design = jglmm.design("y ~ (1 | a)", {"y": FEW % 4, "a": INDEX % 50, "t": INDEX // 50}, family, **options)
    check_lowering(
        lambda design: core.simulate(jax.random.key(0), core.estimate(design).params, design), design
    )


def check_lowering(program, argument):
    leaves, tree = jax.tree.flatten(argument)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(program(tree.unflatten(leaves))))
    with jax.enable_x64(True), targets.using(targets.Target("gpu", 2**34)):
        text = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search(r"python_\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
