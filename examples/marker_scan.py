"""A genome scan in a sample of families: which of 5,000 markers affect a trait?

Relatives resemble each other at every marker, so a plain regression finds associations everywhere. A random
effect with the kinship matrix as its covariance takes that out. The QQ plot shows both scans.

    python examples/marker_scan.py [picture.png]
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import jglmm

FAMILIES, SIBLINGS, MARKERS, CAUSAL = 40, 15, 5000, [500, 2500, 4500]
generator, count = np.random.default_rng(1), FAMILIES * SIBLINGS

# Each child has one allele from each of its family's two parents.
frequencies = generator.uniform(0.1, 0.5, (MARKERS, 1, 1))
parents = generator.binomial(2, frequencies, (MARKERS, 2, FAMILIES))
genotypes = generator.binomial(1, parents.repeat(SIBLINGS, axis=2) / 2).sum(axis=1).astype(np.int8)
standard = stats.zscore(genotypes, axis=1)
kinship = pd.DataFrame(standard.T @ standard / MARKERS)

data = pd.DataFrame({"id": range(count), "sex": generator.choice(["f", "m"], count)})
polygenic = generator.normal(size=MARKERS) @ standard / MARKERS**0.5
data["y"] = 0.5 * (data.sex == "m") + 0.45 * standard[CAUSAL].sum(axis=0) + polygenic
data["y"] += 0.7 * generator.normal(size=count)

scans = {
    "regression": jglmm.fit_many("y ~ sex + snp", data, columns={"snp": genotypes}),
    "mixed model": jglmm.fit_many(
        "y ~ sex + snp + (1 | id)", data, columns={"snp": genotypes}, covariance={"id": kinship}
    ),
}
p = pd.DataFrame({name: fits.coef_table().xs("snp", level=1)["p_value"] for name, fits in scans.items()})

# The genomic inflation factor is 1 if the median marker behaves as one without an effect should.
inflation = p.median().map(lambda median: stats.chi2.isf(median, 1) / stats.chi2.median(1))
found = {name: p.index[p[name] < 0.05 / MARKERS].tolist() for name in p}
for name in p:
    print(f"{name}: inflation {inflation[name]:.2f}, {len(found[name])} markers pass Bonferroni's threshold")
print(f"The mixed model finds {found['mixed model']}, and the causal markers are {CAUSAL}.")
assert found["mixed model"] == CAUSAL
assert 0.9 < inflation["mixed model"] < 1.1 < 2 < inflation["regression"]


def save_qq_plot(path: str) -> None:
    from matplotlib.figure import Figure

    figure, ranks = Figure(figsize=(6, 4.5), layout="constrained"), np.arange(1, MARKERS + 1)
    axes, expected = figure.subplots(), -np.log10(ranks / (MARKERS + 1))
    band = (-np.log10(stats.beta.ppf(share, ranks, MARKERS + 1 - ranks)) for share in (0.025, 0.975))
    axes.fill_between(expected, *band, color="0.85", label="95% band without effects")
    axes.plot(expected, expected, color="0.4", linewidth=1)
    for name in p:
        axes.plot(
            expected, -np.log10(np.sort(p[name])), ".", label=f"{name}, inflation {inflation[name]:.2f}"
        )
    axes.set(xlabel="expected $-\\log_{10} p$", ylabel="observed $-\\log_{10} p$")
    axes.legend()
    figure.savefig(path, dpi=120)


if sys.argv[1:] and sys.argv[1].endswith((".png", ".pdf", ".svg")):
    save_qq_plot(sys.argv[1])
