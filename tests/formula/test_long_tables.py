"""Long tables take shortcuts, which must not show in the results."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

import jglmm
from jglmm.errors import DataWarning, InputError
from jglmm.formula.coding.frame import build_frame

ROWS = 40_001


def table() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    g, x = rng.integers(400, size=ROWS), rng.normal(size=ROWS)
    effects = rng.normal(size=(3, 400))
    y = effects[0, g] + x * effects[1, g] + effects[2, g // 10] + rng.normal(size=ROWS)
    return {"y": y, "x": x, "g": g, "h": g // 10, "w": rng.uniform(0.5, 2, ROWS)}


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    "kind", ["shared", "own", "string[python]", "string", "String", "Categorical", "Enum"]
)
def test_text_identifiers_are_coded_as_numpy_codes_them(kind, ordered, gap):
    data = table()
    ids = np.sort(data["g"]) if ordered else data["g"]
    spelt = [f"é{i}" for i in range(400)]
    labels = [f"é{i}" if kind == "own" else spelt[i] for i in ids]
    levels, codes = np.unique(labels[gap:], return_inverse=True)
    labels[0] = None if gap else labels[0]
    if kind[0].isupper():
        pl = pytest.importorskip("polars")
        data["g"] = pl.Series(labels, dtype=pl.Enum(levels.tolist()) if kind == "Enum" else getattr(pl, kind))
    else:
        data["g"] = pd.Series(labels, dtype=kind if "string" in kind else object)
    found = build_frame("y ~ x + (1 | g)", data, support="real").groups["g"]
    assert found.levels.tolist() == levels.tolist()
    assert_array_equal(found.codes, codes)


@pytest.mark.parametrize("twin", ["S1", "s1 ", "s1.0"])
def test_lookalikes_among_plain_identifiers_are_found(twin):
    data = table()
    data["g"] = [twin, *(f"s{i}" for i in data["g"][1:])]
    with pytest.warns(DataWarning, match="differ only"):
        build_frame("y ~ x + (1 | g)", data, support="real")


@pytest.mark.parametrize("wrap", [dict, lambda data: pd.DataFrame(data, copy=False)])
def test_a_frame_shares_nothing_with_its_table(wrap):
    data = table()
    frame = build_frame("y ~ w + x + (x | g)", wrap(data), support="real")
    for values in data.values():
        values[:] = 0
    expected = pd.DataFrame(table())
    pd.testing.assert_frame_equal(frame.variables, expected[list(frame.variables)])
    assert_array_equal(frame.X[:, 1:], expected[["w", "x"]])
    white = frame.whitened_columns()
    assert_allclose(white @ white.T / ROWS, np.eye(3), atol=1e-12)


def test_errors_reach_the_caller():
    data = table()
    with pytest.raises(InputError, match="overflows"):
        build_frame("y ~ x:w", data | {"x": 1e200 * data["x"], "w": 1e200 * data["w"]}, support="real")
    data["x"][7] = np.inf
    with pytest.raises(InputError, match="inf in row 7"):
        build_frame("y ~ x", data, support="real")


@pytest.mark.parametrize("shift", [1.0, 1e4])
def test_a_long_fit_agrees_with_the_mixed_model_equations(shift):
    data = table()
    x, w, y = data["x"], data["w"], data["y"]
    fit = jglmm.fit("y ~ u + (x | g) + (1 | h)", data | {"u": x + shift}, weights="w", reml=False)
    g, h = (sparse.csr_array((np.ones(ROWS), (np.arange(ROWS), data[name]))) for name in "gh")
    C = sparse.hstack([np.c_[np.ones(ROWS), x], g, g * x[:, None], h]).tocsr()
    G = block_diag(np.kron(fit.varcorr["g"], np.eye(400)), np.kron(fit.varcorr["h"], np.eye(40)))
    precision = w / fit.dispersion
    system = (C.T @ (C * precision[:, None])).toarray() + block_diag(np.zeros((2, 2)), np.linalg.inv(G))
    found = np.linalg.solve(system, C.T @ (precision * y))
    logs = np.linalg.slogdet(G @ system[2:, 2:])[1] + np.log(2 * np.pi / precision).sum()
    assert fit.converged
    assert_allclose(fit.loglik, -0.5 * (logs + (precision * y) @ (y - C @ found)), rtol=0, atol=1e-4)
    assert_allclose(fit.coef, [found[0] - shift * found[1], found[1]], rtol=1e-5)
    assert_allclose(fit.se["u"], np.sqrt(np.linalg.inv(system)[1, 1]), rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), C @ found, atol=1e-4)
