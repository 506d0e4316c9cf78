"""What a table of several fits says, as plain text in cells."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jglmm.inference.fitted import Fitted
from jglmm.inference.testing.comparable import difference_of_fits, share_restricted_likelihood
from jglmm.inference.testing.hypotheses import all_coefficients
from jglmm.inference.testing.reference import t_limit
from jglmm.inference.uncertainty.information import dispersion_se, parameter_values, variance_parameters
from jglmm.inference.uncertainty.thresholds import threshold_se, thresholds

_SECTIONS = (
    _FIXED := "Fixed effects",
    _ZERO := "Zero model (logit)",
    _THRESHOLDS := "Thresholds",
    _DISPERSION := "Dispersion model (log)",
    _RANDOM := "Random effects",
    _REST := "Residuals and family",
    _FIT := "Fit",
)
_UNITLESS = ("cor", "rho")
_ORDER_OF_FIT = ("Response", "Family", "Correlation", "Method", "Rows", "Groups", "Log-likelihood", "AIC")


class Cell(NamedTuple):
    """`beneath` is a standard error or an interval. Only `numeric` cells are typeset as numbers."""

    text: str = ""
    beneath: str = ""
    numeric: bool = False


class Sheet(NamedTuple):
    """For each column a name and any mark of trouble; for each section, the cells by the label of the row."""

    names: list[str]
    marks: list[str]
    sections: dict[str, dict[str, list[Cell]]]
    notes: list[str]


Entry = tuple[str, str, Cell]


def _numbers(values: Sequence[float], size: float, digits: int) -> list[str]:
    """With `digits` decimals, or with exponents if that would show too much, or nothing of `size`."""
    unseen = 0 < abs(size) < 10.0 ** -max(digits, 1)
    huge = any(1e9 <= abs(value) < math.inf for value in values)
    style = f"z.{max(digits - 1, 1)}e" if unseen or huge else f"z.{digits}f"
    return [format(value, style) for value in values]


class _Column(NamedTuple):
    fit: Fitted
    digits: int
    level: float | None

    def estimate(self, value: float, se: float = math.nan, df: float = math.inf) -> Cell:
        if math.isnan(value):
            return Cell("n/a")
        if math.isnan(se) or not self.fit.converged:
            return Cell(_numbers([value], value, self.digits)[0], numeric=True)
        if self.level is None:
            text, error = _numbers([value, se], se, self.digits)
            return Cell(text, f"({error})", True)
        reach = se * float(t_limit(1 - self.level, np.array(df)))
        text, lower, upper = _numbers([value, value - reach, value + reach], reach, self.digits)
        return Cell(text, f"[{lower}, {upper}]", True)

    def coefficients(self) -> Iterator[Entry]:
        fit, model = self.fit, self.fit.model
        df = np.full(len(fit.coef), np.inf)
        if self.level is not None and fit.converged and len(df):
            df = all_coefficients(fit)["df"].to_numpy()
        columns = zip(fit.coef, fit.se, df, model.frame.aliased, strict=True)
        cells = [Cell("aliased") if aliased else self.estimate(*rest) for *rest, aliased in columns]
        yield from ((_FIXED, model.frame.columns[at], cells[at]) for at in model.shown_columns)
        if len(names := fit.zero_coef.index):
            yield from zip(itertools.repeat(_ZERO), names, cells[model.column_spans["zero"]])
        for (name, value), se in zip(thresholds(fit).items(), threshold_se(fit), strict=True):
            yield _THRESHOLDS, str(name), self.estimate(value, se)

    def dispersions(self) -> Iterator[Entry]:
        for own in self.fit.responses:
            model, prefix = own.model, "" if own is self.fit else f"{own.model.frame.response_name}:"
            if model.log_dispersion is not None and model.dispersions:
                for (name, value), se in zip(own.dispersion_coef.items(), dispersion_se(own), strict=True):
                    yield _DISPERSION, f"{prefix}{name}", self.estimate(value, se)
            elif model.log_dispersion is not None:
                held = "known" if np.ndim(own.row_dispersion) else f"{own.row_dispersion:.5g}"
                yield _REST, f"{prefix}dispersion (held)", Cell(held)

    def variances(self) -> Iterator[Entry]:
        model, estimates = self.fit.model, self.fit.estimates
        values = parameter_values(model, estimates.root, estimates.delta)
        families = [part.named_family for part in model.parts for _ in range(part.dispersions)]
        for (label, kind, row, _), value in zip(variance_parameters(model), values, strict=True):
            # Dispersions that mean different things do not share a row.
            if kind == "dispersion":
                label = f"{label} ({families[row].name})"
            if kind != "log":
                section = _RANDOM if kind in ("sd", "cor", "loading", "level") else _REST
                yield (
                    section,
                    label,
                    self.estimate(round(value, max(self.digits, 1)) if kind in _UNITLESS else value),
                )

    def description(self) -> Iterator[Entry]:
        fit, model = self.fit, self.fit.model
        families = [
            own.family + f" ({own.link})" * (not own.model.distribution.linear) for own in fit.responses
        ]
        yield _FIT, "Response", Cell(", ".join(str(part.frame.response_name) for part in model.parts))
        yield _FIT, "Family", Cell(", ".join(dict.fromkeys(families)))
        if model.series is not None:
            yield _FIT, "Correlation", Cell(model.series.text)
        how = "" if fit.method.name == "exact" else f" ({fit.method.name})"
        yield (
            _FIT,
            "Method",
            Cell(("REML" if fit.reml else "ML") + how if _has_likelihood(fit) else fit.method.name),
        )
        yield _FIT, "Rows", Cell(str(fit.nobs))
        yield from (
            (_FIT, f"Groups: {name}", Cell(str(len(own[0].levels)))) for name, own in model.shown.items()
        )
        for label, value in (("Log-likelihood", fit.loglik), ("AIC", fit.aic)):
            shown = fit.converged and _has_likelihood(fit)
            yield (
                _FIT,
                label,
                Cell(f"{value:z.{min(self.digits, 2)}f}", numeric=True) if shown else Cell("n/a"),
            )

    def entries(self) -> Iterable[Entry]:
        return itertools.chain(self.coefficients(), self.dispersions(), self.variances(), self.description())


def _has_likelihood(fit: Fitted) -> bool:
    return not math.isnan(fit.loglik)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _obstacle(first: Fitted, second: Fitted) -> str | None:
    """Why two likelihoods cannot be set against each other."""
    if difference := difference_of_fits(first, second):
        return "they " + difference.partition(". ")[0]
    if first.reml != second.reml:
        return "one is by REML and the other by ML"
    if first.reml and not share_restricted_likelihood([first, second]):
        return "they are by REML with different fixed effects"
    return None


def _comparisons(fits: dict[str, Fitted]) -> Iterator[str]:
    """The fits fall into sets that can be compared. There is a note for each pair of sets."""
    sets: list[list[str]] = []
    for name, fit in fits.items():
        if fit.converged and _has_likelihood(fit):
            home = next((own for own in sets if not _obstacle(fits[own[0]], fit)), None)
            sets.append([name]) if home is None else home.append(name)
    reasons: dict[str | None, list[tuple[list[str], list[str]]]] = {}
    for one, other in itertools.combinations(sets, 2):
        reasons.setdefault(_obstacle(fits[one[0]], fits[other[0]]), []).append((one, other))
    for reason, pairs in reasons.items():
        apart = [own for own in sets if any(own in pair for pair in pairs)]
        which = "; ".join(f"{_listed(one)} with {_listed(other)}" for one, other in pairs)
        if len(pairs) == math.comb(len(apart), 2) and all(len(own) == 1 for own in apart):
            which = _listed([own[0] for own in apart])
        yield f"Do not compare the log-likelihood or AIC of {which}: {reason}."


def _mark(fit: Fitted) -> str:
    if not fit.converged:
        return "NOT CONVERGED"
    return "singular" if fit.singular else "see warning" if fit.messages else ""


def _notes(fits: dict[str, Fitted], level: float | None) -> Iterator[str]:
    yield (
        "Standard errors in parentheses."
        if level is None
        else f"{100 * level:g}% Wald intervals in brackets."
    )
    for name, fit in fits.items():
        if not fit.converged:
            yield f"{name} did not converge: its numbers are where the search stopped, and are not estimates."
            continue
        if fit.singular:
            yield f"{name} is singular: a variance is zero, or some effects are perfectly correlated."
        yield from (
            f"Warning for {name}: {message.partition('. ')[0].rstrip('.')}." for message in fit.messages
        )
        if (error := fit.estimates.error) > 0:
            yield f"The log-likelihood of {name} has a Monte Carlo error of {error:.2g}."
    yield from _comparisons(fits)


def sheet(fits: dict[str, Fitted], digits: int, level: float | None) -> Sheet:
    """Rows are matched by name, and stand in the order in which they first occur."""
    sections: dict[str, dict[str, list[Cell]]] = {title: {} for title in _SECTIONS}
    for index, fit in enumerate(fits.values()):
        with np.errstate(all="ignore"):
            for title, label, cell in _Column(fit, digits, level).entries():
                sections[title].setdefault(label, [Cell()] * len(fits))[index] = cell
    order = sorted(sections[_FIT], key=lambda label: _ORDER_OF_FIT.index(label.partition(":")[0]))
    sections[_FIT] = {label: sections[_FIT][label] for label in order}
    filled = {title: rows for title, rows in sections.items() if rows}
    return Sheet([*fits], [_mark(fit) for fit in fits.values()], filled, [*_notes(fits, level)])
