import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 5, n),
            "z": rng.normal(size=n),
            "k": rng.integers(1, 6, n),
            "a": np.tile(["p", "q", "r"], 40),
            "b": np.tile(np.repeat(["u", "v"], 3), 20),
            "f": np.tile(np.repeat(["A", "B", "C", "D"], 6), 5),
            "g": np.repeat(np.arange(12), 10),
            "h": rng.integers(0, 4, n),
        }
    )
