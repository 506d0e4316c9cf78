"""Saved and pickled fits. The files of released versions in saved/ must never be renewed."""

import dataclasses
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jglmm
from jglmm.storage import migrations, writing
from tests.records import altered

SAVED = Path(__file__).parent / "saved"
SLEEP, CBPP = jglmm.datasets.load("sleepstudy"), jglmm.datasets.load("cbpp")


def awkward():
    """Dates as groups, a labelled index, dropped rows, weights, a transform and an aliased column."""
    data = SLEEP.assign(
        start=pd.Timestamp("2021-06-01", tz="Asia/Tokyo") + pd.to_timedelta(SLEEP.Subject.cat.codes, "D"),
        phase=pd.Categorical(np.where(SLEEP.Days < 3, "rest", "loss"), ["rest", "unused", "loss"], True),
        hours=(24 * SLEEP.Days).astype("Int32").mask(SLEEP.index == 4),
        w=(SLEEP.index % 7).astype("float32"),
    )
    return data.set_index(pd.MultiIndex.from_arrays([SLEEP.Subject, SLEEP.Days], names=["who", "when"]))


def fit_awkward():
    return jglmm.fit("Reaction ~ poly(Days, 2) + hours + phase + (Days | start)", awkward(), weights="w")


@pytest.fixture(scope="module")
def linear():
    return fit_awkward()


@pytest.fixture(scope="module")
def binomial():
    return jglmm.fit("cbind(incidence, size - incidence) ~ period + (1 | herd)", CBPP, "binomial")


@pytest.fixture
def path(linear, tmp_path):
    linear.save(tmp_path / "fit.jglmm")
    return tmp_path / "fit.jglmm"


def assert_same(found, expected):
    """Every field, to the bit and to the type."""
    assert type(found) is type(expected)
    if isinstance(expected, jglmm.Fit):
        assert_same(found.__reduce__()[1], expected.__reduce__()[1])
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected, exact=True)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True, check_names=False)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


def reloaded(fit, folder, **options):
    fit.save(folder / "again.jglmm")
    return jglmm.load(folder / "again.jglmm", **options)


def rewritten(path, edit=lambda tree: None, **replaced):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    edit(tree := json.loads(members["fit.json"]))
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (members | {"fit.json": json.dumps(tree)} | replaced).items():
            new.writestr(name, content)
    return path


def test_every_field_survives_saving_and_pickling(linear, binomial, tmp_path):
    labelled = CBPP.assign(ill=np.where(CBPP.incidence > 0, "yes", "no"), herd=CBPP.herd.astype(int))
    fits = [linear, binomial, jglmm.fit("Reaction ~ Days", SLEEP)]
    fits.append(jglmm.fit("strength ~ (1 | batch/cask)", jglmm.datasets.load("Pastes")))
    with pytest.warns(jglmm.ConvergenceWarning):
        fits.append(jglmm.fit("Reaction ~ 0 + (Days | Subject)", SLEEP, reml=False, max_iter=1, seed=3))
    fits.append(jglmm.fit("ill ~ 1 + (1 | herd)", labelled, "binomial", weights="size"))
    for fit in fits:
        assert_same(reloaded(fit, tmp_path), fit)
        assert_same(pickle.loads(pickle.dumps(fit)), fit)


def test_numbers_that_json_lacks(linear, tmp_path):
    failed = altered(linear, messages=("It failed.",), loglik=-np.inf, decrement=np.nan, converged=False)
    assert_same(reloaded(failed, tmp_path), failed)


def test_another_process_gets_the_same_results(linear, path):
    uses = (
        "[str(fit.summary()), fit.predict({'Days': [1.5], 'hours': [36], 'phase': ['loss']}, False),"
        " fit.ranef['start'], fit.anova(), fit.emmeans('phase'), fit.residuals('quantile'), fit.design.X]"
    )
    script = (
        "import pickle, sys, jglmm; fit = jglmm.load(sys.argv[1]);"
        f"sys.stdout.buffer.write(pickle.dumps({uses}))"
    )
    output = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True).stdout
    for found, expected in zip(pickle.loads(output), eval(uses, {"fit": linear}), strict=True):
        if isinstance(expected, pd.DataFrame):
            pd.testing.assert_frame_equal(found, expected)
        else:
            assert_same(found, expected)


def test_a_loaded_fit_simulates_and_predicts(linear, path):
    loaded = jglmm.load(path)
    assert_same(loaded.simulate(2, seed=1), linear.simulate(2, seed=1))
    assert_same(loaded.predict(awkward()), linear.predict(awkward()))


