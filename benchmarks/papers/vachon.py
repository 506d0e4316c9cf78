"""The tables of Vachon (1998) beside ours: `python -m benchmarks.papers.vachon`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import jglmm
from benchmarks.output import table

FORMULAS = {"triplets": "triplets ~ period", "fish": "species ~ log_area"}
OUTLIERS = {"triplets": 1, "fish": 25}
FACTORS = [*range(1, 11), 15, 20, 30]
# Each table's printed columns, as text so that their digits are kept.
PRINTED = {
    "1.4.3 α": "4.249 4.653 4.958 5.201 5.402 5.573 5.722 5.853 5.970 6.076 6.489 6.785 7.203",
    "1.4.3 β": "-.205 -.272 -.320 -.356 -.384 -.407 -.426 -.442 -.456 -.467 -.508 -.532 -.560",
    "1.4.3 α, at K²": "4.266 4.913 5.292 5.560 5.768 5.939 6.082 6.207 6.317 6.415 6.794 7.062 7.441",
    "1.4.3 β, at K²": "-.211 -.330 -.399 -.449 -.487 -.518 -.545 -.567 -.5887 -.606 -.675 -.725 -.794",
    "1.4.4 α": "4.261 4.533 4.680 4.801 4.909 5.006 5.095 5.178 5.254 5.325 5.622 5.851 6.196",
    "1.4.4 β": "-.209 -.229 -.219 -.209 -.201 -.195 -.190 -.187 -.184 -.181 -.173 -.168 -.164",
    "1.4.4 φ": ".500 2.504 4.146 5.601 7.074 8.466 9.835 11.189 12.531 13.865 20.469 27.017 40.066",
    "2.3.2 α, normal": "4.256 4.806 5.299 5.717 6.072 6.378 6.645 6.881 7.093 7.283 8.023 8.546 9.273",
    "2.3.2 β, normal": "-.206 -.302 -.388 -.461 -.522 -.576 -.622 -.663 -.700 -.733 -.862 -.953 -1.080",
    "2.3.2 α, hierarchical": "4.242 4.797 5.293 5.711 6.067 6.374 6.641 6.878 7.089 7.280 8.020 8.543 9.270",
    "2.3.2 β, hierarchical": "-.203 -.299 -.386 -.459 -.521 -.574 -.621 -.662 -.699 -.732 -.861 -.952 -1.079",
    "3.1.1 estimates, quadrature": "4.247 -.206",
    "3.1.1 losses, quadrature": ".01910 .001702",
    "3.1.1 estimates, laplace": "4.247 -.206",
    "3.1.1 losses, laplace": ".01910 .001701",
    "3.1.2 pseudo-Bayes, quadrature": "56.884 46.318 37.715 30.710 25.006 20.361",
    "3.1.2 means, quadrature": "57.194 46.459 37.803 30.812 25.157 20.574",
    "3.1.2 pseudo-Bayes, laplace": "56.884 46.318 37.715 30.710 25.006 20.361",
    "3.1.2 means, laplace": "57.195 46.460 37.804 30.812 25.157 20.574",
    "3.2.1 estimates": "4.261 -.210",
    "3.2.1 losses": ".009100 .0008172",
    "3.2.1 pseudo-Bayes": "57.441 46.557 37.736 30.586 24.791 20.094",
    "3.2.1 means": "57.607 46.653 37.813 30.673 24.901 20.232",
    "4.1.2 α": "2.140 2.082 2.033 1.990 1.954 1.923 1.896 1.873 1.853 1.836 1.783 1.766 1.784",
    "4.1.2 β": ".205 .221 .235 .248 .259 .270 .278 .287 .294 .301 .330 .350 .377",
    "4.1.2 α, at K²": "2.339 2.316 2.302 2.293 2.285 2.279 2.274 2.269 2.266 2.262 2.248 2.239 2.225",
    "4.1.2 β, at K²": ".144 .150 .154 .156 .158 .160 .162 .163 .164 .165 .169 .171 .175",
    "4.1.3 α": "3.014 3.136 3.244 3.339 3.424 3.502 3.576 3.641 3.699 3.758 4.003 4.198 4.499",
    "4.1.3 β": ".099 .094 .089 .086 .083 .081 .079 .077 .076 .075 .071 .069 .066",
    "4.1.3 φ": "5.498 6.327 7.134 7.921 8.692 9.456 10.220 10.985 11.758 12.443 16.111 19.742 26.958",
    "4.2.1 α, normal": "2.302 2.214 2.124 2.037 1.957 1.882 1.813 1.748 1.689 1.633 1.405 1.234 .990",
    "4.2.1 β, normal": ".217 .248 .279 .309 .338 .364 .388 .411 .431 .451 .531 .590 .676",
    "4.2.1 α, hierarchical": "2.301 2.213 2.123 2.037 1.956 1.881 1.812 1.747 1.688 1.632 1.403 1.232 .986",
    "4.2.1 β, hierarchical": ".217 .248 .279 .309 .338 .364 .388 .411 .431 .451 .531 .591 .676",
}
# The same columns, to be set beside `with_eigenvalues`.
PRINTED |= {
    key.replace("hierarchical", "eigenvalues"): PRINTED[key] for key in PRINTED if "hierarchical" in key
}


def with_outlier(name: str, factor: int) -> pd.DataFrame:
    data = jglmm.datasets.load(name)
    data.iloc[OUTLIERS[name], 1] *= factor
    return data


def columns(label: str, values: Any, suffix: str = "") -> dict[str, np.ndarray]:
    return {
        f"{label} {name}{suffix}": column for name, column in zip("αβφ", np.transpose(values), strict=False)
    }


def outlier_tables() -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, (plain, general, normal) in {
        "triplets": ("1.4.3", "1.4.4", "2.3.2"),
        "fish": ("4.1.2", "4.1.3", "4.2.1"),
    }.items():
        formula, tables = FORMULAS[name], [with_outlier(name, factor) for factor in FACTORS]
        for label, family in ((plain, "poisson"), (general, "genpoisson")):
            path = jglmm.fit(formula, tables[0], family).outlier_path(OUTLIERS[name])
            found |= columns(label, path.estimates.to_numpy())
        # The printed columns are the least-squares line of log y for the factor K², not K.
        squared = [with_outlier(name, factor**2) for factor in FACTORS]
        lines = [np.polyfit(data.iloc[:, 0], np.log(data.iloc[:, 1]), 1)[::-1] for data in squared]
        found |= columns(plain, lines, ", at K²")
        for method in ("normal", "hierarchical"):
            means = [jglmm.bayes(formula, data, method=method).mean for data in tables]
            found |= columns(normal, means, f", {method}")
        found |= columns(normal, [with_eigenvalues(name, factor) for factor in FACTORS], ", eigenvalues")
    return found


def with_eigenvalues(name: str, factor: int) -> np.ndarray:
    """Theorem 2.4 with A = Q diag(√e), for the eigenvalues e of Z'Z from the largest down."""
    flat, ours = (
        jglmm.bayes(FORMULAS[name], with_outlier(name, factor), method=method)
        for method in ("normal", "hierarchical")
    )
    root, estimate = np.linalg.cholesky(flat.cov), flat.mean.to_numpy()
    shrinkage = 1 - np.linalg.solve(root, ours.mean) / np.linalg.solve(root, estimate)
    A = root / np.sqrt(np.linalg.eigvalsh(flat.cov))
    return estimate - A @ (shrinkage * (A.T @ estimate))


