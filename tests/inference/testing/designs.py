"""Unbalanced tables with empty cells and with nested factors, on which R's results were recorded."""

import itertools

import numpy as np
import pandas as pd


def gappy(empty=()):
    """Four crossed factors, without the cells that `empty` names, as in "a0 b1"."""
    rng = np.random.default_rng(0)
    levels = [[f"{name}{i}" for i in range(size)] for name, size in zip("abcd", (3, 3, 2, 2), strict=True)]
    cells = [c for c in itertools.product(*levels) if not any({*gap.split()} <= {*c} for gap in empty)]
    data = pd.DataFrame(np.repeat(cells, rng.integers(2, 5, len(cells)), axis=0), columns=list("abcd"))
    data["g"], data["x"] = rng.integers(7, size=len(data)), rng.normal(1, 1, len(data))
    effect = (data["a"] == "a1") * (data["c"] == "c1") + 0.5 * (data["b"] == "b0")
    return data.assign(y=1.5 * rng.normal(size=7)[data["g"]] + rng.normal(size=len(data)) + effect)


def layered():
    """`e` lies within `b`, and that within `a`, in unequal numbers. `rep` numbers `b` afresh in each `a`."""
    rng, n = np.random.default_rng(0), 200
    a, g, x = rng.integers(3, size=n), rng.integers(8, size=n), rng.uniform(1, 9, n)
    rep = rng.integers(a + 2)
    data = pd.DataFrame({"a": np.array(list("pqr"))[a], "c": rng.choice(["u", "v"], n), "g": g, "x": x})
    data["rep"] = [f"r{k}" for k in rep]
    data["b"] = data["a"] + data["rep"]
    data["e"] = data["b"] + [f"e{k}" for k in rng.integers(2 + (rep == 1))]
    log = 1 + 0.3 * rng.normal(size=8)[g] + 0.3 * rng.normal(size=n) + 0.2 * a + 0.1 * rep + 0.05 * x
    return data.assign(y=np.exp(log))