def test_a_pickle_holds_no_cache():
    fit = fit_awkward()
    fresh = len(pickle.dumps(fit))
    _ = fit.design, fit.summary(), fit._record.model.frame.variables
    copy = pickle.loads(pickle.dumps(fit))
    assert not {"eta", "design", "variables"} & {
        *vars(copy._record),
        *vars(copy._record.model),
        *vars(copy._record.model.frame),
    }
    assert len(pickle.dumps(fit)) < 1.02 * fresh


def test_the_file_is_json_and_arrays_and_the_same_each_time(linear, path):
    before = path.read_bytes()
    jglmm.load(path).save(str(path))
    assert path.read_bytes() == before
    with zipfile.ZipFile(path) as members:
        assert json.loads(members.read("fit.json"))["version"] == writing.VERSION
        assert {Path(name).suffix for name in members.namelist()} == {".json", ".npy"}


def test_files_of_version_1():
    # lme4 1.1-31 for the first, glmmTMB 1.1.5 for the second.
    sleep = jglmm.load(SAVED / "sleepstudy-1.jglmm")
    assert_allclose([*sleep.coef, sleep.loglik], [251.4051048, 10.46728596, -871.8141360])
    assert_allclose(sleep.predict({"Days": [0, 12], "Subject": [308, 372]}), [253.6636558, 404.7353934], 1e-5)
    cbpp = jglmm.load(SAVED / "cbpp-1.jglmm")
    found = cbpp.predict({"period": [4]}, False, interval="confidence")
    assert_allclose(found[["estimate", "se"]], [[0.04839073, 0.01980441]], rtol=1e-4)
    assert "Family: binomial (logit link)" in cbpp.summary()


def test_a_file_of_version_1_with_awkward_data(linear):
    old = jglmm.load(SAVED / "awkward-1.jglmm")
    pd.testing.assert_series_equal(old.fitted, linear.fitted)
    assert_allclose(old.predict(awkward()), linear.predict(awkward()), rtol=1e-5)
    assert old.ranef["start"].index.tolist() == awkward().start.unique().tolist()
    notes = old.diagnostics
    assert (notes["aliased"], notes["missing_rows"], notes["zero_weight_rows"]) == (["hours"], 1, 26)


def test_a_file_of_version_1_with_a_users_family():
    def student(y, mean, scale):
        return jax.scipy.stats.t.logpdf(y, 5, mean, scale)

    old = jglmm.load(SAVED / "student-1.jglmm", family=jglmm.Family(student, name="student"))
    assert_allclose([*old.coef, *np.exp(old.dispersion_coef)], [1527.95916653, 44.04509095])
    with pytest.raises(jglmm.InputError, match="log-density differs"):
        jglmm.load(SAVED / "student-1.jglmm", family=jglmm.Family(lambda y, m, s: student(y, m, 2 * s)))


def test_files_of_version_2():
    series, animal, both = (
        jglmm.load(SAVED / f"{name}-2.jglmm") for name in ("series", "animal", "bivariate")
    )
    assert_allclose(
        [series.correlation, *series.dispersion_coef], [0.29388083, 0.045382995, 0.50921898], rtol=1e-6
    )
    assert_allclose(series.predict({"x": [1], "g": [3]}), [3.4188124], rtol=1e-6)
    assert_allclose(animal.predict({"x": [0], "animal": ["a02"]}), [-0.45356102], rtol=1e-6)
    assert_allclose(animal.icc(), 0.68202039, rtol=1e-6)
    assert_allclose(both.sigma[["a", "b"]], [0.61668921, 1.8482554], rtol=1e-6)
    assert_allclose(both.predict({"x": [1], "g": [0], "arm": ["q"]}), [2.9576764, 6.932467], rtol=1e-6)


def test_every_version_has_a_file_and_a_way_forward(linear, path, monkeypatch):
    assert {file.stem.split("-")[1] for file in SAVED.iterdir()} == set(
        map(str, range(1, writing.VERSION + 1))
    )
    monkeypatch.setitem(
        migrations.MIGRATIONS, writing.VERSION, lambda tree: tree | {"messages": ["migrated"]}
    )
    monkeypatch.setattr(writing, "VERSION", writing.VERSION + 1)
    assert jglmm.load(path).diagnostics["messages"] == ["migrated"]


