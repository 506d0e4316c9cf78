"""`jglmm.correlation_test` and `jglmm.correlation_tests`: whether effects correlate across responses."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jglmm.dialects import entry_point, result_type
from jglmm.errors import ConvergenceWarning, DataWarning, InputError, warn
from jglmm.inference.testing.multiplicity import OF_P_VALUES, adjusted_p
from jglmm.inference.testing.ratios import simulated_p_value
from jglmm.models.correlations.independence import Ratio, read_responses
from jglmm.models.correlations.residuals import residual_warning
from jglmm.models.multivariate import make_fit
from jglmm.models.result import Fit
from jglmm.report.tree_plot import plot_tree, tree_height


class CorrelationTest:
    """The likelihood-ratio test that the random effects of different responses are independent.

    statistic: the test statistic, after Bartlett's correction if it was asked for. NaN if a fit failed.
    df: the degrees of freedom.
    p_value: from the χ² distribution.
    uncorrected: twice the gain in log-likelihood, which is `statistic` times `correction`.
    correction: the mean of `null_statistics` over df; 1 without replicates.
    null_statistics: the uncorrected statistic of each null replicate; NaN where one could not be fitted.
    p_bootstrap: the share of these, with the data counted as one more, that reach `uncorrected`.
    statistic_error: the Monte Carlo error that the iterative solver gives the statistic; otherwise zero.
    fit: the joint fit.
    separate: a dict of each response's own fit.
    null: with `correlation="responses"`, the joint fit with independent effects, which takes the place of the
        separate ones in the test; otherwise None.
    singular: whether a fit under the hypothesis is, which makes the χ² reference doubtful.
    """

    def __init__(self, ratio: Ratio) -> None:
        self.df, self.uncorrected, self.null_statistics = ratio.df, ratio.statistic, ratio.null_statistics
        self.fit: Fit = make_fit(ratio.joint)
        self.separate: dict[str, Fit] = {name: make_fit(fit) for name, fit in ratio.separate.items()}
        self.null: Fit | None = None if ratio.null is None else make_fit(ratio.null)
        self.singular = any(
            fit.singular for fit in (self.separate.values() if self.null is None else [self.null])
        )
        self.p_bootstrap = simulated_p_value(self.uncorrected, self.null_statistics)
        self.correction = math.nan if len(self.null_statistics) else 1.0
        if len(usable := self.null_statistics[~np.isnan(self.null_statistics)]):
            self.correction = float(usable.mean() / self.df) or math.nan
        self.statistic = ratio.statistic / self.correction
        self.statistic_error = ratio.error / self.correction
        self.p_value = float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        corrected = f", Bartlett's correction {self.correction:.3f}" * bool(len(self.null_statistics))
        return (
            f"<CorrelationTest of {', '.join(self.separate)} by {'REML' if self.fit.reml else 'ML'}: "
            f"statistic {self.statistic:.2f}, df {self.df}, p_value {self.p_value:.3g}{corrected}>"
        )


def _adjusted(p: np.ndarray, adjust: str) -> np.ndarray:
    """A test that failed still counts as one of the family, and stays NaN."""
    return np.where(np.isnan(p), np.nan, adjusted_p(np.nan_to_num(p, nan=1.0), adjust))


def _digits(test: CorrelationTest) -> float:
    """-log₁₀ p. Where p underflows, this is the tail's expansion."""
    if test.p_value > 1e-300:
        return -math.log10(test.p_value)
    shape, half = test.df / 2, test.statistic / 2
    return (half - shape * math.log(half) + math.log(half - shape + 1) + math.lgamma(shape)) / math.log(10)


