"""Population pharmacokinetics: first-order absorption and elimination of an oral dose of theophylline."""

import numpy as np
import pandas as pd
from scipy import special, stats

import jglmm

data = jglmm.datasets.load("Theoph")
# The logarithms of the rates of elimination and absorption, and of the clearance.
CURVE = (
    "conc ~ Dose * exp(lKe + lKa - lCl) * (exp(-exp(lKe) * Time) - exp(-exp(lKa) * Time))"
    " / (exp(lKa) - exp(lKe))"
)
PARAMETERS = {"lKe": "~ 1", "lKa": "~ 1 + (1 || Subject)", "lCl": "~ 1 + (1 || Subject)"}

laplace = jglmm.fit(CURVE, data, parameters=PARAMETERS, start={"coef": {"lKe": -2, "lKa": 0, "lCl": -3}})
print(laplace.summary())
quadrature = jglmm.fit(CURVE, data, parameters=PARAMETERS, start=laplace, method="agq", nodes=11)


def integrated(fit: jglmm.Fit) -> float:
    """The log-likelihood at a fit's estimates, summed over a fine grid of each subject's two effects."""
    (lKe, lKa, lCl), sds = fit.coef, np.sqrt(np.diag(fit.varcorr["Subject"]))
    grid, step = np.linspace(-6, 6, 301, retstep=True)
    u, v = (axis.reshape(-1, 1) for axis in np.meshgrid(grid, grid))
    ke, ka, clearance = np.exp(lKe), np.exp(lKa + sds[0] * u), np.exp(lCl + sds[1] * v)
    prior, total = stats.norm.logpdf(np.hstack([u, v])).sum(1) + 2 * np.log(step), 0.0
    for _, own in data.groupby("Subject", observed=True):
        dose, time, conc = own[["Dose", "Time", "conc"]].to_numpy().T
        mean = dose * ke * ka / clearance * (np.exp(-ke * time) - np.exp(-ka * time)) / (ka - ke)
        total += special.logsumexp(prior + stats.norm.logpdf(conc, mean, fit.sigma).sum(1))
    return total


def row(fit: jglmm.Fit) -> list[float]:
    return [*fit.coef, *np.sqrt(np.diag(fit.varcorr["Subject"])), fit.sigma, fit.loglik]


# R's two packages linearise the curve in the effects, so their log-likelihoods are not the integral.
table = pd.DataFrame(
    {
        "Laplace": row(laplace),
        "quadrature": row(quadrature),
        "nlme": [-2.4547, 0.4657, -3.2272, 0.6436, 0.1669, 0.7093, -177.0215],
        "nlmer": [-2.4656, 0.4829, -3.2302, 0.6558, 0.1675, 0.7078, -176.9917],
    },
    index=["lKe", "lKa", "lCl", "sd(lKa)", "sd(lCl)", "sigma", "loglik"],
)
exact = integrated(quadrature)
print("", table.T.round(4), f"The integral at the quadrature's estimates: {exact:.4f}", sep="\n")
assert abs(quadrature.loglik - exact) < 1e-3
assert np.ptp(table.drop("loglik").to_numpy(), axis=1).max() < 0.02

rates = np.exp(laplace.confint().loc["lKe:Intercept", ["upper", "lower"]].to_numpy())
print("\n95% limits of the half-life, in hours:", (np.log(2) / rates).round(2))
times = pd.DataFrame({"Dose": 4.5, "Time": [0.5, 1, 2, 4, 8, 24]})
typical = laplace.predict(times, random=False, interval="confidence")
print("\nA typical subject after 4.5 mg/kg:", times.join(typical).round(2), sep="\n")
