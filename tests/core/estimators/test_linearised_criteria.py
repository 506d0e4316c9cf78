"""Criteria on the linearised scale, and `compare` among the scales."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jglmm
from jglmm.core.estimators.interface import Method
from tests.core.estimators.working_models import table
from tests.records import altered


def gumbel(terms, **options):
    return jglmm.fit(f"wait ~ {terms}", table(), "exponential", method="gumbel", **options)


def test_the_gumbel_criterion_without_a_random_term():
    """Martinez (2006), section 2.5.3."""
    z = np.log(table().wait) + 0.5772156649
    deviance = 120 * np.log(2 * np.pi * np.pi**2 / 6) + 6 * ((z - z.mean()) ** 2).sum() / np.pi**2
    assert gumbel("1").criterion("bic", "linearised") == pytest.approx(deviance + np.log(120))


def test_fits_on_one_linearised_scale_get_criteria_and_no_test():
    fits = [gumbel("1"), gumbel("1 + (1 | g)"), gumbel("x + (1 | g)")]
    found = jglmm.compare(fits[2], fits[0], gumbel("1 + (1 | g)", reml=True))
    for name in ("aic", "bic"):
        assert_allclose(found[name], [fit.criterion(name, "linearised") for fit in fits])
    assert found[["loglik", "statistic", "p_value"]].isna().all(axis=None)
    assert found.reference.tolist() == ["", "no likelihood", "no likelihood"]
    assert found.likelihood.iloc[1] == "gumbel working ML (refitted)"
    with pytest.raises(jglmm.InputError, match="no likelihood ratio"):
        jglmm.compare(*fits, bootstrap=10)


@pytest.mark.parametrize(("method", "link"), [("pql", "log"), ("laplace", "log"), ("gumbel", "inverse")])
def test_scales_are_not_mixed(method, link):
    fit = gumbel("1 + (1 | g)")
    model = dataclasses.replace(
        fit._record.model, distribution=dataclasses.replace(fit._record.model.distribution, link=link)
    )
    with pytest.raises(jglmm.InputError, match="different scales"):
        jglmm.compare(fit, altered(fit, model=model, method=Method(method, False, 1)))


@pytest.mark.parametrize("scale", ["marginal", "conditional", "monte_carlo"])
def test_a_fit_without_a_likelihood_names_its_scale(scale):
    with pytest.raises(jglmm.InputError, match="scale='linearised'"):
        gumbel("1").criterion("aic", scale)
