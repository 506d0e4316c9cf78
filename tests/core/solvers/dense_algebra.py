"""Henderson's system in dense NumPy, and the comparison of any exact solver with it."""

import jax
import numpy as np
import oracles
import pytest
from scipy.linalg import block_diag

from jglmm.core import solvers
from jglmm.core.runtime.programs import run

ROOTS = ["full", "zero", "rank one", "first variance zero", "tiny", "large"]


def by_solver(layout, Z, weights, root, values, mean, probe):
    def solved(weights, root):
        gram, covariance = solvers.assemble(layout, Z, weights), root @ root.T
        factor, load = (
            solvers.factorise(layout, gram, covariance),
            solvers.project(layout, Z, values, weights),
        )
        effects, duals = solvers.solve(layout, factor, load)
        log_determinant = solvers.log_determinant(layout, gram, covariance)
        return log_determinant + (probe * effects).sum(), (
            gram,
            factor,
            load,
            effects,
            duals,
            log_determinant,
        )

    gradient, parts = jax.grad(solved, (0, 1), has_aux=True)(weights, root)
    gram, factor, load, effects, duals, log_determinant = parts
    inverse = solvers.invert(layout, factor)
    shifted_effects, shifted_duals = solvers.solve(layout, factor, load, mean)
    return gradient, {
        "log_determinant": log_determinant,
        "diagonal": solvers.diagonal(layout, gram),
        "effects": effects,
        "duals": duals,
        "shifted_effects": shifted_effects,
        "shifted_duals": shifted_duals,
        "expanded": solvers.expand(layout, Z, effects),
        "leverage": solvers.leverage(layout, Z, inverse.selected),
        "precision": inverse.precision,
        "variances": inverse.variances,
    }


def by_oracle(shapes, Z, weights, roots, values, mean, related=None):
    """Complex arguments are allowed, which gives exact derivatives."""
    related = related or [np.eye(shape.levels) for shape in shapes]
    G = block_diag(*(np.kron(r @ r.T, among) for r, among in zip(roots, related, strict=True)))
    among = block_diag(*(np.kron(np.eye(s.width), own) for s, own in zip(shapes, related, strict=True)))
    A, load = (Z.T * weights) @ Z, (values * weights) @ Z
    system = np.eye(len(G)) + G @ A
    inverse = np.linalg.inv(system)
    C, (sign, size) = inverse @ G, np.linalg.slogdet(system)
    effects, shifted = load @ C, load @ C + mean @ inverse.T

    def own_blocks(matrix):
        ends = np.cumsum([shape.size for shape in shapes])
        parts = [
            matrix[e - s.size : e, e - s.size : e].reshape(*s, *s) for s, e in zip(shapes, ends, strict=True)
        ]
        return [np.einsum("iljl->ijl", part) for part in parts]

    return {
        "log_determinant": size + np.log(sign),
        "diagonal": np.diag(A),
        "effects": effects,
        "duals": load - effects @ A,
        "shifted_effects": shifted,
        "shifted_duals": load - shifted @ A,
        "expanded": effects @ Z.T,
        "leverage": ((Z @ C) * Z).sum(1),
        "precision": block_diag(*(block.sum(-1) for block in own_blocks(A @ inverse @ among))),
        "variances": own_blocks(C),
    }


def make_root(kind, width, rng):
    root = rng.normal(size=(width, width))
    if kind == "first variance zero":
        root[0] = 0
    if kind == "rank one":
        root[:, 1:] = 0
    return root * {"zero": 0.0, "tiny": 1e-7, "large": 10.0}.get(kind, 1.0)


def check_plan(plan, groupings, kinds, dropped, rng):
    """With random columns and weights, of which a share is `dropped`, and a kind of root for each factor."""
    rows = len(groupings[0].codes)
    related = [np.eye(shape.levels) for shape in plan.layout.shapes]
    for among, grouping in zip(related, (groupings[index] for index in plan.factors), strict=True):
        if grouping.known is not None:
            among[: grouping.levels, : grouping.levels] = grouping.known.matrix
    layout, working = plan.layout, np.arange(len(plan.real))
    source = np.where(working < rows, working, 0) if plan.source is None else plan.source
    assert sorted(source[plan.real > 0]) == list(range(rows))

    columns = [rng.normal(size=(rows, shape.width))[source] for shape in layout.shapes]
    parts = zip(plan.factors, layout.shapes, columns, strict=True)
    dense = np.hstack([oracles.dense_z(groupings[f].codes[source], s.levels, c) for f, s, c in parts])
    weights = (rng.gamma(2, 25 / rows, rows) * (rng.random(rows) >= dropped))[source] * plan.real
    roots = [make_root(kind, shape.width, rng) for kind, shape in zip(kinds, layout.shapes, strict=False)]
    values, (mean, probe) = rng.normal(size=(2, len(source))), rng.normal(size=(2, 2, layout.size))

    gradient, got = run(
        by_solver, layout, np.hstack(columns).T, weights, block_diag(*roots), values, mean, probe
    )
    for key, want in by_oracle(layout.shapes, dense, weights, roots, values, mean, related).items():
        for own, expected in zip(jax.tree.leaves(got[key]), jax.tree.leaves(want), strict=True):
            np.testing.assert_allclose(
                own, expected, rtol=0, atol=1e-8 * (1 + abs(expected).max()), err_msg=key
            )

    def slope(weights, roots):
        moved = by_oracle(layout.shapes, dense, weights, roots, values, mean, related)
        return pytest.approx(
            (moved["log_determinant"] + (probe * moved["effects"]).sum()).imag * 1e20, 1e-6, 1e-6
        )

    change, turns = rng.normal(size=len(weights)) * plan.real, [rng.normal(size=root.shape) for root in roots]
    assert gradient[0] @ change == slope(weights + 1e-20j * change, roots)
    turned = [root + 1e-20j * turn for root, turn in zip(roots, turns, strict=True)]
    assert np.vdot(gradient[1], block_diag(*turns)) == slope(weights, turned)
