"""The outlier path and influence, against single refits, statsmodels and the tables of Vachon (1998)."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jglmm

load = jglmm.datasets.load
SLEEP = "Reaction ~ Days + (Days | Subject)"


def values(fit):
    return pd.concat([fit.coef, fit.varcorr_se()["estimate"]])


def relative_error(found, exact):
    """For each parameter, the root mean square of the error over that of the exact change."""
    return np.sqrt(((found - exact) ** 2).mean() / (exact**2).mean())


@pytest.fixture(scope="module")
def triplets():
    return jglmm.fit("triplets ~ period", load("triplets"), "poisson")


@pytest.fixture(scope="module")
def sleep():
    return jglmm.fit(SLEEP, load("sleepstudy"), tol=1e-16)


def test_the_path_gives_table_1_4_3(triplets):
    path = triplets.outlier_path(1)
    assert path.estimates.index.tolist() == [*range(1, 11), 15, 20, 30]
    printed = [[4.249, -0.205], [4.653, -0.272], [5.402, -0.384], [6.076, -0.467], [7.203, -0.560]]
    assert path.estimates.loc[[1, 2, 5, 10, 30]].round(3).to_numpy().tolist() == printed
    assert path.response[30] == 30 * 52


def test_counts_are_rounded(triplets):
    path = triplets.outlier_path(5, np.linspace(0, 1.27, 13))
    assert path.response.iloc[[0, -1]].tolist() == [0, 25]
    data = load("triplets").assign(triplets=[52, 52, 40, 30, 24, 25])
    assert path.estimates.iloc[-1].tolist() == pytest.approx(
        jglmm.fit(triplets.formula, data, "poisson").coef.tolist()
    )


@pytest.mark.parametrize(
    ("row", "multipliers", "message"),
    [
        (6, None, "no row labelled 6"),
        ([0, 1], None, "no row labelled"),
        (0, [], "finite numbers"),
        (0, "many", "finite numbers"),
        (0, [1, np.nan], "finite numbers"),
        (0, [1, -1], "does not admit"),
    ],
)
def test_a_wrong_path_is_refused(triplets, row, multipliers, message):
    with pytest.raises(jglmm.InputError, match=message):
        triplets.outlier_path(row, multipliers)


def test_a_zero_and_an_ambiguous_label_are_refused():
    fit = jglmm.fit("y ~ x", pd.DataFrame({"y": [0, 2, 3, 7], "x": range(4)}, [*"abbc"]), "poisson")
    with pytest.raises(jglmm.InputError, match="no multiplier changes"):
        fit.outlier_path("a")
    with pytest.raises(jglmm.InputError, match="2 rows have the label"):
        fit.outlier_path("b")


def test_the_derivative_in_a_response_is_that_of_refits(sleep):
    data, found = load("sleepstudy"), sleep.influence(refit=False).per_response
    for row in (7, 56):
        nudge = 0.1 * (data.index == row)
        up, down = (
            jglmm.fit(SLEEP, data.assign(Reaction=data.Reaction + d), tol=1e-16) for d in (nudge, -nudge)
        )
        assert found.loc[row].tolist() == pytest.approx(
            ((values(up) - values(down)) / 0.2).tolist(), rel=1e-4
        )
    by_group = sleep.influence("Subject", refit=False).per_response
    assert by_group.to_numpy() == pytest.approx(found.groupby(data.Subject).sum().to_numpy(), abs=1e-10)


@pytest.mark.parametrize(("by", "error"), [(None, 0.1), ("Subject", 0.12)])
def test_one_step_is_close_to_a_deletion(sleep, by, error):
    data, found = load("sleepstudy"), sleep.influence(by, refit=False)
    units = data.index if by is None else data[by]
    chosen = found.deleted.index[:: 1 if by else 7]
    exact = pd.DataFrame(
        [values(jglmm.fit(SLEEP, data[units != unit])) - values(sleep) for unit in chosen], chosen
    )
    assert relative_error(found.deleted.loc[chosen], exact).max() < error
    assert not found.refitted.any()
    changes = found.deleted[sleep.coef.index].to_numpy()
    distance = (changes @ np.linalg.inv(sleep.vcov) * changes).sum(axis=1) / 2
    assert found.cooks_distance.to_numpy() == pytest.approx(distance)


@pytest.mark.exhaustive
def test_long_steps_are_refitted(sleep):
    data, found = load("sleepstudy"), sleep.influence()
    assert found.refitted[found.refitted].index.tolist() == [7, 56, 59]
    exact = values(jglmm.fit(SLEEP, data.drop(56))) - values(sleep)
    assert found.deleted.loc[56].tolist() == pytest.approx(exact.tolist(), abs=1e-4)
    assert "most influential of 180" in repr(found)


def test_units_do_not_matter(sleep):
    data = load("sleepstudy")
    moved = jglmm.fit(SLEEP, data.assign(Reaction=1e6 * data.Reaction, Days=1e-3 * data.Days), tol=1e-16)
    for by in (None, "Subject"):
        first, second = (fit.influence(by, refit=False) for fit in (sleep, moved))
        assert second.deleted.to_numpy() == pytest.approx(
            (first.deleted * values(moved) / values(sleep)).to_numpy(), rel=1e-3
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "subject"}, "Did you mean 'Subject'"),
        ({"by": np.zeros(180)}, "one group"),
        ({"by": "Days", "refit": False}, "share random effects"),
        ({"refit": "all"}, "True, False or None"),
    ],
)
def test_a_wrong_influence_is_refused(sleep, options, message):
    with pytest.raises(jglmm.InputError, match=message):
        sleep.influence(**options)


def test_the_plots_draw_the_results(triplets, sleep):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    path, found = triplets.outlier_path(1), sleep.influence("Subject", refit=False)
    assert path.plot()[1].lines[0].get_ydata().tolist() == path.estimates["period"].tolist()
    assert path.plot("period").get_ylabel() == "period"
    assert found.plot().texts[0].get_text() == str(found.cooks_distance.idxmax())
    assert found.plot("sigma").texts[0].get_text() == "332"
    pyplot.close("all")


@pytest.mark.exhaustive
def test_a_linear_regression_has_the_classical_diagnostics():
    data = load("sleepstudy").assign(twice=lambda d: 2 * d.Days, w=lambda d: 1.0 + d.Days % 3)
    found = jglmm.fit("Reaction ~ Days + twice", data, weights="w").influence(refit=False)
    root = np.sqrt(data[["w"]].to_numpy())
    classical = (
        sm.OLS(data.Reaction * root[:, 0], sm.add_constant(data[["Days"]]) * root).fit().get_influence()
    )
    assert found.cooks_distance.to_numpy() == pytest.approx(classical.cooks_distance[0], rel=1e-6)
    assert found.deleted[["Intercept", "Days"]].to_numpy() == pytest.approx(-classical.dfbeta, rel=1e-6)
    assert found.deleted["twice"].isna().all()


@pytest.mark.exhaustive
def test_a_binomial_share():
    data = load("cbpp").assign(share=lambda d: d.incidence / d["size"])

    def fit(data):
        return jglmm.fit("share ~ factor(period) + (1 | herd)", data, "binomial", weights="size")

    def estimates(fit):
        return np.append(fit.coef, fit.varcorr["herd"].iloc[0, 0] ** 0.5)

    whole = fit(data)
    exact = np.array([estimates(fit(data[data.herd != herd])) for herd in data.herd.unique()])
    assert relative_error(whole.influence("herd", refit=False).deleted, exact - estimates(whole)).max() < 0.1
    # The first row has 2 cases among 14, so the multipliers stop at 7.
    assert whole.outlier_path(0).response.tolist() == pytest.approx(np.arange(1, 8) / 7)
    near = whole.outlier_path(0, np.linspace(0.5, 1.5, 7)).estimates
    slope = whole.influence(refit=False).per_response.loc[0]
    assert slope.tolist() == pytest.approx((7 * (near.iloc[-1] - near.iloc[0])).tolist(), rel=0.03)


@pytest.mark.exhaustive
def test_a_dispersion_formula_and_a_variance_of_zero():
    data = load("sleepstudy").assign(noise=np.tile([0, 1, 1, 0], 45))
    fit = jglmm.fit("Reaction ~ Days + (1 | Subject) + (1 | noise)", data, dispersion="~ Days", reml=False)
    assert fit.singular
    found, exact = fit.influence().deleted, fit.influence(refit=True).deleted
    assert (found.pop("sd(Intercept | noise)") == 0).all()
    assert relative_error(found, exact[found.columns]).max() < 0.15
    assert fit.influence("Subject").refitted.all()


@pytest.mark.exhaustive
def test_a_fit_without_derivatives_is_refitted_on_request():
    data = load("triplets")

    def fit(data):
        return jglmm.fit("triplets ~ period", data, "quasipoisson")

    with pytest.raises(jglmm.InputError, match=r"maximises no likelihood.*refit=True for 6"):
        fit(data).influence()
    found = fit(data).influence(refit=True)
    assert found.deleted.loc[2, "dispersion"] == pytest.approx(
        fit(data.drop(2)).dispersion - fit(data).dispersion, abs=1e-5
    )
    with pytest.raises(jglmm.InputError, match="no derivative"):
        _ = found.per_response
