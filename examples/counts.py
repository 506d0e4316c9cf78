"""Takes two small tables of counts through every method of Vachon (1998), classical and Bayesian."""

import pandas as pd

import jglmm

# The formula, and the row that is turned into an outlier.
STUDIES = {"triplets": ("triplets ~ period", 1), "fish": ("species ~ log_area", 25)}
estimates, evidence, paths = {}, {}, {}

for name, (formula, row) in STUDIES.items():
    data, (response, _, covariate) = jglmm.datasets.load(name), formula.split()
    print(f"\n=== {name}: {formula} ===")

    # Maximum likelihood, with the tests of no trend and of φ = 1.
    fits = {family: jglmm.fit(formula, data, family) for family in ("poisson", "genpoisson")}
    for family, fit in fits.items():
        print(
            f"\nNo trend, {family}:", jglmm.compare(jglmm.fit(f"{response} ~ 1", data, family), fit), sep="\n"
        )
    print("\nφ = 1:", fits["poisson"].dispersion_test("genpoisson"), sep="\n")

    posteriors = {
        "normal approximation": jglmm.bayes(formula, data, method="normal"),
        "hierarchical": jglmm.bayes(formula, data, method="hierarchical"),
        "Naylor-Smith": jglmm.bayes(formula, data),
        "Laplace, exponential": jglmm.bayes(formula, data, method="laplace"),
        "Laplace, standard": jglmm.bayes(formula, data, method="laplace", form="standard"),
        "normal prior": jglmm.bayes(formula, data, prior="normal"),
    }
    try:
        posteriors["conjugate prior"] = jglmm.bayes(formula, data, prior="conjugate")
    except jglmm.InputError as error:
        print(f"\n{error}")
        posteriors["conjugate prior"] = jglmm.bayes(formula, data, prior={"kind": "conjugate", "size": 2})

    exact = posteriors["Naylor-Smith"]
    rows = {family: fit.coef for family, fit in fits.items()} | {k: p.mean for k, p in posteriors.items()}
    estimates[name] = pd.DataFrame(rows | {"pseudo-Bayes": exact.pseudo_bayes["estimate"]}).T
    print("\nCoefficients:", estimates[name].round(5), sep="\n")
    means = exact.interval(of="fitted").assign(mean=exact.fitted, pseudo_bayes=exact.pseudo_fitted)
    print("\nThe first fitted means:", means.head(6).round(3), sep="\n")

    evidence[name] = pd.Series(
        {
            "normal approximation": jglmm.bayes(formula, data, prior="normal", method="normal").bayes_factor(
                covariate
            ),
            "normal prior": posteriors["normal prior"].bayes_factor(covariate),
            "conjugate prior": posteriors["conjugate prior"].bayes_factor(covariate),
        }
    )
    print("\nLog Bayes factors for a trend:", evidence[name].round(2).to_string(), sep="\n")

    # The Poisson slope follows the outlier, while the generalised model puts it into φ.
    paths[name] = pd.concat({family: fit.outlier_path(row).estimates for family, fit in fits.items()}, axis=1)
    print(f"\nThe count of row {row} times K:", paths[name].round(3), sep="\n")
    print(f"\n{fits['poisson'].influence(refit=False)}")
