"""What a file's fields are called, and what they mean whatever later releases build in or prefer."""

import json
import re
import shutil
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jglmm
from jglmm.core.families import registry
from jglmm.specification.correlations import time_grid
from jglmm.storage import migrations, writing
from jglmm.storage.columns import write_column
from tests.storage import samples
from tests.storage.samples import OWN, SAVED
from tests.storage.test_storage import rewritten

PAGE = (Path(__file__).parents[2] / "docs" / "internals" / "file_format.md").read_text(encoding="utf-8")
NAMES = {"series": None, "related": None, "bivariate": OWN, "inflated": None, "rated": None, "mixture": OWN}
NAMES |= {"visits": None, "correlated": None, "patterned": None, "pooled": None, "noisy": None}
NAMES |= {"located": None}
QUICK = ("series", "related", "bivariate", "mixture")


def sample(name):
    return SAVED / f"{name}-{writing.VERSION}.jglmm"


def manifest(path):
    with zipfile.ZipFile(path) as members:
        return json.loads(members.read("fit.json"))


def documented():
    """For each line that begins with a key, the fields that it has in bold."""
    lines = re.findall(r"^- `([\w.]+)`: (.*)", PAGE, re.MULTILINE)
    return {key: set(re.findall(r"\*\*(\w+)\*\*", text)) for key, text in lines}


def records(name, value):
    """Each record's key and fields. Arrays, columns and what a formula's own names key are no records."""
    if isinstance(value, dict) and name not in ("states", "constants", "variables", "predictor_levels"):
        if "$array" not in value and "names" not in value:
            yield name, set(value)
            for key, inner in value.items():
                yield from records(key, inner)
    elif isinstance(value, list) and name != "variables":
        for inner in value:
            yield from records(name, inner)


def test_the_saved_fields_are_the_documented_ones(tmp_path):
    written = {}
    for name, family in NAMES.items():
        jglmm.load(sample(name), family=family).save(tmp_path / name)
        now = list(records("fit.json", manifest(tmp_path / name)))
        assert now == list(records("fit.json", manifest(sample(name)))), "Renew the samples."
        for key, fields in now:
            written.setdefault(key, set()).update(fields)
    assert written == documented()


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.exhaustive] * (n not in QUICK)) for n in NAMES],
)
def test_a_sample_gives_the_results_of_a_new_fit(name, tmp_path):
    new, data = getattr(samples, name)(), samples.table()
    new.save(tmp_path / name)
    for path, tolerance in ((sample(name), 1e-4), (tmp_path / name, 1e-13)):
        old = jglmm.load(path, family=NAMES[name])
        assert (type(old), old.family, old.converged) == (type(new), new.family, True)
        assert_allclose(old.loglik, new.loglik, tolerance)
        assert_allclose(old.predict(data), new.predict(data), atol=tolerance)


@pytest.mark.parametrize("name", ["student", "tweedie", "poisson", "gaussian"])
def test_a_users_family_may_have_any_name(name, tmp_path):
    family, data = jglmm.Family(samples.student, name=name), samples.table()
    fit = jglmm.fit("y ~ x", data, family)
    fit.save(tmp_path / "own")
    with pytest.raises(jglmm.InputError, match=f"your own family '{name}'"):
        jglmm.load(tmp_path / "own")
    again = jglmm.load(tmp_path / "own", family=family)
    by_hand = jax.scipy.stats.t.logpdf(data.y.to_numpy(), 5, again.fitted.to_numpy(), again.dispersion)
    assert again.family == name
    assert_allclose(np.sum(np.asarray(by_hand), dtype=float), fit.loglik, 1e-5)


@pytest.mark.parametrize("name", ["bivariate", "mixture"])
def test_a_built_in_name_does_not_capture_a_users_family(name):
    with pytest.raises(jglmm.InputError, match="your own family 'poisson'"):
        jglmm.load(sample(name))


def test_a_later_built_in_family_does_not_capture_an_old_file(monkeypatch):
    monkeypatch.setitem(registry.FAMILIES, "student", registry.FAMILIES["gaussian"])
    with pytest.raises(jglmm.InputError, match="your own family 'student'"):
        jglmm.load(SAVED / "student-1.jglmm")
    assert jglmm.load(SAVED / "student-1.jglmm", family=OWN).converged


@pytest.mark.parametrize("path", [SAVED / "series-2.jglmm", sample("series")], ids=lambda path: path.stem)
def test_another_rule_for_the_step_does_not_change_a_saved_correlation(path, monkeypatch):
    before = jglmm.load(path).correlation
    monkeypatch.setattr(time_grid, "parametrisation", lambda lags: ("continuous", 7.0))
    assert jglmm.load(path).correlation == before


@pytest.mark.parametrize(
    ("name", "expected"),
    [("weeks", [0.92857, 0.03264, 0.84546, 0.97353]), ("years", [0.99177, 0.00706, 0.97745, 0.99976])],
)
def test_an_old_correlation_stays_at_a_lag_of_1_however_weak(name, expected, tmp_path):
    """Visits that were timed in days. The values are those printed by the release that wrote the files."""
    old = jglmm.load(SAVED / f"{name}-2.jglmm")
    old.save(tmp_path / "again")
    for fit in (old, jglmm.load(tmp_path / "again")):
        found = [fit.correlation, fit.varcorr_se()["se"].iloc[-1], *fit.confint().loc["correlation"]]
        assert fit.correlation_lag == 1
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "times", "kind", "step"),
    [
        ("cs(g)", [0, 1, 2, 3, 4, 5], "cs", 1),
        ("ar1(t | g)", [3.5, 7, 0.5, 8, 1.5, 9], "ar1", 1),
        ("ar1(t | g)", [0, 1, 2, 5, 4, 11], "continuous", 3),
        ("ar1(t | g)", [0, 0, 1, 20, 31, 60], "continuous", 25),
        ("ar1(t)", [0, 1, 2, 5, 4, 11], "ar1", 1),
    ],
)
def test_the_parametrisation_of_an_old_correlation(text, times, kind, step):
    variables = [["t", write_column(pd.Series(times))], ["g", write_column(pd.Series([*"ababab"]))]]
    response = {"family": {"name": "gaussian", "own": None}, "data": {"variables": variables}}
    (found,) = migrations.MIGRATIONS[2]({"responses": [response | {"correlation": text}]})["responses"]
    assert found["correlation"] == {"text": text, "kind": kind, "step": step, "lag": 1}


@pytest.mark.parametrize("change", [{"kind": "ar2"}, {"kind": "rr", "rank": 4}])
def test_an_unknown_structure_is_damage(change, tmp_path):
    def damage(tree):
        tree["responses"][0]["data"]["terms"][0]["structure"].update(change)

    with pytest.raises(jglmm.InputError, match="damaged"):
        jglmm.load(rewritten(shutil.copy(sample("patterned"), tmp_path), damage))


@pytest.mark.parametrize("change", [{"kind": "ar2"}, {"step": 0}, {"lag": -1}, {"text": "cs(g)"}])
def test_an_unknown_parametrisation_is_damage(change, tmp_path):
    path = shutil.copy(sample("series"), tmp_path)
    with pytest.raises(jglmm.InputError, match="damaged"):
        jglmm.load(rewritten(path, lambda tree: tree["responses"][0]["correlation"].update(change)))
