"""Writes the sample files of the current format: `python -m tests.storage.samples`.

Run it when the format gains a field. The samples of a version that has been released are never renewed.
"""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jglmm
from jglmm.storage.writing import VERSION

SAVED = Path(__file__).parent / "saved"


def student(y, mean, scale):
    return jax.scipy.stats.t.logpdf(y, 5, mean, scale)


# A user's family that has the name of a built-in one.
OWN = jglmm.Family(student, name="poisson")


def table():
    """Twelve series of six rows, at whole times `t` and at irregular ones `u`; `m` has two classes."""
    generator, g, t = np.random.default_rng(3), np.repeat(np.arange(12), 6), np.tile(np.arange(6), 12)
    x, noise, other = generator.normal(size=(3, 72))
    y = x + 2 * generator.normal(size=12)[g] + noise + 0.6 * np.roll(noise, 1)
    u = 2.5 * t + generator.uniform(size=72)
    return pd.DataFrame(
        {"g": g, "t": t, "u": u, "x": x, "y": y, "z": y + other, "m": x + other + 9 * (g % 2)}
    )


def series():
    known = pd.DataFrame(0.8 * np.eye(12) + 0.2)
    options = {"correlation": "ar1(u | g)", "dispersion": "~ x", "covariance": {"g": known}}
    return jglmm.fit("y ~ x + (1 | g)", table(), **options)


def visits():
    return jglmm.fit(
        "y ~ x", table().query("t < 3").iloc[1:], correlation="us(t | g)", dispersion="~ factor(t)"
    )


def related():
    animal, chain = np.arange(12), 2.5 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    sire = np.where(animal < 4, np.nan, animal // 2 * 2 - 4)
    pedigree = jglmm.pedigree({"animal": animal, "sire": sire, "dam": sire + 1})
    known = {"g": pedigree, "t": jglmm.precision(chain, range(6))}
    return jglmm.fit("y ~ x + (1 | g) + (1 | t)", table(), covariance=known)


def pooled():
    known = np.kron(np.eye(12), 0.4 + np.diag(np.arange(1, 7) / 10))
    return jglmm.fit("y ~ x + (1 | g)", table(), correlation=known, dispersion=1)


def noisy():
    return jglmm.fit("y ~ x", table(), correlation="ar1(u | g, nugget=True)")


def bivariate():
    return jglmm.fit(["y ~ x + (1 | g)", "z ~ x"], table(), ["gaussian", OWN])


def correlated():
    return jglmm.correlation_test(
        ["y ~ x + (1 | g)", "m ~ x + (1 | g)"], table(), correlation="responses"
    ).null


def inflated():
    data = table().assign(k=lambda d: d.z * np.where(d.t > 2, 3, 1) * (d.z > d.y - 0.5))
    return jglmm.fit("k ~ x", data, zero_inflation="~ x", dispersion="~ 1 + (1 | t)")


def rated():
    data = table().assign(r=lambda d: pd.qcut(d.y, 3, ["low", "middle", "high"]))
    return jglmm.fit("r ~ x", data, "ordinal")


def patterned():
    return jglmm.fit("y ~ x + ar1(0 + factor(t %/% 2) | g)", table())


def located():
    data = table().assign(w=lambda d: d.x + 2 * np.sin(d.g / 2) + d.t / 2)
    return jglmm.fit("w ~ spatial(g, t, kernel='matern32')", data, reml=False, start={"ranges": 1})


def mixture():
    return jglmm.mixture("m ~ x", table(), OWN, group="g", components=[1, 2], starts=2)


if __name__ == "__main__":
    for make in (
        series,
        visits,
        related,
        pooled,
        noisy,
        bivariate,
        correlated,
        inflated,
        rated,
        patterned,
        located,
        mixture,
    ):
        make().save(SAVED / f"{make.__name__}-{VERSION}.jglmm")
