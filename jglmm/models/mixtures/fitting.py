"""`jglmm.mixture`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jglmm.core.estimators import methods
from jglmm.core.estimators.interface import check_levels, check_plain, check_unstructured
from jglmm.core.families.distribution import Distribution
from jglmm.core.mixtures import options
from jglmm.core.mixtures.search import merit
from jglmm.dialects import entry_point
from jglmm.errors import ConvergenceWarning, InputError, warn
from jglmm.formula.tables.labels import warn_of_labels
from jglmm.formula.tables.table import Table, suggestion
from jglmm.inference.mixtures.fitted import FittedMixture
from jglmm.inference.mixtures.setting import Setting, read_sharing
from jglmm.models.mixtures import survival
from jglmm.models.mixtures.result import Mixture
from jglmm.models.mixtures.searching import fit_each
from jglmm.models.progress import counter
from jglmm.specification.arguments import env_first
from jglmm.specification.building import build_model, check_estimable


def _numbers(components: Any, criterion: Any) -> list[int]:
    given = components if np.iterable(components) and not isinstance(components, str) else [components]
    numbers = sorted({methods.whole_number(count, "components", 1) for count in given})
    if not numbers:
        raise InputError("components is empty. Give a number, or a range such as range(1, 5).")
    if criterion is not None and (
        not isinstance(criterion, str) or criterion not in ("bic", "icl", "survival")
    ):
        raise InputError(f"criterion must be 'bic' or 'icl', or under SEM 'survival', not {criterion!r}.")
    if criterion is not None and given is not components:
        raise InputError("criterion chooses among numbers of components. Give a range, or leave it out.")
    return numbers


def _check_units(setting: Setting, most: int) -> None:
    model, units = setting.model, setting.units
    if setting.group is not None and setting.group != setting.factor:
        warn_of_labels(units.levels, setting.group)
    options.check_units(most, len(units.levels))
    if setting.frequencies is not None and setting.method in ("sem", "saem"):
        raise InputError(
            f"method={setting.method!r} draws one label for each row, and these weights make a row stand for "
            "several. Repeat the rows, or use method='em'."
        )
    if most > 1 and setting.n_params(most) > setting.sample_size and model.frame.trials is None:
        raise InputError(
            f"{most} components have {setting.n_params(most)} parameters, for {model.rows} rows. Use fewer "
            "components, or share more parameters."
        )


@entry_point
@env_first
def mixture(
    formula: str,
    data: Any,
    family: str | Distribution = "gaussian",
    *,
    components: int | Iterable[int] = 2,
    group: str | None = None,
    method: str = "em",
    starts: int | None = None,
    seed: int = 0,
    shared: str | Iterable[str] | None = None,
    criterion: str | None = None,
    min_share: float | None = None,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    nodes: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    proposal: str | None = None,
    m_step: str | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    progress: bool | None = None,
    env: Mapping[str, Any] | None = None,
) -> Mixture:
    """Fit a finite mixture (a latent class model) whose components are GLMs, or mixed models with random
    effects on one grouping factor. Returns a `Mixture`.

    components: their number, or a range of numbers among which `criterion` chooses: "bic" (the default),
        "icl", or for "sem" also "survival": the largest number at which a third of the starts never draw
        a class with less than `min_share` (0.05) of the groups.
    group: the column whose groups each belong to one component. By default it is the random terms' factor;
        without random terms each row is its own group. The random terms' levels must lie within groups.
    method: how the likelihood is maximised.
        "em": the EM algorithm, finished by Newton's method.
        "sem", "saem": stochastic EM and its stochastic approximation, which draw the labels.
        "mcem": Monte Carlo EM, which draws the random effects.
        "gumbel": a linearisation of the exponential family.
    starts: the number of starts, of which the best is kept: 10, or 5 for "mcem". The first two come from
        k-means. `seed` fixes the others, and all draws.
    shared: what the components have in common: names of fixed terms or columns, "varcorr", "dispersion".
    nodes: quadrature nodes a dimension for a GLMM; at least 3.
    chains, draws, proposal: for "mcem", the chains for each level and component (8), the draws of each, and
        whether they are proposed from the "laplace" approximation (50 draws) or the "prior" (500).
    m_step: for "mcem": "accelerated", or "plain" EM's, which takes many more steps.
    max_iter: the most steps: 200; for "mcem" 30, or 500 if "plain". "sem" and "saem" take them all.
        For "survival" the default is twice the number of groups, from 200 to 4,000.
    tol: the goal for the squared Newton decrement per row (1e-12); for "mcem", for the gain of a step in
        log-likelihood per parameter (0.002), or if "plain" for the gain that is left.

    The other arguments are those of `fit`. If no start ends at a maximum with distinct components, none
    empty or collapsed, there is a `ConvergenceWarning` and the result is not `converged`.

    Examples:
        >>> trials = jglmm.datasets.load("betablocker")
        >>> formula = "cbind(Deaths, Total - Deaths) ~ Treatment"
        >>> mix = jglmm.mixture(formula, trials, "binomial", components=2, group="Center", starts=2)
        >>> mix.proportions.round(2).tolist()
        [0.7, 0.3]
    """
    numbers, seed = _numbers(components, criterion), methods.whole_number(seed, "seed", 0)
    if seed >= 2**64:
        raise InputError("seed must be below 2**64.")
    if not isinstance(formula, str):
        raise InputError(f"A mixture takes one formula, as text, not a {type(formula).__name__}.")
    if group is not None and not isinstance(group, str):
        raise InputError(f"group must be the name of a column, not a {type(group).__name__}.")
    extra = [group] if group is not None and Table(data).has(group) else []
    model = build_model(
        formula,
        data,
        family,
        link=link,
        weights=weights,
        offset=offset,
        missing=missing,
        env=env,
        extra=extra,
    )
    check_plain(model.distribution, "jglmm.mixture", "Use another family, or jglmm.fit.")
    check_levels(model.traits, "jglmm.mixture", "Use jglmm.fit.")
    check_unstructured(
        model.traits.structures, "jglmm.mixture", "Write it as us() or diag(), or use jglmm.fit."
    )
    if group is not None and not extra and group not in model.frame.groups:
        known = [*Table(data).names, *model.frame.groups]
        raise InputError(
            f"group must be a column or a factor, and there is no {group!r}.{suggestion(group, known)}"
        )
    share = survival.least_share(criterion, method, min_share)
    plan = options.resolve(
        model.distribution, model.widths, method, nodes, max_iter, tol, chains, draws, proposal, m_step, share
    )
    check_estimable(model)
    group = next(iter(model.frame.groups), None) if group is None else group
    setting = Setting(model, group, read_sharing(model, shared), method, int(plan.nodes))
    _check_units(setting, numbers[-1])
    units = len(setting.units.levels)
    if share and max_iter is None:
        plan = options.with_steps(plan, survival.default_steps(units))

    tries = [options.count_starts(starts, method, count) for count in numbers]
    with counter(progress, "Fitting", "starts") as advance:
        found = fit_each(setting, plan, numbers, tries, seed, advance)
    if share:
        best, chosen = survival.choose(found, int(plan.steps), units)
        found[best] = chosen
    else:
        scores = np.array([each.icl(setting) if criterion == "icl" else each.bic(setting) for each in found])
        best = np.lexsort(merit(np.array([each.status for each in found]), -scores))[0]
    for message in found[best].messages:
        warn(message, ConvergenceWarning)
    candidates = dict(zip(numbers, found, strict=True))
    criterion = (criterion or "bic") if len(numbers) > 1 else None
    return Mixture(FittedMixture(setting, candidates, numbers[best], criterion))