@result_type
class CorrelationTests:
    """The correlation test for every pair of some responses.

    responses: their names, in the order of the formulas.
    tests: `{(first, second): CorrelationTest}`.
    adjust: how `p_adjusted` allows for the number of pairs.
    """

    def __init__(self, responses: list[str], tests: Iterable[CorrelationTest], adjust: str) -> None:
        self.responses, self.adjust = responses, adjust
        self.tests = dict(zip(itertools.combinations(responses, 2), tests, strict=True))

    def __repr__(self) -> str:
        return f"Correlation tests (adjustment: {self.adjust})\n{self.table}"

    @property
    def table(self) -> pd.DataFrame:
        """A row a pair: `statistic`, `df`, `p_value`, `p_adjusted` and `singular`; with null replicates
        also `correction` and `p_bootstrap`."""
        tests = list(self.tests.values())
        names = ["statistic", "df", "p_value", "singular"]
        names += ["correction", "p_bootstrap"] * bool(len(tests[0].null_statistics))
        index = pd.MultiIndex.from_tuples(list(self.tests), names=["first", "second"])
        table = pd.DataFrame({name: [getattr(test, name) for test in tests] for name in names}, index)
        table.insert(3, "p_adjusted", _adjusted(table["p_value"].to_numpy(), self.adjust))
        return table

    @property
    def linkage(self) -> np.ndarray:
        """The tree of `responses` in SciPy's format, by complete linkage.

        Two responses lie 1 / (1 - log₁₀ p) apart, for their unadjusted p-value. So the most clearly
        correlated ones join first, and a node's height gives the largest p-value of a pair under it.
        """
        from scipy.cluster.hierarchy import linkage

        if failed := [pair for pair, test in self.tests.items() if math.isnan(test.p_value)]:
            raise InputError(
                f"The tree needs every pair, and {' and '.join(failed[0])} could not be tested. Simplify "
                "their formulas, or leave one of them out."
            )
        return linkage(tree_height(np.array([_digits(test) for test in self.tests.values()])), "complete")

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the tree, on `ax` if it is given, and return the matplotlib axes."""
        return plot_tree(self.linkage, self.responses, ax)


def _warn(ratios: Sequence[Ratio]) -> None:
    """A response's own fit is in many pairs, and warns once."""
    for message in dict.fromkeys(message for ratio in ratios for message in ratio.messages):
        warn(message, ConvergenceWarning)
    assumed = {name: fit for ratio in ratios if ratio.null is None for name, fit in ratio.separate.items()}
    if caution := residual_warning(assumed):
        warn(caution, DataWarning)


@entry_point
def correlation_test(
    formulas: Sequence[str], data: Any, bartlett: int = 0, *, family: Any = "gaussian", **options: Any
) -> CorrelationTest:
    """Test whether the random effects of two or more responses are correlated across the responses.

    The statistic is twice the gain in log-likelihood of `fit(formulas, data)` over the separate fits. It is
    referred to χ², with a degree of freedom for each covariance between effects of different responses.
    Both sides have the same fixed effects, so Gaussian responses are compared by REML unless `reml=False`.

    formulas, data, family: as for a multivariate model in `jglmm.fit`, with a formula for each response.
    bartlett: the number of replicates to simulate under the hypothesis, from `seed`. The statistic is
        then scaled so that their mean is df, which corrects the type I error with few groups.
    options: as in `fit`: link, method (one that maximises the likelihood), reml, nodes, weights, offset,
        dispersion, correlation, covariance, solver, missing, max_iter, tol, seed, optimizer, progress and
        env; and the `devices` to share the replicates among.

    If a fit fails there is a `ConvergenceWarning`, and the statistic is NaN. `correlation="responses"` lets
    the residuals of Gaussian responses correlate on both sides. Without it the test assumes that they are
    independent, and there is a `DataWarning` if they are not.
    """
    study = read_responses(formulas, data, family, bartlett, options)
    ratio = study.ratio(study.joint(range(len(formulas))))
    _warn([ratio])
    return CorrelationTest(ratio)


@entry_point
def correlation_tests(
    formulas: Sequence[str],
    data: Any,
    adjust: str = "bonferroni",
    *,
    bartlett: int = 0,
    family: Any = "gaussian",
    **options: Any,
) -> CorrelationTests:
    """`correlation_test` for every pair of the responses, and the tree that the p-values give.

    adjust: "bonferroni", "holm", "fdr" (Benjamini and Hochberg) or "none".

    Returns `CorrelationTests`. The other arguments are those of `correlation_test`.
    """
    if not isinstance(adjust, str) or adjust not in OF_P_VALUES:
        raise InputError(f"adjust must be one of {', '.join(OF_P_VALUES)}, not {adjust!r}.")
    study = read_responses(formulas, data, family, bartlett, options)
    joints = [study.joint(pair) for pair in itertools.combinations(range(len(formulas)), 2)]
    ratios = [study.ratio(joint) for joint in joints]
    _warn(ratios)
    return CorrelationTests(study.model.names, map(CorrelationTest, ratios), adjust)
