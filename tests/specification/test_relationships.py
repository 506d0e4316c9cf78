"""`pedigree` and `precision`, against the tabular method and the dense likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense_linear import Dense, indicators
from numpy.testing import assert_allclose
from scipy import sparse

import jglmm
from tests.storage.test_storage import rewritten


def descent(count, seed=0, reach=25):
    """(2, count) parents in overlapping generations, -1 if unknown. Sires are even and dams odd."""
    generator = np.random.default_rng(seed)
    parents = 2 * (np.arange(count) // 2 - generator.integers(1, reach, (2, count))) + [[0], [1]]
    return np.where((parents < 0) | (generator.random((2, count)) < 0.1), -1, parents)


def tabular(parents):
    A = np.zeros((parents.shape[1] + 1,) * 2)
    for child, (sire, dam) in enumerate(parents.T):
        A[child, :child] = A[:child, child] = (A[sire, :child] + A[dam, :child]) / 2
        A[child, child] = 1 + A[sire, dam] / 2
    return A[:-1, :-1]


def table_of(parents, names):
    sire, dam = np.array([*names, None], object)[parents]
    return pd.DataFrame({"animal": names, "sire": sire, "dam": dam}).sample(frac=1, random_state=0)


def check_matrix(found, A, names):
    order = found.labels.get_indexer(names)
    assert sorted(order) == list(range(len(found.labels)))
    assert_allclose(found.variances.to_numpy()[order], np.diag(A), rtol=1e-11)
    assert_allclose(found.precision.toarray()[np.ix_(order, order)] @ A, np.eye(len(A)), atol=1e-9)


@pytest.mark.parametrize(("count", "reach"), [(1, 2), (40, 3), (300, 4), (900, 30), (1500, 300)])
@pytest.mark.parametrize("deep", [0, 10_000])
def test_a_pedigree_gives_the_tabular_matrix(count, reach, deep, monkeypatch):
    monkeypatch.setattr("jglmm.core.solvers.descent._DEEP", deep)
    parents, names = descent(count, count, reach), np.random.default_rng(1).permutation(count)
    check_matrix(jglmm.pedigree(table_of(parents, names), "animal", "sire", "dam"), tabular(parents), names)


@pytest.mark.parametrize("deep", [0, 10_000])
def test_selfing_is_counted_and_named(deep, monkeypatch):
    monkeypatch.setattr("jglmm.core.solvers.descent._DEEP", deep)
    parents = np.array([[-1, 0, 1, 2, 1], [-1, 0, 1, 2, 3]])
    with pytest.warns(jglmm.DataWarning, match="'a', 'b', 'c' as both sire and dam"):
        found = jglmm.pedigree(table_of(parents, [*"abcde"]))
    check_matrix(found, tabular(parents), [*"abcde"])


# Mrode's example 2.1, without rows for the founders 1 and 2.
MRODE = {"animal": [3, 4, 5, 6], "sire": [1, 1, 4, 5], "dam": [2, None, 3, 2]}
SPELLINGS = {
    "dict": lambda: MRODE,
    "floats": lambda: pd.DataFrame(MRODE),
    "zeros": lambda: pd.DataFrame(MRODE).fillna(0).astype(int),
    "nullable": lambda: pd.DataFrame(MRODE, dtype="Int64"),
    "categories": lambda: pd.DataFrame(MRODE).astype("category"),
    "index": lambda: pd.DataFrame(MRODE).set_index("animal"),
    "text": lambda: pd.DataFrame(MRODE).fillna(0).astype(int).astype(str),
    "blanks": lambda: pd.DataFrame(MRODE, dtype="Int64").astype("string").fillna(""),
    "text and floats": lambda: pd.DataFrame(MRODE).astype({"animal": str}),
    "polars": lambda: pytest.importorskip("polars").DataFrame(MRODE),
    "arrow": lambda: pytest.importorskip("pyarrow").table(MRODE),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_table_and_any_type_of_label(spelling):
    found = jglmm.pedigree(SPELLINGS[spelling]())
    assert [str(label) for label in found.labels] == [*"123456"]
    assert_allclose(found.variances, [1, 1, 1, 1, 1.125, 1.125])
    assert_allclose(found.precision.toarray()[1], [0.5, 2.033, -1, 0, 0.533, -1.067], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sire": [1, 6, 4, 5]}, "loop: 4 is its own ancestor, through 6, 5"),
        ({"dam": [2, None, 5, 2]}, "loop: 5 is its own parent"),
        ({"animal": [3, 4, 6, 6]}, "lists 6 more than once, with different parents"),
        ({"animal": [3, None, 5, 6]}, "no animal in row 1"),
        ({"animal": [], "sire": [], "dam": []}, "no rows"),
    ],
)
def test_an_impossible_pedigree_is_refused(change, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.pedigree(MRODE | change)


def test_a_repeated_row_and_a_misspelt_parent_are_named():
    with pytest.warns(jglmm.DataWarning, match="lists 5 more than once"):
        found = jglmm.pedigree(pd.DataFrame(MRODE).iloc[[0, 1, 2, 3, 2]])
    assert_allclose(found.variances, jglmm.pedigree(MRODE).variances)
    with pytest.warns(jglmm.DataWarning, match="'Bo', 'bo '"):
        jglmm.pedigree({"animal": ["Bo", "Al"], "sire": [None, "bo "], "dam": [None, None]})


def lattice(rows, columns):
    """A proper conditional autoregression."""
    across, down = (sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in (columns, rows))
    near = sparse.kronsum(across, down)
    return sparse.diags_array(near.sum(1)) - 0.9 * near


@pytest.mark.parametrize(
    ("matrix", "labels", "message"),
    [
        (np.ones((2, 3)), "ab", "square"),
        ([["a", "b"], ["c", "d"]], "ab", "real numbers"),
        (np.eye(2), "abc", "each of the matrix's 2 rows"),
        (np.eye(2), "aa", "'a' more than once"),
        (np.eye(2), ["a", None], "position 1 is missing"),
        ([[1, np.nan], [np.nan, 1]], "ab", "missing or infinite"),
        ([[1, 0], [0, 0]], "ab", "not positive for 'b'"),
        ([[1, 0.5], [0, 1]], "ab", "not symmetric, as between 'a' and 'b'"),
        ([[1, 2], [2, 1]], "ab", "not positive definite"),
        ([[0.3, -0.3], [-0.3, 0.3]], "ab", "singular"),
    ],
)
def test_a_bad_precision_is_refused(matrix, labels, message):
    with pytest.raises(jglmm.InputError, match=message):
        jglmm.precision(matrix, [*labels])


COUNT = 240
NAMES, PARENTS = [f"a{i:03}" for i in range(COUNT)], descent(COUNT)


class Case:
    """A covariance, in both forms, with records on all but the first 20 levels."""

    def __init__(self, kind, each=1):
        if kind == "pedigree":
            self.A, self.given = tabular(PARENTS), jglmm.pedigree(table_of(PARENTS, NAMES))
        else:
            self.A, self.given = (
                np.linalg.inv(lattice(4, 60).toarray()),
                jglmm.precision(lattice(4, 60), NAMES),
            )
        generator, level = np.random.default_rng(2), np.repeat(np.arange(20, COUNT), each)
        x, noise, other = generator.normal(size=(3, len(level)))
        effects = (np.linalg.cholesky(self.A) @ generator.normal(size=(COUNT, 2)))[level]
        pen = generator.integers(9, size=len(level))
        eta = 0.5 * x + effects[:, 0] + (each > 1) * (0.7 * x * effects[:, 1] + generator.normal(size=9)[pen])
        self.data = pd.DataFrame({"animal": np.array(NAMES)[level], "own": level, "pen": pen, "x": x}).assign(
            y=eta + 0.6 * noise, z=effects.sum(1) + other, count=generator.poisson(np.exp(eta / 2))
        )

    def fit(self, formula="y ~ x + (1 | animal)", dense=False, **options):
        given = pd.DataFrame(self.A, NAMES, NAMES) if dense else self.given
        return jglmm.fit(formula, self.data, covariance={"animal": given}, **options)


@pytest.fixture(scope="module", params=["pedigree", "precision"])
def case(request):
    return Case(request.param)


@pytest.fixture(scope="module")
def fit(case):
    return case.fit(solver="sparse")


def test_a_fit_has_the_dense_likelihood_and_predictions(case, fit):
    check_matrix(case.given, case.A, NAMES)
    data = case.data
    dense = Dense(
        data.y.to_numpy(),
        np.column_stack([np.ones(len(data)), data.x]),
        indicators(data.animal, NAMES),
        lambda values: (values[0] ** 2 * case.A, values[1] ** 2 * np.eye(len(data))),
        True,
    )
    dense.check_inference(fit)
    values = np.array([np.sqrt(fit.varcorr["animal"].iloc[0, 0]), fit.sigma])
    assert_allclose(fit.ranef["animal"].loc[NAMES, "Intercept"], dense.effects(values)[0], atol=1e-5)
    found = fit.predict({"x": [1.0, 0.0], "animal": ["a002", "a140"]}, interval="confidence")
    expected = dense.prediction(values, np.array([[1, 1], [1, 0]]), np.eye(COUNT)[[2, 140]])
    assert_allclose(found[["estimate", "se"]].T, expected, rtol=1e-4)


def test_draws_have_the_covariance(case):
    options = {"coef": [0], "varcorr": {"animal": 1.0}, "dispersion": 1e-12, "n": 4000}
    draws = jglmm.simulate(
        "y ~ (1 | animal)", {"animal": NAMES}, covariance={"animal": case.given}, **options
    )
    white = np.linalg.solve(np.linalg.cholesky(case.A), draws.T)
    assert np.abs(np.cov(white) - np.eye(COUNT)).max() < 6 * (2 / 4000) ** 0.5


def test_a_fit_is_saved_without_a_dense_matrix(case, fit, tmp_path):
    fit.save(path := tmp_path / "fit")
    assert path.stat().st_size < COUNT**2 / 2
    for again in (jglmm.load(path), pickle.loads(pickle.dumps(fit))):
        assert_allclose(again.ranef_sd["animal"], fit.ranef_sd["animal"], rtol=1e-10)
        assert_allclose(again.simulate(2), fit.simulate(2), atol=1e-10)

    def exchange(tree):
        record = tree["covariance"][0][1]
        first, *_, last = record
        record[first] = record[last]

    with pytest.raises(jglmm.InputError, match="damaged"):
        jglmm.load(rewritten(path, exchange))


def test_a_common_descendant_does_not_relate_two_clusters():
    count = 30
    founders = 1 + np.arange(count)
    table = {"animal": count + founders[::2], "sire": founders[::2], "dam": founders[1::2]}
    generator, animal = np.random.default_rng(0), np.repeat(founders, 3)
    data = pd.DataFrame({"animal": animal, "y": generator.normal(size=count).repeat(3)})
    data["y"] += generator.normal(size=len(data))
    related = {"animal": jglmm.pedigree(table)}
    expected = jglmm.fit("y ~ (1 | animal)", data).robust_vcov("animal")
    assert_allclose(
        jglmm.fit("y ~ (1 | animal)", data, covariance=related).robust_vcov("animal"), expected, 1e-4
    )
    data.loc[:2, "animal"] = count + 3
    with pytest.raises(jglmm.InputError, match="relates levels in different clusters"):
        jglmm.fit("y ~ (1 | animal)", data, covariance=related).robust_vcov("animal")


@pytest.mark.exhaustive
def test_comparisons_and_batches(case, fit):
    larger = case.fit("y ~ x + (1 | animal) + (1 | pen)", dense=True)
    assert np.isfinite(jglmm.compare(fit, larger)["p_value"].iloc[1])
    responses = np.stack([case.data.y, 2 * case.data.y])
    many = jglmm.fit_many(
        fit.formula, case.data, responses, covariance={"animal": case.given}, solver="sparse"
    )
    assert_allclose(many.se, np.outer([1, 2], fit.se), rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("pedigree", "y ~ x + (x | animal) + (1 | pen) + (1 | own)", {"solver": "sparse"}),
        ("pedigree", "count ~ x + (1 | animal) + (1 | pen)", {"family": "poisson", "solver": "sparse"}),
        ("pedigree", ["y ~ x + (1 | animal)", "z ~ (1 | animal)"], {"solver": "sparse"}),
        ("pedigree", "count ~ x + (1 | animal)", {"family": "poisson", "method": "pql"}),
        ("precision", "count ~ x + (x | animal)", {"family": "poisson"}),
    ],
)
def test_other_models_equal_those_with_the_dense_matrix(kind, formula, options):
    case = Case(kind, 3)
    found, expected = case.fit(formula, **options), case.fit(formula, True, **options | {"solver": "auto"})
    assert found.converged
    assert_allclose(found.loglik, expected.loglik, atol=1e-5)
    assert_allclose(found.se, expected.se, rtol=1e-3)
    assert_allclose(found.ranef["animal"], expected.ranef["animal"], atol=1e-3)
