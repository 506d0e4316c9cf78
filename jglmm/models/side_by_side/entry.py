"""`jglmm.table`: fits side by side, for a screen or a paper."""

from collections.abc import Iterable, Mapping
from typing import Any

from jglmm.core.estimators.interface import whole_number
from jglmm.dialects import entry_point, result_type
from jglmm.errors import InputError
from jglmm.inference.intervals.requests import check_level
from jglmm.models.result import Fit
from jglmm.models.wrapper import Result, record_of
from jglmm.report.side_by_side import formats
from jglmm.report.side_by_side.contents import Sheet, sheet

_MOST_DIGITS = 15


@result_type
class FitTable(Result[Sheet]):
    """The result of `jglmm.table`. It prints as text, and a notebook shows it as HTML."""

    def to_text(self) -> str:
        """Aligned columns, for a font of fixed width."""
        return formats.as_text(self._record)

    def to_html(self) -> str:
        """A fragment of a page, which needs no style sheet."""
        return formats.as_html(self._record)

    def to_markdown(self) -> str:
        """A pipe table, as GitHub and Pandoc read it, with the notes in a paragraph below."""
        return formats.as_markdown(self._record)

    def to_latex(self) -> str:
        """A `tabular` and its notes, to put in a `table` environment. It needs no package. Letters beyond
        ASCII are left as they are, so the document must have fonts for them."""
        return formats.as_latex(self._record)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _names(names: Any, count: int) -> list[str]:
    if names is None:
        return [f"Model {number + 1}" for number in range(count)]
    in_order = isinstance(names, Iterable) and not isinstance(names, str | Mapping | set | frozenset)
    found = [str(name) for name in (names if in_order else [names] * isinstance(names, str))]
    if len(found) != count or len(set(found)) != count or not all(map(str.strip, found)):
        raise InputError(f"names must be a list with a different name for each of the {count} fits.")
    return found


@entry_point
def table(
    *fits: Fit, names: Iterable[str] | None = None, digits: int = 3, level: float | None = None
) -> FitTable:
    """A regression table with a column for each of `fits`: a `FitTable`, for text, HTML, Markdown or LaTeX.

    It has the fixed effects, any zero model, thresholds and dispersion model, the variance components as SDs
    and correlations, the other covariance parameters, and the rows, groups, log-likelihood and AIC. A fit
    that is singular, has a warning or did not converge is marked under its name. A note says where
    likelihoods cannot be compared, as for REML fits with different fixed effects or for different rows.
    Nothing is refitted; `jglmm.compare` does that, and tests.

    names: the headings of the columns. The default is "Model 1", "Model 2" and so on.
    digits: the number of decimals, of which the log-likelihood and AIC get at most two. A number that would
        vanish at that precision gets an exponent.
    level: a confidence level such as 0.95, for the Wald intervals of `confint` in place of standard errors.
        Variance components have neither; see `confint` for them.

    Examples:
        >>> sleep = jglmm.datasets.load("sleepstudy")
        >>> fits = [jglmm.fit(f"Reaction ~ Days + ({z} | Subject)", sleep) for z in ("1", "Days")]
        >>> jglmm.table(*fits, names=["Intercepts", "Slopes"], digits=1)
                                          Intercepts     Slopes
        --------------------------------------------------------
        Fixed effects
          Intercept                            251.4      251.4
                                                (9.7)      (6.8)
          Days                                  10.5       10.5
                                                (0.8)      (1.5)
        Random effects
          sd(Intercept | Subject)               37.1       24.7
          sd(Days | Subject)                                5.9
          cor(Intercept, Days | Subject)                    0.1
        Residuals and family
          sigma                                 31.0       25.6
        Fit
          Response                          Reaction   Reaction
          Family                            gaussian   gaussian
          Method                                REML       REML
          Rows                                   180        180
          Groups: Subject                         18         18
          Log-likelihood                      -893.2     -871.8
          AIC                                 1794.5     1755.6
        --------------------------------------------------------
        Standard errors in parentheses.
    """
    if not fits:
        raise InputError("table needs at least one fit, as in table(a, b).")
    for other in fits:
        if not isinstance(other, Fit):
            raise InputError(
                f"table takes the results of jglmm.fit, not a {type(other).__name__}. Write table(a, b), or "
                "table(*fits) for a list, and give the headings as names=."
            )
    if (digits := whole_number(digits, "digits", 0)) > _MOST_DIGITS:
        raise InputError(f"digits must be at most {_MOST_DIGITS}, not {digits}.")
    if level is not None:
        check_level(level)
    records = dict(zip(_names(names, len(fits)), map(record_of, fits), strict=True))
    return FitTable(sheet(records, digits, level))
