"""Weights, offsets and columns that vary between replicates, against single fits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import jglmm

ROWS, COUNT = 72, 6
RANDOM = np.random.default_rng(11)
DATA = pd.DataFrame(
    {
        "g": np.repeat(np.arange(12), 6),
        "time": np.tile(np.arange(6), 12),
        "sex": RANDOM.choice(["f", "m"], ROWS),
        "age": RANDOM.normal(50, 10, ROWS),
    },
    index=np.arange(ROWS) + 100,
)
SNP = RANDOM.integers(0, 3, (COUNT, ROWS)).astype(float)
DOSE = RANDOM.uniform(0.5, 3, (COUNT, ROWS))
WEIGHTS = RANDOM.uniform(0.3, 3, (COUNT, ROWS))
OFFSET = RANDOM.normal(0, 0.3, (COUNT, ROWS))
ETA = RANDOM.normal(0, 0.8, (COUNT, 12))[:, DATA["g"]] + 0.3 * SNP
Y, COUNTS = ETA + RANDOM.normal(0, 0.6, ETA.shape), RANDOM.poisson(np.exp(ETA + OFFSET)).astype(float)
TRIALS = RANDOM.integers(1, 9, ETA.shape)
SHARES = RANDOM.binomial(TRIALS, 1 / (1 + np.exp(-ETA))) / TRIALS
DATA["y"] = Y[0]
PLAIN = "y ~ snp * sex + (1 | g)"
exhaustive = pytest.mark.exhaustive


def gapped(values, seed, fill=np.nan):
    lacking = np.random.default_rng(seed).random(values.shape) < 0.05
    lacking[0] = False
    return np.where(lacking, fill, values)


def single(formula, at, responses=None, family="gaussian", columns=(), data=DATA, **options):
    table = data.assign(**{name: own[at] for name, own in dict(columns).items()})
    table = table if responses is None else table.assign(y=responses[at])
    own = {key: value[at] if np.ndim(value) == 2 else value for key, value in options.items()}
    return jglmm.fit(formula, table, family, **own)


def assert_agree(fits, at, one, tolerance=2e-5):
    assert fits.status.iloc[at] == "converged"
    assert list(fits.coef.columns) == list(one.coef.index)
    assert fits.nobs.iloc[at] == one.nobs
    np.testing.assert_allclose(fits.loglik.iloc[at], one.loglik, atol=tolerance)
    np.testing.assert_allclose(fits.coef.iloc[at] / one.se, one.coef / one.se, atol=10 * tolerance)
    np.testing.assert_allclose(fits.se.iloc[at], one.se, rtol=10 * tolerance)
    np.testing.assert_allclose(fits.varcorr["g"][at], one.varcorr["g"], atol=10 * tolerance, rtol=1e-3)


def assert_same_fit(ours, one):
    assert (ours.nobs, ours.converged, ours.n_params) == (one.nobs, True, one.n_params)
    pd.testing.assert_frame_equal(ours.coef_table(), one.coef_table(), rtol=2e-3, atol=1e-4)
    pd.testing.assert_frame_equal(ours.ranef["g"], one.ranef["g"], atol=2e-3)
    np.testing.assert_allclose(ours.predict(), one.predict(), rtol=1e-3, atol=1e-3)


def check(formula, responses=None, family="gaussian", places=(0, 3), **options):
    fits = jglmm.fit_many(formula, DATA, responses, family, **options)
    for at in places:
        assert_agree(fits, at, one := single(formula, at, responses, family, **options))
    assert_same_fit(fits[at], one)
    return fits


def test_everything_may_vary_at_once_and_have_gaps():
    weights = gapped(gapped(WEIGHTS, 1), 2, 0.0)
    options = {"weights": weights, "offset": gapped(OFFSET, 3), "columns": {"snp": gapped(SNP, 4)}}
    check(PLAIN, gapped(Y, 5), places=range(COUNT), **options)


def test_bad_replicates_get_a_status_and_change_no_other():
    snp, weights, offset = SNP.copy(), WEIGHTS.copy(), OFFSET.copy()
    snp[1], snp[2] = 2.0, 3 - 0.1 * (DATA["sex"] == "m")
    weights[3, 5], offset[4, 7] = -1.0, np.inf
    # Constant only on the rows that are left.
    snp[5], snp[5, 9], weights[5, 9] = 1.0, 0.0, 0.0
    options = {"weights": weights, "offset": offset, "columns": {"snp": snp}}
    with pytest.warns(jglmm.ConvergenceWarning, match=r"5 of 6 replicates failed.*3 with a varying column"):
        fits = check(PLAIN, Y, places=[0], **options)
    assert list(fits.status) == ["converged", "aliased", "aliased", "invalid", "invalid", "aliased"]
    assert fits.coef[1:].isna().all(axis=None)


def test_gaps_may_alias_a_varying_column_or_only_a_common_one():
    snp, males = SNP.copy(), (DATA["sex"] == "m").to_numpy()
    snp[1, males] = np.nan
    snp[2], snp[2, :2] = 0.1 * DATA["age"], (np.nan, np.nan)
    with pytest.warns(jglmm.ConvergenceWarning, match="1 of 6"):
        fits = jglmm.fit_many("y ~ snp + sex + age + (1 | g)", DATA, Y, columns={"snp": snp})
    assert list(fits.status[:3]) == ["converged", "converged", "aliased"]
    one = single("y ~ snp + age + (1 | g)", 1, Y, columns={"snp": snp})
    np.testing.assert_allclose(fits.coef.loc[1, one.coef.index], one.coef, rtol=1e-5)
    assert np.isnan(fits.coef.loc[1, "sex[T.m]"])


def test_units_and_shifts_of_a_column_do_not_matter():
    unit, shift = np.array([1, 1e-100, 1e100, 1, -1e-3, 7]), np.array([0, 0, 0, 1e7, 1e3, -1e5])
    options = {"weights": WEIGHTS[[0] * COUNT], "offset": OFFSET[[0] * COUNT]}
    columns = {"snp": SNP[0] * unit[:, None] + shift[:, None]}
    fits = jglmm.fit_many(PLAIN, DATA, columns=columns, **options)
    for table in (fits.coef, fits.se * np.sign(unit)[:, None]):
        slopes = table[["snp", "snp:sex[T.m]"]].to_numpy() * unit[:, None]
        np.testing.assert_allclose(slopes, slopes[[0] * COUNT], rtol=1e-6)


@exhaustive
def test_weights_are_trials_if_whole_and_otherwise_weigh_single_outcomes():
    shares, weights = SHARES.copy(), gapped(TRIALS, 1, 0.0)
    shares[3], weights[3], weights[4] = SHARES[3] > 0.5, WEIGHTS[3], WEIGHTS[4]
    weights[5] += 1
    with pytest.warns(jglmm.ConvergenceWarning, match="does not admit"):
        fits = check("y ~ age + (1 | g)", shares, "binomial", places=(0, 1, 3), weights=weights)
    assert list(fits.status[4:]) == ["invalid"] * 2


@exhaustive
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ snp + I(snp**2) + log(dose):sex + snp:dose + (1 | g)", {}),
        ("y ~ poly(snp, 2) + scale(dose) * sex + (1 | g)", {}),
        ("y ~ factor(snp) * sex + I(dose > 2) + (1 | g)", {"reml": False}),
        ("y ~ 0 + C(snp) + sex + shrunk(dose) + (1 | g)", {"env": {"shrunk": lambda x: x / x.max()}}),
        ("y ~ snp + offset(log(dose)) + offset(age / 50) + (1 | g)", {"offset": OFFSET}),
        ("y ~ snp + dose + (dose | g)", {"start": {"varcorr": {"g": [0.5, 0.1]}}}),
        ("y ~ snp + (1 | sex:time) + (dose || g)", {}),
        ("y ~ snp + (1 | g)", {"dispersion": "~ dose + offset(snp / 9)", "start": {"coef": [0, 0.3]}}),
        ("y ~ snp + dose + (1 | g)", {"correlation": "ar1(time | g)"}),
        ("y ~ snp + dose + (1 | g)", {"method": "henderson", "weights": WEIGHTS}),
    ],
)
def test_varying_columns_in_any_term(formula, options):
    check(formula, Y, columns={"snp": gapped(SNP, 1), "dose": DOSE}, **options)


@exhaustive
@pytest.mark.parametrize("options", [{"method": "agq"}, {"method": "pql"}, {"weights": WEIGHTS}])
def test_counts_by_other_methods(options):
    check(PLAIN, COUNTS, "poisson", columns={"snp": gapped(SNP, 1)}, offset=OFFSET, **options)


@exhaustive
def test_separation_is_judged_on_each_replicates_own_column():
    y, snp = (SHARES > 0.5).astype(float), SNP * np.array([1e-4, 1e4, 1, 1, 1, 1])[:, None]
    snp[1] = 1e4 * (y[1] * (np.arange(ROWS) % 3 == 0))
    with pytest.warns(jglmm.ConvergenceWarning, match="1 with separation"):
        fits = check("y ~ snp + (1 | g)", y, "binomial", columns={"snp": snp})
    assert fits.status[1] == "separated"


@exhaustive
def test_the_tables_own_response_is_transformed_and_may_be_shares():
    check("exp(y / 3) ~ snp * sex + (1 | g)", columns={"snp": SNP})
    data, trials = DATA.assign(y=SHARES[0]), TRIALS[0] * np.arange(1, 4)[:, None]
    fits = jglmm.fit_many("y ~ age + (1 | g)", data, family="binomial", weights=trials)
    assert_agree(fits, 2, single("y ~ age + (1 | g)", 2, None, "binomial", data=data, weights=trials))


@exhaustive
def test_several_responses():
    formulas, snp = ["y ~ snp + (1 | g)", "z ~ age + (0 + snp | g)"], gapped(SNP, 1)
    z, weights = 30 * (Y[::-1] + SNP * ETA), gapped(WEIGHTS, 2)
    options = {"columns": {"snp": snp}, "weights": {"z": weights}, "offset": OFFSET}
    fits = jglmm.fit_many(formulas, DATA, {"y": Y, "z": z}, **options)
    table = DATA.assign(y=Y[2], z=z[2], snp=snp[2])
    assert_agree(fits, 2, one := jglmm.fit(formulas, table, weights={"z": weights[2]}, offset=OFFSET[2]))
    assert_same_fit(fits[2], one)


@exhaustive
def test_a_value_outside_a_functions_domain_fails_its_replicate_alone():
    dose = DOSE.copy()
    dose[0, 3], dose[2, 4], dose[4] = 0.0, -1.0, 2.0
    with pytest.warns(jglmm.ConvergenceWarning, match="3 of 6"):
        fits = check("y ~ log(dose) + (1 | g)", Y, places=[1], columns={"dose": dose})
    assert list(fits.status[::2]) == ["invalid", "invalid", "aliased"]


@exhaustive
def test_a_file_of_bytes_is_never_copied_whole(tmp_path):
    rows, count = 1200, 8000
    data = pd.DataFrame({"g": np.arange(rows) // 10, "y": np.random.default_rng(0).normal(size=rows)})
    data["y"] += np.sin(data["g"])
    np.save(tmp_path / "snp.npy", np.random.default_rng(1).integers(0, 3, (count, rows), np.int8))
    snp = np.load(tmp_path / "snp.npy", mmap_mode="r")
    jglmm.fit_many("y ~ snp + (1 | g)", data, columns={"snp": snp[:300]})
    peaks = []
    for some in (snp[:2000], snp):
        tracemalloc.start()
        fits = jglmm.fit_many("y ~ snp + (1 | g)", data, columns={"snp": some})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.5 * (count - 2000) * rows
    assert_agree(fits, count - 1, single("y ~ snp + (1 | g)", count - 1, columns={"snp": snp}, data=data))


def frame(values, columns=tuple("abcdef"), index=DATA.index):
    return pd.DataFrame(values.T, index, list(columns))


def test_frames_label_the_replicates_and_a_column_may_be_the_weights():
    columns = {"snp": frame(SNP.astype(np.int8)), "w": frame(WEIGHTS)}
    fits = jglmm.fit_many(PLAIN, DATA.assign(snp=np.nan), Y, columns=columns, weights="w", offset=OFFSET)
    assert list(fits.coef.index) == list("abcdef")
    assert_agree(fits, 4, single(PLAIN, 4, Y, columns={"snp": SNP}, weights=WEIGHTS, offset=OFFSET))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"columns": None, "formula": "y ~ (1 | g)"}, "Nothing varies"),
        ({"columns": SNP}, "columns must be a dict"),
        ({"columns": {"snp": SNP.T}}, r"columns\['snp'\] has 6 values.*Transpose"),
        ({"columns": {"snp": SNP[0]}}, "Put a single one into data"),
        ({"columns": {"snp": SNP.astype(str)}}, "must hold real numbers"),
        ({"columns": {"snp": SNP, "agee": SNP}}, r"No term of the model reads columns\['agee'\]"),
        ({"weights": WEIGHTS[:4]}, "4 replicates in weights, but 6"),
        ({"responses": frame(Y), "weights": frame(WEIGHTS, "bacdef")}, "other labels"),
        ({"responses": frame(Y, [1, 0, 2, 3, 4, 5]), "offset": frame(OFFSET, range(6))}, "another order"),
        ({"offset": frame(OFFSET, index=DATA.index[::-1])}, "its index differs"),
        (
            {"weights": gapped(WEIGHTS, 1), "missing": "raise"},
            "In weights, the replicate 1 is missing in row",
        ),
        ({"columns": {"snp": gapped(SNP, 1)}, "missing": "raise"}, r"In columns\['snp'\], the replicate 1"),
        ({"formula": "y ~ (1 | snp)"}, "cannot be a grouping factor"),
        ({"formula": "snp ~ (1 | g)"}, "cannot be on the left side"),
        ({"formula": "y ~ cut(snp, 2) + (1 | g)"}, "use factor"),
        ({"correlation": "ar1(snp | g)"}, "series of correlation"),
        ({"formula": "y ~ factor(snp) + (1 | g)", "columns": {"snp": DOSE}}, "too many levels"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.fit_many(**{"formula": PLAIN, "data": DATA, "columns": {"snp": SNP}} | changes)
