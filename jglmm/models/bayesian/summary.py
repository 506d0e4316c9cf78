"""The summary of a posterior."""

import textwrap
from typing import Any

import pandas as pd

from jglmm.models.bayesian.integration import Setting
from jglmm.report.page import Summary, Table
from jglmm.report.summary import aligned_numbers, family_line, wrapped


def _how(method: str, notes: dict[str, Any]) -> str:
    if "nodes" in notes:
        return f"Naylor-Smith quadrature, {notes['nodes']} nodes a dimension; error {notes['error']:.1g} SDs"
    if "draws" in notes:
        return (
            f"importance sampling, {notes['draws']:,} draws ({notes['effective_draws']:,.0f} effective); "
            f"error {notes['error']:.1g} SDs, Pareto k {notes['pareto_k']:.2f}"
        )
    if method == "laplace":
        return f"Tierney-Kadane, {'fully ' * (notes['form'] == 'exponential')}{notes['form']} form"
    return "normal approximation of log y"


def summarise(
    setting: Setting, notes: dict[str, Any], evidence: float | None, estimates: pd.DataFrame, level: float
) -> Summary:
    """`notes` are the diagnostics, and `evidence` the log marginal likelihood if the prior gives one."""
    frame, target, prior, method = setting
    counts = {"missing values": frame.n_missing, "zero weight": frame.n_zero_weight}
    dropped = "".join(f"; {count} dropped for {why}" for why, count in counts.items() if count)
    header = [
        f"Formula: {textwrap.shorten(frame.coding.formula, 300)}",
        family_line(frame, target.distribution),
        f"Rows: {len(frame.index)}{dropped}",
        *([f"Prior: hierarchical, power {notes['power']:.6g}"] if "power" in notes else prior.lines),
        f"Method: {_how(method.name, notes)}",
    ]
    if target.distribution.has_dispersion and not target.free:
        header.append(f"Dispersion: held at {target.held:.6g}")
    if evidence is not None:
        header.append(f"Log marginal likelihood: {evidence:.4f}")
    columns = (aligned_numbers(estimates[name]) for name in ("mean", "sd", "lower", "upper"))
    rows = list(zip(estimates.index, *columns, strict=True))
    table = Table(f"Posterior, with {100 * level:g}% intervals", ["", "Mean", "SD", "Lower", "Upper"], rows)
    aliased = [f"Aliased, and left out: {', '.join(notes['aliased'])}"] if notes["aliased"] else []
    warned = wrapped(f"Warning: {message}" for message in notes["messages"])
    return Summary("Bayesian generalised linear model", [header, table, aliased + warned])
