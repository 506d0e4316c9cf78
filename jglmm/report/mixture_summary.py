"""The summary of a mixture."""

import textwrap
from collections import Counter

import numpy as np

from jglmm.core.mixtures.likelihood import CONVERGED, STATUSES
from jglmm.inference.mixtures.fitted import FittedMixture, criteria, parameters
from jglmm.inference.testing.reference import two_sided
from jglmm.report.page import Summary, Table
from jglmm.report.summary import aligned_numbers, p_value_text, rows_text, wrapped

_METHODS = {
    "em": "EM",
    "sem": "stochastic EM",
    "saem": "stochastic approximation EM",
    "gumbel": "EM on the Gumbel linearisation",
    "mcem": "Monte Carlo EM",
}


def _title(mixture: FittedMixture) -> str:
    model = mixture.model
    kind = ("linear" if model.distribution.linear else "generalised linear") + " mixed" * bool(model.widths)
    plural, method = "s" * (mixture.components > 1), _METHODS[mixture.setting.method]
    return f"Mixture of {mixture.components} {kind} model{plural} fitted by {method}"


def _header(mixture: FittedMixture) -> list[str]:
    setting, model, frame = mixture.setting, mixture.model, mixture.model.frame
    lines = [f"Formula: {textwrap.shorten(mixture.formula, 300)}"]
    if not model.distribution.linear:
        success = "" if frame.success is None else f"; success is {frame.response_name} = {frame.success}"
        quadrature = f"; adaptive Gauss-Hermite, {setting.nodes} nodes" if model.widths else ""
        lines.append(f"Family: {mixture.family} ({mixture.link} link){success}{quadrature}")
    units = "rows" if setting.group is None else f"{len(setting.units.levels)} groups of {setting.group}"
    lines.append(f"{rows_text(frame)}; classified: {units}")
    if setting.shared:
        lines += wrapped([f"Shared by all components: {', '.join(setting.shared)}"])
    return lines


def _criteria(mixture: FittedMixture) -> Table:
    table, criterion = criteria(mixture), mixture.criterion
    rows = [
        [
            f"{count}{' *' * bool(criterion and count == mixture.components)}",
            str(row["n_params"]),
            *(f"{row[name]:.2f}" for name in ("loglik", "aic", "bic", "icl")),
            row["status"],
        ]
        for count, row in table.iterrows()
    ]
    header = ["Components", "Parameters", "logLik", "AIC", "BIC", "ICL", "Status"]
    if criterion == "survival":
        rows = [[*row, f"{share:.0%}"] for row, share in zip(rows, table["survival"], strict=True)]
        return Table("Fit (* the most that survived SEM)", [*header, "Survival"], rows)
    return Table(f"Fit (* chosen by {criterion.upper()})" if criterion else "Fit", header, rows)


def _components(mixture: FittedMixture) -> Table:
    estimates, counts = mixture.estimates, mixture.setting.counts
    members = (estimates.posterior.argmax(axis=1) == np.arange(mixture.components)[:, None]) * counts
    sizes, certain = members.sum(axis=1), members @ estimates.posterior.max(axis=1)
    rows = [
        [str(k), f"{share:.4f}", f"{error:.4f}", f"{size:.10g}", f"{total / size:.3f}" if size else "-"]
        for k, (share, error, size, total) in enumerate(
            zip(estimates.proportions, estimates.errors[:, -1], sizes, certain, strict=True)
        )
    ]
    return Table("Components", ["", "Proportion", "Std. Error", "Size", "Mean posterior"], rows)


def _parameters(mixture: FittedMixture, title: str, kinds: list[str]) -> Table | list[str]:
    table = parameters(mixture).reset_index()
    table = table[table["kind"].isin(kinds)]
    if table.empty:
        return []
    residual = "Residual" if mixture.model.distribution.has_sigma else "Dispersion"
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


def _notes(mixture: FittedMixture) -> list[str]:
    estimates, frame, notes = mixture.estimates, mixture.model.frame, []
    if len(starts := estimates.start_loglik) > 1 and estimates.converged:
        reached = np.abs(starts - starts[estimates.best_start]) < 0.01
        others = Counter(STATUSES[status] for status in estimates.start_status if status != CONVERGED)
        rest = "".join(f"; {count} {status}" for status, count in others.items())
        notes.append(f"Of {len(starts)} starts, {reached.sum()} reached this log-likelihood{rest}.")
    if np.isfinite(estimates.shortfall):
        notes.append(f"The log-likelihood is {estimates.shortfall:.2g} below the nearest maximum.")
    if np.isfinite(estimates.acceptance):
        notes.append(f"The chains accepted {estimates.acceptance:.0%} of their proposals.")
    if mixture.criterion and mixture.components == max(mixture.candidates):
        notes.append("The largest number of components was chosen; a wider range may do better.")
    if len(singular := np.flatnonzero(estimates.singular)):
        notes.append(
            f"Singular in component {', '.join(map(str, singular))}: a variance is zero, or some effects are "
            "perfectly correlated."
        )
    if aliased := [frame.columns[j] for j in np.flatnonzero(frame.aliased)]:
        notes.append(f"Aliased with earlier columns, and not estimated: {', '.join(aliased)}.")
    return wrapped(notes)


def summarise(mixture: FittedMixture) -> Summary:
    """The mixture as a page of text; a notebook shows it as HTML. Warnings come before any number."""
    warnings = wrapped(f"WARNING: {message}" for message in mixture.estimates.messages)
    factor = mixture.setting.factor
    spread = "Dispersion" if factor is None else f"Variances and covariances ({factor})"
    tables = [
        _criteria(mixture),
        _components(mixture),
        _parameters(mixture, spread, ["varcorr", "dispersion"]),
        _parameters(mixture, "Fixed effects", ["coef"]),
    ]
    return Summary(_title(mixture), [_header(mixture), warnings, *tables, _notes(mixture)])
