"""Batches with one known covariance, against dense formulas and single fits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense_linear import Dense, indicators
from numpy.testing import assert_allclose
from scipy import optimize

import jglmm
from jglmm.models.batches.rotated import RotatedDesign

FORMULA, COUNT = "y ~ snp + x + (1 | id)", 48


def kinship(singular=False):
    """Families of four. Centred, the matrix has no inverse, as a genomic one has none."""
    matrix = 0.5 * np.eye(COUNT) + 0.5 * np.kron(np.eye(COUNT // 4), np.ones((4, 4)))
    matrix += 0.2 * np.cov(np.random.default_rng(0).normal(size=(COUNT, 30)))
    centring = np.eye(COUNT) - singular / COUNT
    return pd.DataFrame(centring @ matrix @ centring)


def study(ids=None, markers=5, seed=1):
    generator = np.random.default_rng(seed)
    ids = generator.permutation(COUNT) if ids is None else ids
    x, noise, shift = generator.normal(size=(3, len(ids)))
    genes = np.linalg.cholesky(kinship()) @ generator.normal(size=COUNT)
    data = pd.DataFrame({"id": ids, "x": x, "y": 5 + x + genes[ids] + noise, "shift": 0.3 * shift})
    data["w"] = generator.uniform(0.5, 3, len(ids))
    return data, generator.binomial(2, 0.4, (markers, COUNT))[:, ids].astype(float)


def scan(formula, data, responses=None, rotated=True, **options):
    fits = jglmm.fit_many(formula, data, responses, **{"covariance": {"id": kinship()}, **options})
    assert isinstance(fits._record.source, RotatedDesign) == rotated
    return fits


def assert_dense(fits, at, data, matrix, reml=True):
    """Replicate `at` is the maximum of the dense likelihood of y ~ snp + x, with weights w."""
    data = data.dropna()
    X = np.column_stack([np.ones(len(data)), data.snp, data.x])
    dense = Dense(
        data.y.to_numpy(),
        X,
        indicators(data.id, range(COUNT)),
        lambda sds: (sds[0] ** 2 * matrix.to_numpy(), np.diag(sds[1] ** 2 / data.w)),
        reml,
    )
    sds = np.sqrt([fits.varcorr["id"][at, 0, 0], fits.dispersion[at]])
    best = optimize.minimize(lambda sds: -dense.loglik(sds), [1.0, 1.0])
    assert_allclose(sds, np.abs(best.x), atol=1e-3)
    assert_allclose(fits.loglik[at], [dense.loglik(sds), -best.fun], atol=1e-6)
    assert_allclose(fits.coef.loc[at], dense.gls(sds)[0], atol=1e-5)
    assert_allclose(fits.vcov[at], dense.gls(sds)[1], atol=1e-5)
    assert fits.nobs[at] == len(data)


def assert_single(fits, at, single, ddfs=("satterthwaite",)):
    assert_allclose(fits.loglik[at], single.loglik, atol=1e-6)
    assert_allclose(fits.varcorr["id"][at], single.varcorr["id"], rtol=1e-4, atol=1e-7)
    assert fits.singular[at] == single.singular
    for ddf in ddfs:
        assert_allclose(fits.coef_table(ddf=ddf).loc[at], single.coef_table(ddf=ddf), rtol=2e-4, atol=1e-6)


def test_markers_equal_the_dense_maximum_and_single_fits():
    data, genotypes = study()
    genotypes[1, [3, 17, 40]], genotypes[4] = np.nan, 2
    for reml in (True, False):
        with pytest.warns(jglmm.ConvergenceWarning, match="1 of 5 replicates failed"):
            fits = scan(FORMULA, data, columns={"snp": genotypes}, reml=reml)
        assert fits.status[4] == "aliased"
        assert fits.coef.loc[4].isna().all()
        for at in range(3):
            assert_dense(fits, at, data.assign(snp=genotypes[at], w=1.0), kinship(), reml)
        single = jglmm.fit(FORMULA, data.assign(snp=genotypes[1]), covariance={"id": kinship()}, reml=reml)
        assert_single(fits, 1, single)
    assert_allclose(fits[1].ranef["id"], single.ranef["id"], atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("reml", [True, False])
def test_repeated_records_weights_offsets_and_individuals_without_records(reml, monkeypatch):
    if reml:
        # As in a batch too long to keep its moments, the tests rotate the markers again.
        monkeypatch.setattr("jglmm.models.batches.rotated._MOST_KEPT", 0)
    else:
        # As in a long table, the marker that lacks most rows goes to the general solver.
        monkeypatch.setattr("jglmm.models.batches.rotated._CHEAP", 2e5)
    data, genotypes = study(np.random.default_rng(2).integers(COUNT - 5, size=110))
    genotypes[1, data.id < 2], genotypes[2, data.id > 30] = np.nan, np.nan
    options = {"covariance": {"id": kinship(singular=True)}, "weights": "w", "offset": "shift", "reml": reml}
    fits = scan(FORMULA, data, columns={"snp": genotypes}, **options)
    for at in range(3):
        own = data.assign(snp=genotypes[at])
        assert_dense(fits, at, own.assign(y=data.y - data["shift"]), kinship(singular=True), reml)
        ddfs = ["satterthwaite", "kenward_roger"][: 1 + reml]
        assert_single(fits, at, jglmm.fit(FORMULA, own, **options), ddfs)


@pytest.mark.exhaustive
def test_responses_offsets_and_interacting_columns_all_vary(tmp_path):
    data, genotypes = study()
    np.save(tmp_path / "calls.npy", genotypes.astype(np.int8))
    offsets, noise = 0.3 * np.random.default_rng(3).normal(size=(2, *genotypes.shape))
    responses, formula = 1e6 + data.y.to_numpy() + noise, "y ~ snp * x + w + (1 | id)"
    responses[2, :4] = np.nan
    calls = np.load(tmp_path / "calls.npy", mmap_mode="r")
    fits = scan(formula, data, responses, columns={"snp": calls}, offset=offsets)
    for at in (0, 2):
        own = data.assign(y=responses[at], snp=genotypes[at])
        single = jglmm.fit(formula, own, covariance={"id": kinship()}, offset=offsets[at])
        assert_single(fits, at, single)
        assert_allclose(fits.anova().loc[at], single.anova(), rtol=2e-4, atol=1e-6)


@pytest.mark.exhaustive
def test_both_boundaries_are_found_and_flagged_as_in_single_fits():
    data, generator = study()[0].sort_values("id"), np.random.default_rng(4)
    # Relatives are more alike in these than any heritability could make them.
    genes = generator.normal(size=(6, COUNT)) @ kinship().to_numpy()
    responses = np.vstack([genes, generator.normal(size=(6, COUNT))])
    with pytest.warns(jglmm.ConvergenceWarning, match="residual variance runs to zero") as caught:
        fits = scan("y ~ x + (1 | id)", data, responses)
    vanished = 0
    for at, y in enumerate(responses):
        with warnings.catch_warnings(record=True) as own:
            warnings.simplefilter("always")
            single = jglmm.fit("y ~ x + (1 | id)", data.assign(y=y), covariance={"id": kinship()})
        vanished += bool(own)
        if not own:
            assert_single(fits, at, single)
            continue
        # Without residuals the fit is generalised least squares.
        X, inverse = np.column_stack([np.ones(COUNT), data.x]), np.linalg.inv(kinship())
        beta = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
        assert_allclose(fits.coef.loc[at], beta, atol=1e-6)
        assert_allclose(fits.varcorr["id"][at], (y - X @ beta) @ inverse @ (y - X @ beta) / (COUNT - 2), 1e-6)
    assert fits.singular.any()
    assert f"In {vanished} of 12 replicates" in str(caught[0].message)


@pytest.mark.exhaustive
def test_a_marker_leaves_the_boundary_on_which_the_null_model_lies():
    data, genotypes = study(markers=2)
    vectors = np.linalg.eigh(kinship())[1]
    for column in (0, -1):
        # Without the marker its effect passes for residuals in the first case, and for genes in the second.
        genotypes[0] = vectors[data.id, column]
        own = data.assign(y=data.y + 100 * genotypes[0], snp=genotypes[0], w=1.0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jglmm.ConvergenceWarning)
            fits = scan(FORMULA, own, columns={"snp": genotypes})
        assert fits.singular[1] if column == 0 else not fits.dispersion[1] > 1e-4
        assert_dense(fits, 0, own, kinship())


@pytest.mark.exhaustive
def test_a_pedigree_a_precision_and_a_random_slope():
    data, genotypes = study(np.arange(8, COUNT).repeat(2), markers=2)
    parents = {"sire": np.arange(COUNT) % 4, "dam": 4 + np.arange(COUNT) // 12}
    table = pd.DataFrame(parents, dtype=float).mask(pd.Series(range(COUNT)) < 8).assign(animal=range(COUNT))
    inverse = np.linalg.inv(kinship())
    data["z"] = data.w * (data.index % 5 > 0) * (data.id > 9)
    for formula, known in [
        (FORMULA, jglmm.pedigree(table)),
        (FORMULA, jglmm.precision(inverse, range(COUNT))),
        ("y ~ 0 + snp + (0 + z | id)", 1e-4 * kinship()),
    ]:
        fits = scan(formula, data, columns={"snp": genotypes}, covariance={"id": known})
        assert_single(fits, 1, jglmm.fit(formula, data.assign(snp=genotypes[1]), covariance={"id": known}))


@pytest.mark.exhaustive
def test_weights_of_each_replicate_take_the_general_path():
    data, genotypes = study(markers=2)
    weights = np.stack([data.w, data.w[::-1]])
    fits = scan(FORMULA, data, rotated=False, columns={"snp": genotypes}, weights=weights)
    assert_dense(fits, 1, data.assign(snp=genotypes[1], w=weights[1]), kinship())
