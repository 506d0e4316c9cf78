"""The summary of a mixture."""

import textwrap
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from jglmm.inference.testing.reference import two_sided
from jglmm.report.page import Summary, Table
from jglmm.report.summary import aligned_numbers, p_value_text, wrapped

if TYPE_CHECKING:
    from jglmm.models.mixtures.result import Mixture

_METHODS = {
    "em": "EM",
    "sem": "stochastic EM",
    "saem": "stochastic approximation EM",
    "gumbel": "EM on the Gumbel linearisation",
    "mcem": "Monte Carlo EM",
}


def _title(mixture: "Mixture") -> str:
    model = mixture._model
    kind = ("linear" if model.distribution.linear else "generalised linear") + " mixed" * bool(model.widths)
    plural = "s" * (mixture.components > 1)
    return f"Mixture of {mixture.components} {kind} model{plural} fitted by {_METHODS[mixture.method]}"


def _header(mixture: "Mixture") -> list[str]:
    setting, model, frame = mixture._setting, mixture._model, mixture._model.frame
    lines = [f"Formula: {textwrap.shorten(mixture.formula, 300)}"]
    if not model.distribution.linear:
        success = "" if frame.success is None else f"; success is {frame.response_name} = {frame.success}"
        quadrature = f"; adaptive Gauss-Hermite, {setting.nodes} nodes" if model.widths else ""
        lines.append(f"Family: {mixture.family} ({mixture.link} link){success}{quadrature}")
    counts = {"missing values": frame.n_missing, "zero weight": frame.n_zero_weight}
    dropped = ", ".join(f"{count} dropped for {why}" for why, count in counts.items() if count)
    units = "rows" if setting.group is None else f"{len(setting.units.levels)} groups of {setting.group}"
    lines.append(f"Rows: {mixture.nobs}" + (f" ({dropped})" if dropped else "") + f"; classified: {units}")
    if setting.shared:
        lines += wrapped([f"Shared by all components: {', '.join(setting.shared)}"])
    return lines


def _criteria(mixture: "Mixture") -> Table:
    table, criterion = mixture.criteria, mixture._criterion
    rows = [
        [
            f"{count}{' *' * bool(criterion and count == mixture.components)}",
            str(row["n_params"]),
            *(f"{row[name]:.2f}" for name in ("loglik", "aic", "bic", "icl")),
            row["status"],
        ]
        for count, row in table.iterrows()
    ]
    title = f"Fit (* chosen by {criterion.upper()})" if criterion else "Fit"
    return Table(title, ["Components", "Parameters", "logLik", "AIC", "BIC", "ICL", "Status"], rows)


def _components(mixture: "Mixture") -> Table:
    estimates, counts = mixture._estimates, mixture._setting.counts
    members = (estimates.posterior.argmax(axis=1) == np.arange(mixture.components)[:, None]) * counts
    sizes, certain = members.sum(axis=1), members @ estimates.posterior.max(axis=1)
    rows = [
        [str(k), f"{share:.4f}", f"{error:.4f}", f"{size:.10g}", f"{total / size:.3f}" if size else "-"]
        for k, (share, error, size, total) in enumerate(
            zip(estimates.proportions, mixture._errors[:, -1], sizes, certain, strict=True)
        )
    ]
    return Table("Components", ["", "Proportion", "Std. Error", "Size", "Mean posterior"], rows)


def _parameters(mixture: "Mixture", title: str, kinds: list[str]) -> Table | list[str]:
    table = mixture.parameters.reset_index()
    table = table[table["kind"].isin(kinds)]
    if table.empty:
        return []
    residual = "Residual" if mixture.family == "gaussian" else "Dispersion"
    columns = {
        "Component": np.where(table["component"].duplicated(), "", table["component"].astype(str)).tolist(),
        "": table["name"].where(table["kind"] != "dispersion", residual).tolist(),
        "Estimate": aligned_numbers(table["estimate"]),
        "Std. Error": aligned_numbers(table["se"]),
    }
    if kinds == ["coef"]:
        statistic = (table["estimate"] / table["se"]).to_numpy()
        columns["z value"] = [f"{value:.3f}" for value in statistic]
        columns["Pr(>|z|)"] = [p_value_text(value) for value in two_sided(statistic, np.array(np.inf))]
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)), 2)


def _notes(mixture: "Mixture") -> list[str]:
    starts, diagnostics, notes = mixture.starts, mixture.diagnostics, []
    if len(starts) > 1 and mixture.converged:
        reached = (starts["loglik"] - starts["loglik"][diagnostics["start"]]).abs() < 0.01
        others = Counter(status for status in starts["status"] if status != "converged")
        rest = "".join(f"; {count} {status}" for status, count in others.items())
        notes.append(f"Of {len(starts)} starts, {reached.sum()} reached this log-likelihood{rest}.")
    if np.isfinite(diagnostics["shortfall"]):
        notes.append(f"The log-likelihood is {diagnostics['shortfall']:.2g} below the nearest maximum.")
    if np.isfinite(diagnostics["acceptance"]):
        notes.append(f"The chains accepted {diagnostics['acceptance']:.0%} of their proposals.")
    if mixture._criterion and mixture.components == max(mixture._candidates):
        notes.append("The largest number of components was chosen; a wider range may do better.")
    if len(singular := np.flatnonzero(mixture._estimates.singular)):
        notes.append(
            f"Singular in component {', '.join(map(str, singular))}: a variance is zero, or some effects are "
            "perfectly correlated."
        )
    if aliased := diagnostics["aliased"]:
        notes.append(f"Aliased with earlier columns, and not estimated: {', '.join(aliased)}.")
    return wrapped(notes)


def summarise(mixture: "Mixture") -> Summary:
    """The mixture as a page of text; a notebook shows it as HTML. Warnings come before any number."""
    warnings = wrapped(f"WARNING: {message}" for message in mixture.diagnostics["messages"])
    factor = mixture._setting.factor
    spread = "Dispersion" if factor is None else f"Variances and covariances ({factor})"
    tables = [
        _criteria(mixture),
        _components(mixture),
        _parameters(mixture, spread, ["varcorr", "dispersion"]),
        _parameters(mixture, "Fixed effects", ["coef"]),
    ]
    return Summary(_title(mixture), [_header(mixture), warnings, *tables, _notes(mixture)])
