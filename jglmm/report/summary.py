"""The summary of a fit, in the order that lme4 users know."""

import math
import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jglmm.core.covariances import covariance
from jglmm.core.covariances.terms.base import TermCovariance
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.nonlinear import curve_of
from jglmm.errors import InputError
from jglmm.formula import Frame
from jglmm.formula.coding.wide import Shown
from jglmm.formula.language.syntax import parse_sides
from jglmm.inference.diagnosis.residuals import scaled_residuals
from jglmm.inference.estimates import covariances
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.inference.prediction.host_families import fitted_sizes
from jglmm.inference.testing.hypotheses import coef_table
from jglmm.inference.testing.reference import advice_on_df, two_sided
from jglmm.inference.uncertainty.information import dispersion_se, has_information
from jglmm.inference.uncertainty.linear import is_quick
from jglmm.inference.uncertainty.term_parameters import collective_name
from jglmm.inference.uncertainty.thresholds import threshold_se, thresholds
from jglmm.report.page import Summary, Table
from jglmm.report.structures import LONGEST_RUN, structure_table
from jglmm.specification.model import Model

_METHODS = {
    "laplace": "Laplace",
    "henderson": "Henderson's fixed point",
    "em": "EM",
    "pql": "penalised quasi-likelihood",
    "engel_keen": "Engel and Keen's linearisation",
    "mql": "marginal quasi-likelihood",
    "gar": "Gilmour, Anderson and Rae's linearisation",
    "gumbel": "the Gumbel linearisation",
    "mcem": "Monte Carlo EM",
    "saem": "stochastic approximation EM",
}
_FORMULAS = {"zero": "Zero inflation", "dispersion": "Dispersion"}


def aligned_numbers(values: Iterable[float], digits: int = 4) -> list[str]:
    """A column with common decimals, enough for `digits` of its smallest entry if that stays short."""
    values = list(values)
    sizes = [math.floor(math.log10(abs(value))) for value in values if math.isfinite(value) and value]
    if not sizes or max(sizes) > 8 or max(sizes) < -4 or max(sizes) - min(sizes) > 5:
        return [f"{value:.{digits}g}" for value in values]
    decimals = min(max(digits - 1 - min(sizes), 0), max(7 - max(sizes), 0))
    return [f"{value:.{decimals}f}" for value in values]


def p_value_text(value: float) -> str:
    return "<2e-16" if value < 2e-16 else f"{value:.2e}" if value < 1e-3 else f"{value:.4f}"


def family_line(frame: Frame, family: Distribution) -> str:
    success = "" if frame.success is None else f"; success is {frame.response_name} = {frame.success}"
    link = (
        ""
        if family.named and not (curve_of(family) and family.link != "identity")
        else f" ({family.link} link)"
    )
    return f"Family: {family.name}{link}{success}"


def _parameters(model: Model) -> list[str]:
    """Each named parameter's formula, with its link."""
    links = dict(getattr(model.distribution.innermost, "parameters", ()))
    lines = []
    for name in model.distribution.named:
        link, text = links.get(name, "identity"), model.predictors[name].frame.coding.formula
        right = text[slice(*parse_sides(text)[1].span)]
        lines.append(f"  {name if link == 'identity' else f'{link}({name})'} ~ {right}")
    return lines


def _title(fit: Fitted) -> str:
    kind = "linear" if fit.model.distribution.linear else "generalised linear"
    kind = "nonlinear" if curve_of(fit.model.distribution) else kind
    kind += " mixed model" if fit.model.widths else " model"
    kind = (kind if len(fit.responses) == 1 else f"multivariate {kind}").capitalize()
    how = (
        f"adaptive Gauss-Hermite, {fit.method.nodes} nodes"
        if fit.method.name == "agq"
        else _METHODS.get(fit.method.name)
    )
    if fit.uncertainty is Uncertainty.WORKING:
        return f"{kind} fitted by {how} ({'REML' if fit.reml else 'ML'})"
    return f"{kind} fitted by {'REML' if fit.reml else 'maximum likelihood'}" + (f" ({how})" if how else "")


