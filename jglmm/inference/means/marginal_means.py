"""Estimated marginal means and slopes, and contrasts among them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jglmm.errors import InputError, check_choice
from jglmm.inference.fitted import Fitted
from jglmm.inference.intervals.requests import check_level
from jglmm.inference.means.contrasts import Comparison, read_comparison
from jglmm.inference.means.estimates import Request, estimate
from jglmm.inference.means.scales import log_ratio_unit
from jglmm.inference.means.tables import contrasts_table, exponentiated, means_table
from jglmm.inference.prediction.quantities import SCALES, choose_quantities
from jglmm.inference.testing.multiplicity import ADJUSTMENTS

Kind = str | Mapping[Any, Any] | pd.DataFrame


def _adjustment(comparison: Comparison | None, adjust: Any) -> str:
    if adjust is None:
        return "none" if comparison is None else comparison.default_adjustment
    if comparison is None:
        raise InputError("adjust applies to comparisons. Add pairwise=True or contrasts=, or leave it out.")
    if not isinstance(adjust, str) or adjust not in ADJUSTMENTS:
        raise InputError(f"Unknown adjust {adjust!r}. Choose one of: {', '.join(ADJUSTMENTS)}.")
    if adjust == "tukey" != comparison.default_adjustment:
        raise InputError(
            "Tukey's adjustment is for all pairs of means. Use adjust='dunnett', which suits any contrasts."
        )
    return adjust


def _is_ratio(scale: Any, request: Request, comparison: Comparison | None) -> bool:
    if not isinstance(scale, str) or scale not in (*SCALES, "ratio"):
        raise InputError(f"scale must be one of {', '.join(map(repr, (*SCALES, 'ratio')))}, not {scale!r}.")
    if scale == "ratio" and comparison is None and request.variable is None:
        raise InputError(
            "scale='ratio' compares means. Add pairwise=True or contrasts=, or use scale='response'."
        )
    if scale == "ratio" and comparison is not None and "polynomial" in comparison.named:
        raise InputError("A polynomial contrast is no ratio of two means. Use scale='link'.")
    return scale == "ratio"


def _report(
    fit: Fitted,
    request: Request,
    comparison: Comparison | None,
    adjust: Any,
    scale: Any,
    parameter: Any,
    level: float,
) -> pd.DataFrame:
    adjust, ratio, tables = _adjustment(comparison, adjust), _is_ratio(scale, request, comparison), []
    check_level(level)
    check_choice(request.weights, "weights", ("equal", "proportional"))
    scale = "link" if ratio else scale
    for quantity in choose_quantities(fit.model, scale, parameter):
        unit = log_ratio_unit(fit, quantity) if ratio else 1.0
        means, back, layout = estimate(fit, quantity, scale, parameter, request)
        means = means._replace(values=unit * means.values, slopes=unit * means.slopes)
        if comparison is None:
            table = means_table(means, back, layout, 1 - level)
        else:
            table = contrasts_table(means, back, layout, comparison, adjust, 1 - level, ratio)
        tables.append(exponentiated(table) if ratio else table)
    categories, name = fit.model.frame.categories, fit.model.frame.response_name
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=categories, names=[name])


def emmeans(
    fit: Fitted,
    factors: str | Sequence[str],
    pairwise: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    contrasts: Kind | Sequence[Kind] | None = None,
    control: Any = None,
    weights: str = "equal",
    adjust: str | None = None,
    scale: str = "link",
    parameter: str | None = None,
    level: float = 0.95,
    ddf: str = "satterthwaite",
) -> pd.DataFrame:
    """Estimated marginal means (least-squares means), or post hoc contrasts among them.

    The table has a row for each level of `factors`, with `estimate, se, df, lower, upper`. Contrasts have
    `statistic` and `p_value` too.

    A mean is the linear predictor with the random effects at zero, averaged over the levels of the other
    factors, with each covariate at its mean. A covariate with only two values, such as 0 and 1, counts as a
    factor. A nested factor is averaged within its parents. A mean or contrast that needs an empty cell is
    not estimable: it is NaN, and does not count in an adjustment.

    factors: a variable of the fixed terms or a factor that the formula makes, such as "cut(x, 3)"; or a list
        of them, of which the last varies fastest.
    pairwise: short for `contrasts="pairwise"`.
    by: variables within each of whose levels the means are given, or compared as a family of their own.
    at: other values for covariates, or some of a factor's levels, such as `{"age": [8, 14]}`.
    contrasts: "pairwise" for every two means; "control" for each minus the control; "consecutive" for each
        minus the one before; or "polynomial" for orthogonal trends up to degree 6. These have the usual whole
        coefficients, unless the levels are unevenly spaced numbers: then they follow that spacing and have
        length one. Your own are a dict such as `{"A vs rest": [1, -0.5, -0.5], "B vs C": {"B": 1, "C": -1}}`,
        or a table with a row for each contrast and the levels as columns. A list with one kind for each of
        `factors` gives interaction contrasts, that is, differences of differences.
    control: the control's level; by default the first. With several factors, a dict from factor to level.
    weights: "equal", or "proportional" to weight the combinations of the other factors by their frequencies
        among the rows that have the levels in `at`. Each row counts once, whatever its weight or trials.
    adjust: for the contrasts' p-values and intervals: "tukey" (the default for pairs), "dunnett" (the default
        for "control" and "consecutive"), "holm", "bonferroni", "fdr" (Benjamini and Hochberg's) or "none"
        (the default otherwise). "dunnett" is the multivariate t distribution with the contrasts' own
        correlation and each one's degrees of freedom, "mvt" in R. It suits any contrasts, and gives the same
        result in every run. "holm" and "fdr" have Bonferroni's intervals.
    scale: "link", or "response" to pass each mean and its limits through the inverse link, and back
        through what the formula does to the response, such as `log(y + 1)`. Errors and differences are
        then those of the responses, by the delta method. "ratio" exponentiates the contrasts of the link's
        scale, where they are tested: ratios of means for a log link or `log(y)`, odds ratios for a logit
        link, and for an ordinal model those of a higher category. Under zero inflation or truncation these
        describe the distribution before either. The other scales are those of `predict`. What is
        no inverse link of one predictor, as the mean under zero inflation or truncation is not, is computed
        in each cell and then averaged. An ordinal model's "link" is its latent variable, measured from the
        mean of the thresholds; "response" is the mean score, and "probability" has rows for each category.
    parameter: as for `predict`, the linear predictor whose means are wanted, such as "zero".
    ddf: as for `coef_table`.
    level: the coverage of the confidence intervals.

    Examples:
        >>> cake = jglmm.datasets.load("cake")
        >>> fit = jglmm.fit("angle ~ recipe + temp + (1 | recipe:replicate)", cake)
        >>> table = fit.emmeans("recipe", contrasts="control", control="A")
        >>> table[["estimate", "se", "p_value"]].round(2).loc["B - A"].tolist()
        [-1.48, 2.46, 0.77]
    """
    request = Request(factors, None, by, at, weights, ddf)
    return _report(
        fit, request, read_comparison(pairwise, contrasts, control), adjust, scale, parameter, level
    )


def emtrends(
    fit: Fitted,
    factors: str | Sequence[str],
    variable: str,
    pairwise: bool = False,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    contrasts: Kind | Sequence[Kind] | None = None,
    control: Any = None,
    weights: str = "equal",
    adjust: str | None = None,
    scale: str = "link",
    parameter: str | None = None,
    level: float = 0.95,
    ddf: str = "satterthwaite",
) -> pd.DataFrame:
    """Simple slopes: the slope in a covariate at each level of `factors`, or contrasts among those slopes.

    A slope is the derivative through every term and offset that reads the covariate, polynomials and splines
    included. It is taken at the covariate's mean, or at its values in `at`. Factors made of the covariate,
    such as `x > 4`, are held. The columns are those of `emmeans`, and so are `pairwise`, `by`, `contrasts`,
    `control`, `weights`, `adjust`, `parameter`, `level` and `ddf`.

    factors: as for `emmeans`, and may include the covariate itself. `[]` is short for the covariate alone,
        and gives the overall slope.
    variable: the covariate, or a term of it such as "log(x)" for the slope per unit of that term.
    scale: on "response" and the other scales of `predict`, the slope is taken in each cell and then averaged,
        as with `regrid="response"` in R. "ratio" exponentiates the slope on the link's scale, which gives the
        ratio or odds ratio per unit.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy")
        >>> fit = jglmm.fit("Reaction ~ poly(Days, 2) + (1 | Subject)", sleep)
        >>> fit.emtrends("Days", "Days", at={"Days": [1, 8]})["estimate"].round(2).tolist()
        [8.11, 12.83]
    """
    if not isinstance(variable, str):
        raise InputError(f"variable must be the name of one covariate, not {variable!r}.")
    request = Request(factors, variable, by, at, weights, ddf)
    return _report(
        fit, request, read_comparison(pairwise, contrasts, control), adjust, scale, parameter, level
    )