def test_a_users_functions_are_passed_again(tmp_path):
    env = {"bend": lambda x, power: x**power, "k": 1.5}
    fit = jglmm.fit("Reaction ~ bend(Days, k) + (Days | Subject)", SLEEP, env=env)
    bare = reloaded(fit, tmp_path)
    assert str(bare.summary()) == str(fit.summary())
    with pytest.raises(jglmm.InputError, match=r"'bend'\. Pass env="):
        bare.predict(SLEEP)
    assert_same(reloaded(bare, tmp_path, env={"bend": env["bend"]}).predict(SLEEP), fit.predict(SLEEP))
    with pytest.raises(jglmm.InputError, match="same functions"):
        reloaded(fit, tmp_path, env={"bend": np.multiply})


def test_a_users_family_is_passed_again(linear, tmp_path):
    def family(power):
        return jglmm.Family(lambda y, mean, v: -0.5 * (y - mean) ** power / v - jax.numpy.log(v) / 2)

    own = family(2)
    model = dataclasses.replace(linear._record.model, distribution=own)
    fit = altered(linear, model=model, method=linear._record.method._replace(name="laplace", reml=False))
    assert_same(reloaded(fit, tmp_path, family=own), fit)
    for given, message in ((None, "family=..."), ("gaussian", "family=..."), (family(4), "differs")):
        with pytest.raises(jglmm.InputError, match=message):
            reloaded(fit, tmp_path, family=given)
    with pytest.raises(jglmm.InputError, match="built-in family gaussian"):
        reloaded(linear, tmp_path, family=own)


def test_a_changed_or_missing_byte_never_gives_another_fit(linear, path):
    content, refused = path.read_bytes(), 0
    for place in range(2, len(content), 53):
        path.write_bytes(content[:place])
        with pytest.raises(jglmm.InputError, match="damaged"):
            jglmm.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            loaded = jglmm.load(path)
        except jglmm.InputError:
            refused += 1
        else:
            assert_same(loaded, linear)
    assert refused > 100


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda tree: tree.update(version=99, data={"$array": "new"}), "version 99.*Upgrade jglmm"),
        (lambda tree: tree.update(version=0), "damaged"),
        (lambda tree: tree.update(format="other"), "not a saved fit"),
        (lambda tree: tree.pop("estimates"), "damaged"),
        (lambda tree: tree["estimates"].update(coef=tree["responses"][0]["data"]["y"]), "damaged.*shape"),
        (lambda tree: tree["responses"][0]["data"]["groups"].clear(), "damaged"),
        (lambda tree: tree["responses"][0]["family"].update(name="cauchy"), "damaged"),
        (lambda tree: tree["responses"][0]["coding"].update(formula="y ~ ("), "damaged"),
        (lambda tree: tree["responses"][0]["data"].update(success=[["unknown", 1]]), "damaged"),
    ],
)
def test_an_edited_file(path, edit, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.load(rewritten(path, edit))


def test_an_array_of_objects_is_not_unpickled(path):
    np.save(content := io.BytesIO(), np.array([{}]), allow_pickle=True)
    with pytest.raises(jglmm.InputError, match=r"damaged.*allow_pickle"):
        jglmm.load(rewritten(path, **{"arrays/0.npy": content.getvalue()}))


def test_foreign_files(linear, tmp_path):
    np.savez(arrays := io.BytesIO(), x=np.ones(3))
    for content in (b"", b"a,b\n1,2\n", pickle.dumps(linear), arrays.getvalue()):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(jglmm.InputError, match="not a saved fit"):
            jglmm.load(tmp_path / "other")
    with pytest.raises(FileNotFoundError):
        jglmm.load(tmp_path / "absent")


@pytest.mark.parametrize(("module", "name"), [(np, "save"), (os, "fsync")])
@pytest.mark.parametrize("error", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file(binomial, path, monkeypatch, module, name, error):
    def fail(*_, **__):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(module, name, fail)
    with pytest.raises(type(error)):
        binomial.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_are_kept(binomial, path):
    path.chmod(0o600)
    (link := path.with_name("latest")).symlink_to(path)
    binomial.save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, jglmm.load(path).family) == (
        True,
        0o600,
        "binomial",
    )


def test_bad_paths(linear, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"fit\.jglmm"):
        linear.save(tmp_path / "absent" / "fit.jglmm")
    with pytest.raises(jglmm.InputError, match="folder"):
        linear.save(tmp_path)
    with pytest.raises(jglmm.InputError, match="name of a file"):
        linear.save(io.BytesIO())