def rows_text(frame: Frame) -> str:
    """How many rows were used, and how many were not."""
    counts = {"missing values": frame.n_missing, "zero weight": frame.n_zero_weight}
    dropped = ", ".join(f"{count} dropped for {why}" for why, count in counts.items() if count)
    return f"Rows: {len(frame.index)}" + (f" ({dropped})" if dropped else "")


def _header(fit: Fitted) -> list[str]:
    frame, notes, lines = fit.model.frame, fit.diagnostics, []
    for own in fit.responses:
        lines.append(f"Formula: {own.formula if len(own.formula) < 1000 else own.formula[:1000] + ' ...'}")
        if not fit.model.distribution.linear:
            lines.append(family_line(own.model.frame, own.model.distribution))
    lines += _parameters(fit.model)
    lines += [
        f"{_FORMULAS[name]}: {part.frame.coding.formula}"
        for name, part in fit.model.predictors.items()
        if part.separate
    ]
    if known := [name for name in fit.model.known if name not in fit.model.priors]:
        lines.append(f"Known covariance among the levels of: {', '.join(known)}")
    groups = ", ".join(f"{name} {len(terms[0].levels)}" for name, terms in fit.model.shown.items())
    lines.append(rows_text(frame) + (f"; groups: {groups}" if groups else ""))
    if notes["solver"] == "iterative":
        lines.append(
            f"Solver: iterative; the log-likelihood has a Monte Carlo error of {notes['loglik_error']:.2g}"
            f", and the criteria of {2 * notes['loglik_error']:.2g}"
        )
    if "acceptance_rate" in notes:
        lines.append(f"Sampler: acceptance rate {notes['acceptance_rate']:.2f}, R-hat {notes['r_hat']:.3f}")
    return lines


def _criteria(fit: Fitted) -> Table | list[str]:
    if not fit.method.maximises and math.isnan(fit.loglik):
        return []
    header = ["logLik", "REML criterion" if fit.reml else "-2 logLik", "AIC", "BIC"]
    return Table("Fit", header, [[f"{v:.2f}" for v in (fit.loglik, -2 * fit.loglik, fit.aic, fit.bic)]], 0)


def _residuals(fit: Fitted) -> Table | list[str]:
    try:
        with np.errstate(all="ignore"):
            scaled = np.concatenate([scaled_residuals(own) for own in fit.responses])
            quartiles = np.quantile(scaled, [0, 0.25, 0.5, 0.75, 1])
    except InputError:
        return []
    return Table(
        "Scaled residuals", ["Min", "1Q", "Median", "3Q", "Max"], [[f"{q:.3f}" for q in quartiles]], 0
    )


def _effect_rows(term: TermCovariance, matrix: pd.DataFrame) -> list[tuple[str, float, list[str]]]:
    """A name, a variance and correlations for each. A structure's name stands in place of its correlations,
    and one row serves for effects of one variance, or for very many."""
    names, values = list(matrix.index), matrix.to_numpy()
    variances, rows = np.diag(values), []
    if covariance.structured((term,)):
        tag = [f"({term.name})"]
        if term.whitening == "common" or term.width > LONGEST_RUN:
            count = f"{term.width} effects" if term.whitening == "common" else f"mean of {term.width} effects"
            return [(f"{collective_name(names)} ({count})", variances.mean(), tag)]
        return [(name, variance, tag) for name, variance in zip(names, variances, strict=True)]
    for i, name in enumerate(names):
        products = zip(values[i, :i], variances[i] * variances[:i], strict=True)
        rows.append((name, variances[i], [f"{c / math.sqrt(v):.2f}" if v > 0 else "-" for c, v in products]))
    return rows


