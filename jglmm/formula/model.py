"""A coded table with its family: the bridge from the formula layer to the engine."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jglmm.core import families
from jglmm.core.design import Design, check_solver
from jglmm.core.distribution import Distribution
from jglmm.core.problem import Problem
from jglmm.core.structure import RandomFactor, Structure, aligned, build_structure
from jglmm.errors import InputError
from jglmm.formula.frame import Frame, build_frame
from jglmm.formula.terms import parse_formula

# Up to this many rows, spare columns of X cost less than a program for each number of columns.
_PAD_COLUMNS_BELOW = 4096
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that defines a likelihood. `seed` fixes the iterative solver's probes."""

    frame: Frame
    distribution: Distribution
    solver: str = "auto"
    seed: int = 0

    @property
    def rows(self) -> int:
        return len(self.frame.index)

    @cached_property
    def effect_names(self) -> dict[str, list[str]]:
        """Each factor's effects, its terms one after another."""
        terms = self.frame.terms
        return {
            name: [c for term in terms if term.factor == name for c in term.columns]
            for name in self.frame.groups
        }

    @property
    def widths(self) -> list[int]:
        return [len(names) for names in self.effect_names.values()]

    @cached_property
    def factors(self) -> list[RandomFactor]:
        """A term with `||` counts as one term a column."""
        factors = []
        for name, grouping in self.frame.groups.items():
            own = [term for term in self.frame.terms if term.factor == name]
            terms = [Z for t in own for Z in (np.hsplit(t.Z, t.Z.shape[1]) if t.independent else [t.Z])]
            factors.append(RandomFactor(name, grouping.codes, len(grouping.levels), terms))
        return factors

    @property
    def term_widths(self) -> tuple[int, ...]:
        """The size of each block of the covariance of all effects."""
        return tuple(term.shape[1] for factor in self.factors for term in factor.terms)

    @cached_property
    def proportions(self) -> bool:
        """Whether the user's binomial response is a share of its trials, and not `cbind` counts."""
        response = parse_formula(self.frame.coding.formula).response
        return self.frame.trials is not None and not (response is not None and response.calls("cbind"))

    def lay_out(self, **options: Any) -> Structure:
        """The structure of the random effects; the options are those of `solvers.plan`."""
        options = {"solver": self.solver, "tiled": not self.distribution.linear, "seed": self.seed, **options}
        return build_structure(self.factors, self.rows, **options)

    def padded_columns(self, count: int) -> int:
        """`count` with the spare columns that let small models with other fixed effects share a program."""
        return max(8, count + -count % 8) if self.rows <= _PAD_COLUMNS_BELOW else count

    def problem(self, structure: Structure, padded: bool = False) -> Problem:
        """The engine's input, in NumPy arrays. A model without a response gets zeros for it."""
        frame, kept = self.frame, ~self.frame.aliased
        real = len(frame.basis)
        columns = self.padded_columns(real) if padded else real
        basis = np.zeros((columns, columns))
        basis[:real, :real] = frame.basis
        mixing = np.zeros((columns, len(kept)))
        mixing[:, kept] = basis[:real].T
        X = aligned((columns, len(structure.real)))
        # By chunks, the rows are whitened while they are in cache.
        for start in range(0, X.shape[1], _CHUNK):
            at = slice(start, start + _CHUNK)
            part = frame.X.T[:, at] if structure.source is None else frame.X.T.take(structure.source[at], 1)
            np.matmul(mixing, part, out=X[:, start : start + part.shape[1]])
        if structure.source is None:
            X[:, self.rows :] = X[:, :1]
        y = structure.arrange(np.zeros(self.rows) if frame.y is None else frame.y)
        weights = (
            structure.real if frame.weights is None else structure.real * structure.arrange(frame.weights)
        )
        trials = (
            None if frame.trials is None or (frame.trials == 1).all() else structure.arrange(frame.trials)
        )
        return Problem(
            y, X, structure.Z, weights, structure.arrange(frame.offset), trials, basis, structure.basis,
            structure.layout, self.distribution, structure.widths,
        )  # fmt: skip

    @cached_property
    def design(self) -> Design:
        """The pytree for `jglmm.core`."""
        frame, ones = self.frame, np.ones(self.rows)
        y = np.zeros(self.rows) if frame.y is None else frame.y
        weights, trials = ones if frame.weights is None else frame.weights, frame.trials
        if self.proportions and trials is not None and frame.weights is None:
            y, weights, trials = y / trials, trials, None
        offset = 0 * ones if frame.offset is None else frame.offset
        y, X, weights, offset, trials = jax.tree.map(np.array, (y, frame.X, weights, offset, trials))
        aliased = tuple(frame.aliased.tolist())
        return Design(y, X, weights, offset, trials, self.lay_out(), self.distribution, aliased)


def build_model(
    formula: str,
    data: Any,
    family: str | Distribution,
    *,
    link: str | None = None,
    solver: str = "auto",
    seed: int = 0,
    **frame_options: Any,
) -> Model:
    """Code a table for a formula and a family; the other options are those of `build_frame`."""
    distribution = families.resolve(family, link)
    check_solver(solver)
    frame = build_frame(formula, data, support=distribution.support, **frame_options)
    model = Model(frame, distribution, solver, seed)
    if solver == "iterative" and len(frame.groups) < 2:
        raise InputError(
            "solver='iterative' is for models with two or more grouping factors; with fewer, the direct "
            "solver is exact and linear in the data. Leave `solver` out."
        )
    return model


def check_estimable(model: Model) -> None:
    """Refuse a model whose residual variance the data cannot show."""
    frame, family = model.frame, model.distribution
    if family.has_dispersion and model.rows <= len(frame.basis):
        raise InputError(
            f"The model has {len(frame.basis)} coefficients for {model.rows} rows, which leaves nothing to "
            "estimate the dispersion from. Remove terms, or add data."
        )
    for term in frame.terms if family.linear else ():
        constant = "Intercept" in term.columns
        if constant and len(frame.groups[term.factor].levels) == model.rows:
            raise InputError(
                f"The grouping factor {term.factor} has as many levels as there are rows ({model.rows}), so "
                "its variance cannot be told from the residual variance. Remove the term, or group "
                "more coarsely."
            )
