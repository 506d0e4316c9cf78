"""A table a replicate, against single fits of the same tables."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import jglmm
from benchmarks.hard_fits.problems import problem
from jglmm import ConvergenceWarning, DataWarning, InputError
from jglmm.core.runtime import programs
from jglmm.models.batches.tables import fitting
from jglmm.models.batches.tables.coding import as_tables
from jglmm.models.batches.tables.source import fingerprint
from jglmm.specification.building import build_model

FORMULA = "y ~ time + arm + (1 | id)"


def trial(seed, subjects=24, arms="abc"):
    """Subjects within sites, seen by any rater, until they drop out."""
    rng = np.random.default_rng(seed)
    subjects += rng.integers(6)
    who, time = np.divmod(np.arange(5 * subjects), 5)
    site, rater = rng.integers(7, size=subjects)[who], rng.integers(8, size=len(who))
    eta = 0.2 * time + rng.normal(size=subjects)[who] + rng.normal(size=7)[site] + rng.normal(size=8)[rater]
    table = pd.DataFrame(
        {
            "id": 1000 * seed + who,
            "site": site,
            "rater": rater,
            "time": time,
            "arm": np.array(list(arms))[who % len(arms)],
            "x": rng.normal(size=len(who)),
            "w": rng.uniform(0.5, 2, len(who)),
            "y": eta + rng.normal(size=len(who)),
            "count": rng.poisson(np.exp(eta / 2)),
            "hits": rng.binomial(6, 1 / (1 + np.exp(-eta))),
        }
    )
    return table.assign(day=time + table.w / 3)[time <= rng.geometric(0.15, subjects)[who]]


TRIALS = [trial(seed) for seed in range(4)]


def check(fits, label, fit, lost=()):
    """A replicate equals a single fit, except in the coefficients that it must not report."""
    at, names = fits.coef.index.get_loc(label), fits.coef.columns
    for ours, theirs in ((fits.coef, fit.coef), (fits.se, fit.se)):
        expected = theirs.drop(list(lost)).reindex(names)
        np.testing.assert_allclose(ours.iloc[at], expected, rtol=1e-4, atol=1e-5)
    assert (fits.loglik.iloc[at], fits.nobs.iloc[at]) == (pytest.approx(fit.loglik, abs=1e-6), fit.nobs)
    for factor, matrix in fit.varcorr.items():
        np.testing.assert_allclose(fits.varcorr[factor][at], matrix, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(fits.correlation.iloc[at], fit.correlation, atol=1e-4)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


KINSHIP = pd.DataFrame(0.7 * np.eye(9) + 0.3 * np.eye(9)[::-1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ time + (1 | id) + (1 | rater)", {"weights": "w", "offset": "x"}),
        slow("y ~ time + (1 | site / id) + (1 | rater)", {}),
        slow("y ~ time * arm + (time | id)", {"start": {"coef": {"time": 0.2}}}),
        slow("y ~ time + (1 | id) + (1 | rater)", {"solver": "sparse"}),
        slow("y ~ time + (1 | id) + (1 | rater)", {"covariance": {"rater": KINSHIP}}),
        slow("y ~ time + arm", {}),
        slow("y ~ time + (1 | site)", {"correlation": "ar1(time | id)", "dispersion": "~ arm"}),
        slow("y ~ time", {"correlation": "ar1(day | id)"}),
        slow("y ~ time", {"correlation": "cs(site)"}),
        slow("count ~ time + offset(log(w)) + (1 | id) + (1 | rater)", {"family": "poisson"}),
        slow("cbind(hits, 6 - hits) ~ time + (1 | id)", {"family": "binomial", "method": "agq"}),
        slow("count ~ time + (1 | id)", {"family": "poisson", "method": "pql"}),
    ],
)
def test_each_replicate_is_the_fit_of_its_table(formula, options):
    tables = [*TRIALS[:3], TRIALS[3].assign(time=TRIALS[3].time.mask(TRIALS[3].x > 1))]
    fits = jglmm.fit_many(formula, tables, **options)
    for at, table in enumerate(tables):
        fit = jglmm.fit(formula, table, **options)
        if options.get("method") == "pql":
            np.testing.assert_allclose(fits.coef.iloc[at], fit.coef, rtol=1e-4)
        else:
            check(fits, at, fit)


@pytest.mark.exhaustive
def test_a_transform_is_each_table_s_own_and_says_so():
    formula = "y ~ poly(x, 2) + scale(time) + poly(w, 2, raw=True) + (1 | id)"
    with pytest.warns(DataWarning, match=r"knots for 'poly\(x, 2\)', 'scale\(time\)', as in"):
        fits = jglmm.fit_many(formula, TRIALS)
    check(fits, 2, jglmm.fit(formula, TRIALS[2]))
    assert jglmm.fit_many(formula, [TRIALS[0], TRIALS[0][::-1]]).converged.all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(("number", "best"), [(1302, -130.524), (1812, -163.106)])
def test_a_lesser_maximum_is_left_as_by_a_single_fit(number, best):
    task = problem(number)
    tables = [task.data, task.data[::-1]]
    fits = jglmm.fit_many(task.formula, tables, family=task.kind[0], link=task.kind[1], reml=task.reml)
    np.testing.assert_allclose(fits.loglik, best, atol=1e-3)


def test_tables_of_any_kind_under_labels():
    polars = pytest.importorskip("polars")
    plain = [table.to_dict("list") for table in TRIALS]
    tables = {"p": TRIALS[0], "q": plain[1], "r": polars.DataFrame(plain[2]), ("s", 1): plain[3]}
    fits = jglmm.fit_many(FORMULA, tables)
    assert fits.coef.index.tolist() == list(tables)
    assert fits["r"].ranef["id"].index.tolist() == sorted(set(plain[2]["id"]))
    for label, table in zip(tables, TRIALS, strict=True):
        check(fits, label, jglmm.fit(FORMULA, table))


def test_a_dict_of_frames_with_one_column_is_one_table():
    assert as_tables({name: TRIALS[0][[name]] for name in TRIALS[0]}) is None


def test_a_coefficient_never_changes_its_meaning():
    tables = [*TRIALS, trial(4, arms="ab"), trial(5, arms="bc"), trial(6, arms="abd"), trial(7, arms="Abc")]
    tables.append(TRIALS[0].assign(time=1.0 * (TRIALS[0].arm == "b")))
    with pytest.warns(ConvergenceWarning, match=r"1 of 9 replicates failed.*do not compare.*\(7\)"):
        fits = jglmm.fit_many(FORMULA, tables)
    assert fits.coef.columns.tolist() == ["Intercept", "time", "arm[T.b]", "arm[T.c]", "arm[T.d]"]
    assert fits.status[7] == "other columns"
    assert fits.coef.loc[7].isna().all()
    for at, lost in {0: [], 4: [], 5: ["Intercept", "arm[T.c]"], 6: [], 8: ["time"]}.items():
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            check(fits, at, jglmm.fit(FORMULA, tables[at]), lost)


@pytest.mark.exhaustive
def test_a_stray_level_leaves_no_gap_in_the_others():
    with pytest.warns(ConvergenceWarning, match="1 of 61"):
        fits = jglmm.fit_many(FORMULA, [trial(4, arms="abcz"), *TRIALS * 15])
    assert fits.status[0] == "other columns"
    assert fits.criterion("aic")[1:].notna().all()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        slow(FORMULA, {}),
        slow("y ~ time + arm + (1 | id) + (time | rater)", {}),
        slow("y ~ time + arm", {"correlation": "cs(site)"}),
        slow("y ~ time + arm", {"correlation": "ar1(day | id)", "dispersion": "~ arm"}),
    ],
)
def test_tests_are_those_of_single_fits(formula, options):
    tables = [*TRIALS[:3], trial(4, arms="ac")]
    fits = jglmm.fit_many(formula, tables, **options)
    found = fits.coef_table(), fits.anova(type=2)
    for at, table in enumerate(tables):
        fit = jglmm.fit(formula, table, **options)
        for ours, expected in zip(found, (fit.coef_table(), fit.anova(type=2)), strict=True):
            pd.testing.assert_frame_equal(ours.loc[at].dropna(), expected, rtol=2e-3, check_names=False)


@pytest.mark.exhaustive
def test_no_test_is_given_of_a_coefficient_with_another_meaning():
    tables = [*TRIALS[:3], trial(5, arms="bc")]
    fits, fit = jglmm.fit_many(FORMULA, tables), jglmm.fit(FORMULA, tables[3])
    assert fits.coef_table().loc[3]["p_value"].dropna().index.tolist() == ["time"]
    found = fits.test({"arm[T.c]": 1, "arm[T.b]": -1}).loc[3, "p_value"].item()
    assert found == pytest.approx(fit.coef_table().loc["arm[T.c]", "p_value"], rel=1e-3)


@pytest.mark.exhaustive
def test_a_table_that_has_changed_since_is_not_tested():
    tables = [table.copy() for table in TRIALS]
    fits = jglmm.fit_many(FORMULA, tables)
    tables[2]["y"] = tables[2]["y"].to_numpy()[::-1]
    with pytest.raises(InputError, match="position 2 has changed"):
        fits.coef_table()


@pytest.mark.exhaustive
def test_contrasts_with_a_mean_of_fewer_levels_are_not_reported():
    formula, short = "y ~ time + C(arm, Sum) + (1 | id)", trial(4, arms="ab")
    fits, fit = jglmm.fit_many(formula, [*TRIALS, short]), jglmm.fit(formula, short)
    check(fits, 4, fit, fit.coef.index.drop("time"))


@pytest.mark.exhaustive
def test_a_level_that_the_dispersion_or_a_random_slope_lacks():
    tables = [*TRIALS[:2], trial(4, arms="ab"), trial(5, arms="bc")]
    with pytest.warns(ConvergenceWarning, match="1 of 4"):
        fits = jglmm.fit_many(FORMULA, tables, dispersion="~ arm")
    check(fits, 2, fit := jglmm.fit(FORMULA, tables[2], dispersion="~ arm"))
    np.testing.assert_allclose(fits.dispersion_coef.loc[2], [*fit.dispersion_coef, np.nan], atol=1e-4)
    with pytest.warns(ConvergenceWarning, match="2 of 4"):
        fits = jglmm.fit_many("y ~ time + (arm | rater)", tables)
    assert fits.status.tolist() == ["converged"] * 2 + ["other columns"] * 2


@pytest.mark.exhaustive
def test_separation_is_judged_on_a_table_s_own_rows():
    tables = [*TRIALS[:2], TRIALS[2].assign(count=TRIALS[2]["count"] * (TRIALS[2].arm != "c"))]
    with pytest.warns(ConvergenceWarning, match="separation"):
        fits = jglmm.fit_many("count ~ arm + (1 | id)", tables, family="poisson")
    assert fits.status.tolist() == ["converged", "converged", "separated"]


SPOILT = {
    "no column": lambda table: table.drop(columns="time"),
    "no rows": lambda table: table[:0],
    "no values": lambda table: table.assign(y=np.nan),
    "infinite": lambda table: table.assign(y=table.y.where(table.time > 0, np.inf)),
    "constant": lambda table: table.assign(y=1.0),
    "one group": lambda table: table.assign(id=1),
    "a group a row": lambda table: table.assign(id=np.arange(len(table))),
    "one arm": lambda table: table.assign(arm="a"),
    "no table": lambda table: None,
}


@pytest.fixture(scope="module")
def sound():
    return jglmm.fit_many(FORMULA, TRIALS).coef


@pytest.mark.parametrize("fault", [*list(SPOILT)[3:5], *map(slow, [*list(SPOILT)[:3], *list(SPOILT)[5:]])])
def test_a_bad_table_spoils_no_other(fault, sound):
    bad = SPOILT[fault](TRIALS[0])
    with pytest.raises(InputError) as refusal:
        jglmm.fit_many(FORMULA, [bad, bad])
    with pytest.warns(ConvergenceWarning, match="2 of 6") as caught:
        fits = jglmm.fit_many(FORMULA, [bad, *TRIALS[:2], bad, *TRIALS[2:]])
    assert str(refusal.value) in str(caught[0].message)
    assert fits.status[[0, 3]].tolist() == ["refused"] * 2
    assert fits.coef.loc[[0, 3]].isna().all(axis=None)
    np.testing.assert_allclose(fits.coef.drop([0, 3]), sound, atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("y ~ tim + (1 | id)", TRIALS), {}, "Did you mean 'time'"),
        ((FORMULA, []), {}, "at least one table"),
        ((FORMULA, TRIALS, "poisson"), {}, "family='poisson'"),
        ((FORMULA, TRIALS, np.ones((4, 9))), {}, "Leave out responses"),
        ((FORMULA, TRIALS), {"weights": np.ones(9)}, "name of a column"),
        ((FORMULA, TRIALS), {"nodes": 5}, "nodes"),
        ((FORMULA, TRIALS), {"start": {"coef": {"age": 1}}}, "age"),
        (([FORMULA, "x ~ time"], TRIALS), {}, "one formula"),
    ],
)
def test_a_mistake_common_to_all_is_an_error(arguments, options, message):
    with pytest.raises(InputError, match=message):
        jglmm.fit_many(*arguments, **options)


def test_a_doubt_about_tables_is_given_once_and_names_them():
    tables = [table.assign(id=table.id.astype(str)) for table in TRIALS]
    for table in tables[2:]:
        table.loc[table.index[:2], "id"] = "NULL"
    with pytest.warns(DataWarning, match="tables 2, 3: id has levels that look like missing") as caught:
        jglmm.fit_many(FORMULA, tables)
    assert len(caught) == 1


def test_tables_beyond_the_memory_for_models_are_coded_again(monkeypatch, sound):
    monkeypatch.setattr(fitting, "_KEPT_BYTES", 40_000)
    np.testing.assert_allclose(jglmm.fit_many(FORMULA, TRIALS).coef, sound, atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "count"),
    [("(1 | id)", 60), *(slow(t, 1000) for t in ("(1 | id)", "(1 | site / id)", "(1 | id) + (1 | rater)"))],
)
def test_redrawn_designs_share_a_few_programs(terms, count, monkeypatch):
    signatures, program = set(), programs._program

    def counted(*key):
        signatures.add(key)
        return program(*key)

    monkeypatch.setattr(programs, "_program", counted)
    tables = [trial(seed, 12 + 3 * (seed % 60) * (count > 60 or seed == 59)) for seed in range(count)]
    assert jglmm.fit_many(f"y ~ time + {terms}", tables).converged.all()
    assert 1 <= len(signatures) <= 2


def test_a_batch_of_tables_can_be_pickled():
    fits = jglmm.fit_many(FORMULA, TRIALS)
    restored = pickle.loads(pickle.dumps(fits))
    pd.testing.assert_frame_equal(restored.coef, fits.coef)
    np.testing.assert_array_equal(restored._record.source.model_of(1).frame.y, TRIALS[1]["y"])


def test_a_generator_that_reuses_its_table_is_refused():
    def reusing(table):
        for _ in range(3):
            table["y"] += 1
            yield table

    with pytest.raises(InputError, match="Yield a copy"):
        jglmm.fit_many(FORMULA, reusing(TRIALS[0].copy()))


@pytest.mark.parametrize("change", ["y = -y", "w = w ** 2", "day = day ** 2", "day = 2 * day"])
def test_the_fingerprint_covers_signs_dispersions_and_times(change):
    table = TRIALS[0].assign(w=np.linspace(1, 2, len(TRIALS[0])), day=TRIALS[0]["time"])
    options = {"dispersion": "~ w", "correlation": "ar1(day | id)"}
    before, after = (
        fingerprint(build_model(FORMULA, own, "gaussian", **options)) for own in (table, table.eval(change))
    )
    assert not np.allclose(before, after)