def _term_rows(fit: Fitted, shown: Shown) -> list[tuple[str, float, list[str]]]:
    values, names = covariances(fit.model, fit.estimates.root)[shown.key], fit.model.effect_names[shown.key]
    if shown.time is not None:
        return [(f"{collective_name(shown.columns)} ({len(shown.columns)} effects)", values[0, 0], ["(ar1)"])]
    factor = next(factor for factor in fit.model.factors if factor.name == shown.key)
    matrix, placed = pd.DataFrame(values, names, names), covariance.placed(factor.covariances)
    own = [(term, at) for term, at, _ in placed if shown.place.start <= at.start < shown.place.stop]
    return [row for term, at in own for row in _effect_rows(term, matrix.iloc[at, at])]


def _random_effects(fit: Fitted) -> Table | list[str]:
    labels, variances, correlations = [], [], []
    for group, terms in fit.model.shown.items():
        for index, (name, variance, rest) in enumerate(
            row for term in terms for row in _term_rows(fit, term)
        ):
            labels.append(["" if index else group, name])
            variances.append(variance)
            correlations.append(rest)
    if not labels:
        return []
    for own in fit.responses:
        if own.model.distribution.has_sigma and np.ndim(own.row_dispersion) == 0:
            labels.append(["Residual", "" if own is fit else str(own.model.frame.response_name)])
            variances.append(own.row_dispersion)
            correlations.append([])
    width = max(map(len, correlations))
    columns = zip(
        labels, aligned_numbers(variances), aligned_numbers(np.sqrt(variances)), correlations, strict=True
    )
    rows = [
        [*label, variance, sd, *rest, *[""] * (width - len(rest))] for label, variance, sd, rest in columns
    ]
    header = ["Groups", "Name", "Variance", "Std.Dev.", *["Corr", *[""] * width][:width]]
    return Table("Random effects", header, rows, 2)


def _z_tests(statistic: np.ndarray) -> dict[str, list[str]]:
    p_values = two_sided(statistic, np.array(np.inf))
    return {"z value": [f"{z:.3f}" for z in statistic], "Pr(>|z|)": [p_value_text(p) for p in p_values]}


def _dispersion_table(fit: Fitted, title: str) -> Table:
    coef, whole = fit.dispersion_coef, fit if fit.whole is None else fit.whole[0]
    columns = {"": list(coef.index), "Estimate": aligned_numbers(coef)}
    if whole.converged and has_information(whole):
        if is_quick(whole):
            se = dispersion_se(fit)
            columns |= {"Std. Error": aligned_numbers(se), **_z_tests((coef / se).to_numpy())}
        else:
            title += "; dispersion_se computes the errors"
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def _dispersion(fit: Fitted, prefix: str) -> Table | list[str]:
    """Of one response. A Gaussian's single variance stands among the random effects, if there are any."""
    family = fit.model.distribution
    meaning = f" ({family.dispersion.label})" if family.dispersion.label else ""
    if np.ndim(fit.row_dispersion) and not fit.model.dispersions:
        return [f"{prefix}Dispersion{meaning}: known for each row"]
    if np.ndim(fit.row_dispersion):
        what = "residual variance" if family.has_sigma else "dispersion"
        return _dispersion_table(fit, f"{prefix}Log {what}{meaning}")
    if not family.has_dispersion:
        return []
    if not fit.model.dispersions:
        return [f"{prefix}Dispersion{meaning}: held at {fit.row_dispersion:.5g}"]
    if family.has_sigma:
        mixed = (fit if fit.whole is None else fit.whole[0]).model.widths
        return [] if mixed else [f"{prefix}Residual standard deviation: {fit.sigma:.5g}"]
    return [f"{prefix}Dispersion{meaning}: {fit.dispersion:.5g}"]


