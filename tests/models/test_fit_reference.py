"""Fits of classic data against lme4 1.1-31, glmmTMB 1.1.5 and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jglmm
from jglmm.datasets import load

CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"

# Criteria are the log-likelihood, AIC and BIC. For each factor: its covariance, and one level with its
# modes and their SDs. The last two cases are glmmTMB's, whose SDs also count the error of the parameters.
CASES = {
    "sleepstudy": {
        "call": ("Reaction ~ Days + (Days | Subject)", "sleepstudy", {}),
        "criteria": [-871.814136, 1755.628272, 1774.786013],
        "coef": [251.4051, 10.46729],
        "se": [6.824556, 1.545789],
        "dispersion": 25.59182**2,
        "factors": {
            "Subject": (
                [612.0897, 9.604335, 9.604335, 35.07166],
                309,
                [-40.39858, -8.619703],
                [12.07084, 2.304837],
            )
        },
    },
    "maximum likelihood": {
        "call": ("Reaction ~ Days + (Days | Subject)", "sleepstudy", {"reml": False}),
        "criteria": [-875.969672, 1763.939344, 1783.097086],
        "coef": [251.4051, 10.46729],
        "se": [6.632276, 1.502237],
        "dispersion": 25.59182**2,
        "factors": {
            "Subject": (
                [565.5153, 11.05541, 11.05541, 32.6822],
                309,
                [-40.04849, -8.644068],
                [11.87295, 2.271074],
            )
        },
    },
    "weights": {
        "call": ("distance ~ age * factor(Sex == 'Male') + (1 | Subject)", "Orthodont", {"weights": "age"}),
        "criteria": [-216.441664, 444.883328, 460.976115],
        "coef": [17.3826, 0.4786834, -1.218486, 0.3211011],
        "se": [1.221847, 0.09327381, 1.587226, 0.1211662],
        "dispersion": 4.492661**2,
        "factors": {"Subject": ([3.406817], "F02", [0.4388436], [0.6358379])},
    },
    "nested": {
        "call": ("strength ~ 1 + (1 | batch) + (1 | sample)", "Pastes", {}),
        "criteria": [-123.495373, 254.990746, 263.368124],
        "coef": [60.05333],
        "se": [0.6768701],
        "dispersion": 0.8234075**2,
        "factors": {
            "sample": ([8.433667], "A:b", [0.332651], [1.141721]),
            "batch": ([1.657309], "B", [-0.2725085], [1.028494]),
        },
    },
    "crossed": {
        "call": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "Penicillin", {}),
        "criteria": [-165.430294, 338.860589, 350.739842],
        "coef": [22.97222],
        "se": [0.8085735],
        "dispersion": 0.5499231**2,
        "factors": {
            "plate": ([0.7169083], "b", [0.8045471], [0.2713595]),
            "sample": ([3.730919], "B", [-1.010476], [0.2021708]),
        },
    },
    "binomial": {
        "call": (CBPP, "cbpp", {"family": "binomial"}),
        "criteria": [-92.026282, 194.052564, 204.179322],
        "coef": [-1.398532, -0.9923327, -1.128672, -1.580314],
        "se": [0.2324719, 0.3066423, 0.3266376, 0.4274361],
        "dispersion": 1,
        "factors": {"herd": ([0.4124998], 2, [-0.2988972], [0.3655582])},
    },
    "negbin": {
        "call": ("count ~ factor(mined == 'yes') + cover + (1 | site)", "Salamanders", {"family": "negbin"}),
        "criteria": [-868.910882, 1747.821764, 1770.160257],
        "coef": [0.8485913, -2.386813, -0.1187784],
        "se": [0.1900248, 0.3350668, 0.1648771],
        "dispersion": 0.6391749,
        "factors": {"site": ([0.2626331], "R-10", [-0.03896488], None)},
    },
    "gamma": {
        "call": ("Reaction ~ Days + (1 | Subject)", "sleepstudy", {"family": "gamma"}),
        "criteria": [-883.578337, 1775.156673, 1787.928501],
        "coef": [5.533945, 0.03384509],
        "se": [0.03227096, 0.002506451],
        "dispersion": 0.09664165**2,
        "factors": {"Subject": ([0.01552182], 309, [-0.294713], None)},
    },
}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_equals_rs(name):
    case = CASES[name]
    formula, data, options = case["call"]
    fit = jglmm.fit(formula, load(data), **options)
    assert (fit.converged, fit.singular) == (True, False)
    assert [fit.loglik, fit.aic, fit.bic] == pytest.approx(case["criteria"], abs=1e-5)
    assert fit.coef.to_numpy() == pytest.approx(case["coef"], rel=1e-4)
    assert fit.se.to_numpy() == pytest.approx(case["se"], rel=1e-4)
    assert fit.dispersion == pytest.approx(case["dispersion"], rel=1e-4)
    assert set(fit.varcorr) == set(case["factors"])
    for factor, (covariance, level, modes, sds) in case["factors"].items():
        assert fit.varcorr[factor].to_numpy().ravel() == pytest.approx(covariance, rel=1e-4)
        assert fit.ranef[factor].loc[level].to_numpy() == pytest.approx(modes, rel=1e-4, abs=1e-5)
        assert sds is None or fit.ranef_sd[factor].loc[level].to_numpy() == pytest.approx(sds, rel=1e-4)


def test_a_proportion_with_trials_as_weights_equals_counts():
    data = load("cbpp").assign(share=lambda d: d.incidence / d["size"])
    fit = jglmm.fit("share ~ period + (1 | herd)", data, "binomial", weights="size")
    assert fit.loglik == pytest.approx(CASES["binomial"]["criteria"][0], abs=1e-5)


@pytest.mark.filterwarnings("ignore:The InversePower link")
@pytest.mark.parametrize(
    ("formula", "family", "link", "peer"),
    [
        ("y ~ lbase + trt", "poisson", "log", sm.families.Poisson()),
        ("many ~ lbase + trt", "binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("base ~ age + trt", "gamma", "inverse", sm.families.Gamma()),
    ],
)
def test_a_glm_equals_statsmodels(formula, family, link, peer):
    data = load("epil").assign(many=lambda d: (d.y > 4) * 1)
    weights, offset = 1.0 + data.V4.to_numpy(), 0.001 * data.lage.to_numpy()
    weights = None if family == "binomial" else weights
    fit = jglmm.fit(formula, data, family, link=link, weights=weights, offset=offset)
    model = smf.glm(formula, data, family=peer, freq_weights=weights, offset=offset)
    coef = model.fit(tol=1e-13).params
    vcov = np.linalg.inv(-model.hessian(coef.to_numpy(), scale=fit.dispersion, observed=True))
    assert fit.coef[coef.index].to_numpy() == pytest.approx(coef.to_numpy(), rel=1e-7)
    assert fit.vcov.loc[coef.index, coef.index].to_numpy() == pytest.approx(vcov, rel=1e-4)
    assert fit.loglik == pytest.approx(model.loglike(coef.to_numpy(), scale=fit.dispersion), abs=1e-7)
    assert (fit.varcorr, fit.ranef, fit.singular) == ({}, {}, False)


def test_a_linear_model_without_random_terms_is_least_squares():
    data = load("sleepstudy")
    peer = smf.ols("Reaction ~ Days", data).fit()
    restricted, full = (jglmm.fit("Reaction ~ Days", data, reml=reml) for reml in (True, False))
    assert restricted.coef.to_numpy() == pytest.approx(peer.params.to_numpy())
    assert restricted.se.to_numpy() == pytest.approx(peer.bse.to_numpy())
    assert restricted.sigma**2 == pytest.approx(peer.scale)
    assert full.loglik == pytest.approx(peer.llf)
