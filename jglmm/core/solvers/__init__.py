"""Henderson's system behind one interface, for one factor, nested and crossed designs."""

from jglmm.core.solvers.known import DenseKnown, Known, LevelPrior
from jglmm.core.solvers.layout import Gram, Layout, Shape, join, split
from jglmm.core.solvers.planning.capacity import Capacity
from jglmm.core.solvers.planning.ordering import Grouping
from jglmm.core.solvers.planning.plan import Plan, plan
from jglmm.core.solvers.priors import (
    first_priors,
    prior_bounds,
    prior_damping,
    prior_form,
    prior_moves,
    prior_steps,
    priors_elsewhere,
    priors_on_boundary,
)
from jglmm.core.solvers.rows import (
    assemble,
    diagonal,
    expand,
    leverage,
    project,
    spread_to_rows,
    sum_by_level,
)
from jglmm.core.solvers.solver import (
    Factor,
    Inverse,
    factorise,
    invert,
    log_determinant,
    mix,
    outer_sum,
    prior_effects,
    relate,
    solve,
)

__all__ = [
    "Capacity",
    "DenseKnown",
    "Factor",
    "Gram",
    "Grouping",
    "Inverse",
    "Known",
    "Layout",
    "LevelPrior",
    "Plan",
    "Shape",
    "assemble",
    "diagonal",
    "expand",
    "factorise",
    "first_priors",
    "invert",
    "join",
    "leverage",
    "log_determinant",
    "mix",
    "outer_sum",
    "plan",
    "prior_bounds",
    "prior_damping",
    "prior_effects",
    "prior_form",
    "prior_moves",
    "prior_steps",
    "priors_elsewhere",
    "priors_on_boundary",
    "project",
    "relate",
    "solve",
    "split",
    "spread_to_rows",
    "sum_by_level",
]
