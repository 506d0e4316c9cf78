"""The summary of a posterior."""

import textwrap
from typing import TYPE_CHECKING, Any

from jglmm.report.page import Summary, Table
from jglmm.report.summary import aligned_numbers

if TYPE_CHECKING:
    from jglmm.models.bayesian.result import Posterior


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


def summarise(posterior: "Posterior", level: float) -> Summary:
    """The marginal likelihood is shown where the prior gives one."""
    notes, frame, target = posterior.diagnostics, posterior._frame, posterior._target
    success = "" if frame.success is None else f"; success is {frame.response_name} = {frame.success}"
    counts = {"missing values": frame.n_missing, "zero weight": frame.n_zero_weight}
    dropped = "".join(f"; {count} dropped for {why}" for why, count in counts.items() if count)
    header = [
        f"Formula: {textwrap.shorten(posterior.formula, 300)}",
        f"Family: {posterior.family} ({posterior.link} link){success}",
        f"Rows: {posterior.nobs}{dropped}",
        *(
            [f"Prior: hierarchical, power {notes['power']:.6g}"]
            if "power" in notes
            else posterior._prior.lines
        ),
        f"Method: {_how(posterior.method, notes)}",
    ]
    if target.distribution.has_dispersion and not target.free:
        header.append(f"Dispersion: held at {posterior.dispersion:.6g}")
    if posterior.prior != "flat":
        header.append(f"Log marginal likelihood: {posterior.log_marginal_likelihood:.4f}")
    limits, extra = posterior.interval(level), int(target.free)
    means = [*posterior.mean, *[posterior.dispersion] * extra]
    deviations = [*posterior.sd, *[posterior.dispersion_sd] * extra]
    columns = map(aligned_numbers, (means, deviations, [*limits["lower"]], [*limits["upper"]]))
    table = Table(
        f"Posterior, with {100 * level:g}% intervals",
        ["", "Mean", "SD", "Lower", "Upper"],
        list(zip(limits.index, *columns, strict=True)),
    )
    aliased = [f"Aliased, and left out: {', '.join(notes['aliased'])}"] if notes["aliased"] else []
    warned = [line for message in notes["messages"] for line in textwrap.wrap(f"Warning: {message}", 100)]
    return Summary("Bayesian generalised linear model", [header, table, aliased + warned])