def posterior_tables() -> dict[str, Any]:
    found, data = {}, jglmm.datasets.load("triplets")
    for first, second, prior, method, suffix in (
        ("3.1.1", "3.1.2", "flat", "quadrature", ", quadrature"),
        ("3.1.1", "3.1.2", "flat", "laplace", ", laplace"),
        ("3.2.1", "3.2.1", "conjugate", "laplace", ""),
    ):
        posterior = jglmm.bayes(FORMULAS["triplets"], data, prior=prior, method=method)
        found[f"{first} estimates{suffix}"], found[f"{first} losses{suffix}"] = (
            posterior.pseudo_bayes.to_numpy().T
        )
        found[f"{second} pseudo-Bayes{suffix}"] = posterior.pseudo_fitted.to_numpy()
        found[f"{second} means{suffix}"] = posterior.fitted.to_numpy()
    return found


def comparison(label: str, ours: Sequence[float]) -> list[str]:
    """How many entries agree to their printed digits, and the one that is furthest off."""
    printed = PRINTED[label].split()
    digits = np.array([len(text.split(".")[1]) for text in printed])
    gaps = np.abs(np.array(printed, float) - ours) * 10.0**digits
    worst = int(gaps.argmax())
    place = f"K = {FACTORS[worst]}" if len(printed) == len(FACTORS) else f"entry {worst + 1}"
    shown = f"{float(printed[worst]):.{digits[worst]}f}", f"{ours[worst]:.{digits[worst] + 2}f}"
    agree = f"{(gaps <= 0.5).sum()} of {len(printed)}"
    return [label, agree, *((place, *shown) if gaps.max() > 0.5 else ("", "", ""))]