def _residual_model(fit: Fitted) -> list[Table | list[str]]:
    parts = [
        _dispersion(own, "" if own is fit else f"{own.model.frame.response_name}: ") for own in fit.responses
    ]
    if len(shapes := fit.family_parameters):
        parts.append([f"Family parameter {name}: {value:.5g}" for name, value in shapes.items()])
    if (series := fit.model.series) is None:
        return parts
    return [*parts, series.describe(fit.estimates.delta[fit.model.kappa_span])]


def _fixed_effects(fit: Fitted) -> list[Table | list[str]]:
    model, family = fit.model, fit.model.distribution
    coef, se = fit.coef.take(model.shown_columns), fit.se.take(model.shown_columns)
    if "zero" not in model.predictors or not model.predictors["zero"].separate:
        return [_coefficients(fit, coef, se, "Fixed effects")]
    zeros = (
        "Zero-inflation model (logit of a structural zero)"
        if family.conditional.has_zeros
        else "Hurdle model (logit of a zero)"
    )
    return [
        _coefficients(fit, coef, se, "Conditional model"),
        _coefficients(fit, fit.zero_coef, fit.zero_se, zeros),
    ]


def _coefficients(fit: Fitted, coef: pd.Series, se: pd.Series, title: str) -> Table | list[str]:
    if coef.empty:
        return []
    statistic = (coef / se).to_numpy()
    columns = {"": list(coef.index), "Estimate": aligned_numbers(coef), "Std. Error": aligned_numbers(se)}
    ratios = [f"{value:.3f}" for value in statistic]
    if fit.uncertainty is Uncertainty.EXACT and fit.converged and is_quick(fit):
        table = coef_table(fit)
        columns["df"] = ["inf" if value > 1e12 else f"{value:.1f}" for value in table["df"]]
        columns |= {"t value": ratios, "Pr(>|t|)": [p_value_text(value) for value in table["p_value"]]}
        title += " (Satterthwaite's df)" if fit.model.widths else ""
    elif fit.uncertainty is Uncertainty.EXACT:
        columns["t value"] = ratios
    else:
        columns |= _z_tests(statistic)
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def _thresholds(fit: Fitted) -> Table | list[str]:
    if (cuts := thresholds(fit)).empty:
        return []
    rows = zip(cuts.index, aligned_numbers(cuts), aligned_numbers(threshold_se(fit)), strict=True)
    return Table("Thresholds", ["", "Estimate", "Std. Error"], list(rows))


def wrapped(notes: Iterable[str]) -> list[str]:
    """Notes as lines of a page."""
    return [line for note in notes for line in textwrap.wrap(note, 100)]


def _notes(fit: Fitted) -> list[str]:
    notes = []
    if fit.uncertainty is Uncertainty.EXACT and fit.converged and len(fit.coef) and not is_quick(fit):
        notes.append("The df and p-values take a while for a model this large; coef_table() computes them.")
    if fit.singular:
        notes.append("The fit is singular: a variance is zero, or some effects are perfectly correlated.")
        notes += advice_on_df(fit)
    if fit.converged:
        mean = fit.fitted.to_numpy() if fit.views else fit.mean
        notes += fit.distribution.notes(mean, fit.row_dispersion, fitted_sizes(fit.model))
    if aliased := fit.diagnostics["aliased"]:
        notes.append(f"Aliased with earlier columns, and not estimated: {', '.join(aliased)}.")
    return wrapped(notes)


def summary(fit: Fitted) -> Summary:
    """The fit on one page: criteria, variance components and tests of the fixed effects. It prints as text,
    and a notebook shows it as HTML."""
    # Warnings come before any number, so that a failed fit cannot be mistaken for a good one.
    warnings = wrapped(f"WARNING: {message}" for message in fit.messages)
    parts = [
        _criteria(fit),
        _residuals(fit),
        _random_effects(fit),
        *_residual_model(fit),
        structure_table(fit),
        *_fixed_effects(fit),
        _thresholds(fit),
    ]
    return Summary(_title(fit), [_header(fit), warnings, *parts, _notes(fit)])
