"""A few fits that the tests share. Each model structure costs a compilation, so there are few."""

import pytest

import jglmm
from tests.models.mixtures.reference import growth


@pytest.fixture(scope="session")
def curves():
    return growth()


@pytest.fixture(scope="session")
def linear(curves):
    return jglmm.mixture("y ~ x + (x | g)", curves, components=[1, 2])


@pytest.fixture(scope="session")
def trials():
    return jglmm.datasets.load("betablocker")


@pytest.fixture(scope="session")
def centres(trials):
    formula = "cbind(Deaths, Total - Deaths) ~ Treatment"
    return jglmm.mixture(formula, trials, "binomial", components=range(1, 4), group="Center")