def likelihood_shortfall(name: str, label: str, ours: dict[str, np.ndarray]) -> np.ndarray:
    """How far the generalised Poisson log-likelihood of each printed row lies below that of ours."""

    def loglik(data: pd.DataFrame, alpha: float, beta: float, phi: float) -> float:
        mean, y = np.exp(alpha + beta * data.iloc[:, 0]), data.iloc[:, 1]
        rate = mean + (phi - 1) * y
        return (np.log(mean) + (y - 1) * np.log(rate) - y * np.log(phi) - rate / phi).sum()

    printed = np.array([PRINTED[f"{label} {letter}"].split() for letter in "αβφ"], float).T
    found = np.array([ours[f"{label} {letter}"] for letter in "αβφ"]).T
    tables = [with_outlier(name, factor) for factor in FACTORS]
    return np.array([loglik(d, *a) - loglik(d, *b) for d, a, b in zip(tables, found, printed, strict=True)])


def hierarchical_integral(name: str, power: float, rotated: bool) -> np.ndarray:
    """The posterior mean by a grid over the two prior variances s, for S = Q diag(s) Q' or S = diag(s)."""
    flat = jglmm.bayes(FORMULAS[name], jglmm.datasets.load(name), method="normal")
    root = np.linalg.cholesky(flat.cov) if rotated else np.eye(2)
    z, sigma = np.linalg.solve(root, flat.mean), np.linalg.solve(root, np.linalg.solve(root, flat.cov).T)
    # The density of log s falls as s^(1/2 - power), so the last cell stands for a geometric tail.
    axis, step = np.linspace(-25, 40, 261, retstep=True)
    cells = np.append(np.ones(len(axis) - 1), -1 / np.expm1(step * (0.5 - power)))
    s = np.exp(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))
    total = sigma + s[:, :, None] * np.eye(2)
    pull = np.linalg.solve(total, z)
    logs = np.log(s).sum(axis=1) - (power + 0.5) * np.linalg.slogdet(total)[1] - 0.5 * pull @ z
    return root @ (z - sigma @ np.average(pull, 0, np.outer(cells, cells).ravel() * special.softmax(logs)))


def hierarchical_table() -> str:
    rows = []
    for name in FORMULAS:
        data = jglmm.datasets.load(name)
        for words, power in (("1/2 + 1/n²", 0.5 + len(data) ** -2), ("2", 2.0)):
            means = [jglmm.bayes(FORMULAS[name], data, method="hierarchical", power=power).mean]
            means += [hierarchical_integral(name, power, rotated) for rotated in (True, False)]
            rows.append([name, words, *(", ".join(f"{value:.4f}" for value in mean) for mean in means)])
    return table(["data", "l", "ours", "integral, S = Q diag(s) Q′", "integral, S = diag(s)"], rows)


def main() -> None:
    ours = outlier_tables() | posterior_tables()
    header = ["table", "equal to the printed digits", "largest gap at", "printed", "ours"]
    print(table(header, [comparison(label, ours[label]) for label in PRINTED]), end="\n\n")
    for name, label in (("triplets", "1.4.4"), ("fish", "4.1.3")):
        print(
            f"{label}, our log-likelihood less the printed row's:",
            likelihood_shortfall(name, label, ours).round(5),
        )
        fits = [
            jglmm.fit(FORMULAS[name], with_outlier(name, 1), family) for family in ("poisson", "genpoisson")
        ]
        print(
            name,
            *(fit.coef.round(5).tolist() for fit in fits),
            fits[0].dispersion_test("genpoisson").to_dict(),
        )
    print("", hierarchical_table(), sep="\n")


if __name__ == "__main__":
    main()
