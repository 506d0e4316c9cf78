"""Labelled input is put in order, refused or warned of at every entry, and never taken against its labels."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jglmm
from jglmm import core

FORMULA, BOTH = "y ~ x + (1 | g)", ["y ~ x + (1 | g)", "z ~ x + (1 | g)"]
TRUTH = {"coef": [1, 2], "varcorr": {"g": 1}, "dispersion": 1}
EFFECTS = ["Intercept", "x"]
SIGMA = pd.DataFrame([[4, 0.5], [0.5, 1]], EFFECTS, EFFECTS)


def table():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10), 6)
    x, w = rng.normal(size=60), rng.uniform(1, 2, 60)
    y, z = x + 2 * rng.normal(size=(2, 10))[:, g] + rng.normal(size=(2, 60))
    return pd.DataFrame(
        {"g": g, "x": x, "w": w, "y": y, "z": z, "n": rng.poisson(5, 60)}, 100 + np.arange(60)
    )


DATA = table()
GAPPED = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 0))
USED = GAPPED.dropna()


@functools.cache
def fitted():
    return jglmm.fit(FORMULA, DATA)


def design(**options):
    return jglmm.design(FORMULA, DATA, **options)


def many(responses, data=DATA, formula=FORMULA):
    return jglmm.fit_many(formula, data, responses).coef


def conjugate(**options):
    return jglmm.bayes("n ~ x", DATA, prior={"kind": "conjugate", **options}, method="laplace").mean


def arrays(**changes):
    given = {"y": DATA.y, "X": DATA[["w", "x"]], "groups": DATA.g} | changes
    return jax.tree.leaves(core.Design.from_arrays(**given))[:4]


# Each entry passes one argument through `f`.
BY_ROW = {
    "weights": lambda f: jglmm.design(FORMULA, DATA, weights=f(DATA.w)).weights,
    "offset": lambda f: jglmm.design(FORMULA, DATA, offset=f(DATA.w)).offset,
    "weights by response": lambda f: jglmm.design(BOTH, DATA, weights={"z": f(DATA.w)}).weights,
    "column": lambda f: jglmm.design(FORMULA, {**DATA, "x": f(DATA.x)}).X,
    "two beside arrays": lambda f: (
        jglmm.design(FORMULA, DATA.to_dict("list"), weights=DATA.w, offset=f(DATA.z)).offset
    ),
    "dict of responses": lambda f: many({"a": f(DATA.y)}),
    "second of a dict": lambda f: many({"a": DATA.z, "b": f(DATA.y)}),
    "list of responses": lambda f: many([DATA.z, f(DATA.y)]),
    "responses on the rows used": lambda f: many({"a": f(USED.y)}, GAPPED),
    "responses beside a dict": lambda f: many([f(DATA.y)], dict(DATA)),
    "several responses": lambda f: many({"y": [DATA.y], "z": [f(DATA.z)]}, formula=BOTH),
    "stacked responses": lambda f: many([f(pd.concat({"y": DATA.y, "z": DATA.z}))], formula=BOTH),
    "cluster": lambda f: fitted().robust_vcov(f(DATA.g // 2)),
    "influence": lambda f: fitted().influence(f(DATA.g // 2), refit=False).cooks_distance,
    "new weights": lambda f: fitted().predict(DATA, interval="prediction", weights=f(DATA.w)),
    "start": lambda f: jglmm.fit(FORMULA, DATA, dispersion="~ w", start={"dispersion": f(DATA.w)}).coef,
    "prior mean": lambda f: conjugate(mean=f(DATA.w)),
    "prior size": lambda f: conjugate(data=USED, size=f(USED.w)),
    "replace": lambda f: design().replace(offset=DATA.w).replace(y=f(DATA.z)).y,
    "dispersions": lambda f: core.make_params(design(dispersion="~ w"), [0, 0], dispersion=f(DATA.w))[2],
    "X": lambda f: arrays(X=f(DATA[["w", "x"]]))[1],
    "groups": lambda f: arrays(groups={"g": f(DATA.g)})[0],
    "Z": lambda f: arrays(Z=[DATA[["w"]], f(DATA[["x"]])])[0],
}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("entry", BY_ROW)
def test_rows_in_another_order_are_refused(entry):
    with pytest.raises(jglmm.InputError, match=r"index differs.*Reindex"):
        BY_ROW[entry](lambda values: values.sample(frac=1, random_state=0))


@pytest.mark.exhaustive
@pytest.mark.parametrize("entry", BY_ROW)
def test_rows_in_order_count_as_an_array(entry):
    assert_array_equal(BY_ROW[entry](lambda values: values), BY_ROW[entry](np.asarray))


@pytest.mark.parametrize(
    "call",
    [
        lambda: many(DATA[["y"]][::-1]),
        lambda: many(USED[["y"]][::-1], GAPPED),
        lambda: many({"a": DATA.y[::-1].to_dict()}),
        lambda: many({"y": DATA[["y"]].T, "z": DATA[["y"]][::-1].T}, formula=BOTH),
        lambda: many(pd.concat({"z": DATA.z, "y": DATA.y}).to_frame(), formula=BOTH),
        lambda: core.estimate_mixture(jax.random.key(0), design(), 2, group=DATA.g[::-1]),
    ],
)
def test_other_containers_of_rows(call):
    with pytest.raises(jglmm.InputError, match="index differs"):
        call()


def test_labels_that_cannot_be_compared_warn_unless_they_are_just_numbers():
    assert_array_equal(design().replace(y=DATA.z.reset_index(drop=True)).y, DATA.z)
    with pytest.warns(jglmm.DataWarning, match="taken by position"):
        assert_array_equal(design().replace(y=DATA.z.rename(str)).y, DATA.z)
    with pytest.warns(jglmm.DataWarning, match="out of order"):
        jglmm.design(FORMULA, DATA.to_dict("list"), weights=DATA.w[::-1])


def test_labels_in_env():
    def ranked(x):
        return pd.Series(x).sort_values()

    with pytest.warns(jglmm.DataWarning, match="another order"):
        jglmm.design("y ~ f(x)", DATA, env={"f": ranked})
    means = DATA.groupby("g").x.mean()
    assert_allclose(jglmm.design("y ~ f(g)", DATA, env={"f": lambda g: means[g]}).X[:, 1], means[DATA.g])
    with pytest.warns(jglmm.DataWarning, match="index is not read"):
        jglmm.design("y ~ factor(x > 0, labels=L)", DATA, env={"L": pd.Series({True: "up", False: "down"})})
    with pytest.raises(jglmm.InputError, match="labels would not be read"):
        jglmm.design("y ~ C(x > 0, M)", DATA, env={"M": pd.DataFrame([1, -1], [True, False])})


def test_a_start_may_be_a_fit_to_the_rows_in_another_order():
    first = jglmm.fit(FORMULA, DATA, dispersion="~ w")
    assert_allclose(jglmm.fit(FORMULA, DATA[::-1], dispersion="~ w", start=first).loglik, first.loglik)


TURNED = SIGMA.iloc[::-1, ::-1]


@pytest.mark.parametrize(
    "given", [TURNED, SIGMA[::-1], TURNED.reset_index(drop=True), TURNED.set_axis([0, 1], axis=1)]
)
def test_parameters_are_matched_by_name(given):
    formula, coef = "y ~ x + (x | g)", pd.Series({"x": 2.0, "Intercept": 1.0})
    own = jglmm.design(formula, DATA)
    params = core.make_params(own, coef, {"g": given})
    assert_allclose(params.beta, [1, 2])
    assert_allclose(core.varcorr(params, own)["g"], SIGMA)
    drawn = jglmm.simulate(formula, DATA, coef=coef, varcorr={"g": given}, dispersion=1)
    assert_array_equal(drawn, jglmm.simulate(formula, DATA, **TRUTH | {"varcorr": {"g": SIGMA.to_numpy()}}))


def test_a_design_keeps_its_names_out_of_its_programs():
    X = DATA[["w", "x"]]
    own = core.Design.from_arrays(DATA.y, X, DATA.g, X)
    assert_array_equal(own.replace(X=X[["x", "w"]]).X, X)
    assert_array_equal(own.replace(X=DATA[["w", "z"]]).X, DATA[["w", "z"]])
    with pytest.raises(jglmm.InputError, match="only in part"):
        own.replace(X=DATA[["x", "z"]])
    with pytest.raises(jglmm.InputError, match="more than once"):
        own.replace(X=DATA[["x", "x"]])
    params = core.make_params(
        own, [0, 0], {"group": TURNED.rename(index={"Intercept": "w"}).set_axis([0, 1], axis=1)}
    )
    assert_allclose(core.varcorr(params, own)["group"], SIGMA)
    bare = core.Design.from_arrays(*map(np.asarray, (DATA.y, X, DATA.g, X)))
    assert jax.tree.structure(own) == jax.tree.structure(bare)


def test_a_hypothesis_is_matched_by_name():
    fit, rows = fitted(), pd.DataFrame(np.eye(2), ["a", "b"], EFFECTS)
    expected = fit.test(np.eye(2), rhs=[0, 1], ddf="normal").to_numpy()
    assert_array_equal(fit.test(rows, rhs=pd.Series({"b": 1, "a": 0}), ddf="normal"), expected)
    assert_array_equal(fit.test([[1, 0], rows.loc["b"][::-1]], rhs=[0, 1], ddf="normal"), expected)


@pytest.mark.parametrize("labels", [list("abcd"), [3, 1, 0, 2]])
def test_a_precision_frame_is_matched_by_name(labels):
    matrix = np.diag([2.0, 3, 4, 5]) - np.eye(4, k=1) - np.eye(4, k=-1)
    frame = pd.DataFrame(matrix, labels, labels)
    turned = frame.iloc[[2, 0, 3, 1], [2, 0, 3, 1]]
    for given in (
        turned,
        frame.sort_index(),
        turned.rename(columns=str),
        turned.add_prefix("V"),
        pd.DataFrame(matrix),
    ):
        assert_allclose(jglmm.precision(given, labels).precision.toarray(), matrix)


@pytest.mark.exhaustive
def test_a_prior_is_matched_by_name():
    def mean(**options):
        return jglmm.bayes(
            "y ~ x", DATA, "gaussian", prior={"kind": "normal", **options}, method="laplace"
        ).mean

    named = {"mean": pd.Series({"x": 2, "Intercept": 1}), "log_dispersion": pd.Series({"sd": 0.1, "mean": 3})}
    assert_array_equal(
        mean(cov=TURNED, **named), mean(cov=SIGMA.to_numpy(), mean=[1, 2], log_dispersion=[3, 0.1])
    )
    with pytest.raises(jglmm.InputError, match="twice"):
        mean(sd=pd.Series([1, 2, 3], ["x", "x", "Intercept"]))
