"""`dispersion=`: a known value, or a linear model for the logarithm."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jglmm.core.families import registry
from jglmm.core.families.distribution import Distribution
from jglmm.core.families.wrappers import RandomDispersion
from jglmm.errors import DataWarning, InputError, warn
from jglmm.formula.coding.frame import Frame, build_frame
from jglmm.formula.language.terms import parse_formula
from jglmm.formula.language.vocabulary import resolve
from jglmm.formula.tables.table import Table


class LogDispersion(NamedTuple):
    """The rows' log dispersions are `known` + X γ, and X `basis` has orthogonal columns of mean square 1.
    `names` are those of X's columns, of which none is aliased."""

    names: tuple[str, ...]
    X: np.ndarray
    basis: np.ndarray
    known: Any

    def at(self, gamma: np.ndarray) -> Any:
        """The dispersion of each row, or their common known one; leading axes of γ are kept."""
        return np.exp(self.known + gamma @ self.X.T) if self.names else np.exp(self.known)

    def undetermined(self, present: np.ndarray) -> np.ndarray:
        """Which coefficients the rows that are `present` leave without an estimate."""
        whitened = self.X[present] @ self.basis
        values, vectors = np.linalg.eigh(whitened.T @ whitened / len(self.X))
        flat = self.basis @ vectors[:, values < 1e-12]
        return np.linalg.norm(flat, axis=1) > 1e-6 * np.linalg.norm(self.basis, axis=1)


def is_number(value: Any) -> bool:
    """Whether this is a finite real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def is_constant(dispersion: Any) -> bool:
    """Whether the argument asks for one free dispersion."""
    if not isinstance(dispersion, str):
        return False
    parsed = parse_formula(dispersion)
    return parsed.response is None and parsed.fixed == ((),) and not parsed.random and not parsed.offsets


def dispersion_columns(dispersion: Any, data: Any, env: Mapping[str, Any] | None) -> list[str]:
    """Check the argument's form, and give the columns of the table that it reads."""
    if dispersion is None:
        return []
    if not isinstance(dispersion, str):
        if not is_number(dispersion) or dispersion <= 0:
            raise InputError(
                f"dispersion must be a formula such as '~ group', or a positive number, not {dispersion!r}. "
                "For a known variance of each row, give dispersion=1 and their inverses as weights."
            )
        return []
    parsed = parse_formula(dispersion) if "~" in dispersion else None
    if parsed is None or parsed.response is not None or parsed.dots:
        raise InputError(
            f"The dispersion formula {dispersion!r} must be '~' and then named terms, such as '~ group' or "
            "'~ x + (1 | g)'."
        )
    return formula_columns(dispersion, data, env)


def formula_columns(formula: str, data: Any, env: Mapping[str, Any] | None) -> list[str]:
    """The columns of the table that the right side of a formula reads."""
    parsed = parse_formula(formula)
    return resolve(parsed.expressions(parsed.random), Table(data).names, env)[0]


def further_frame(formula: str, frame: Frame, env: Mapping[str, Any] | None, **options: Any) -> Frame:
    """A formula without a response on the rows of a frame, which has kept its `formula_columns`."""
    return build_frame(formula, frame.variables, support="real", env=env, response=False, **options)


def family_with(family: Distribution, dispersion: Any, linearised: bool) -> Distribution:
    """The family that has the dispersion asked for. A linearised method can give one to any of ours, but
    not with random terms."""
    if isinstance(dispersion, str) and parse_formula(dispersion).random:
        if not family.has_dispersion or family.quasi:
            others = " or ".join(registry.extensions(family)) or "a family such as negbin or gamma"
            raise InputError(
                "Random terms in dispersion= need a likelihood that has a dispersion, and the "
                f"{family.name} family has no such thing. Use {others}."
            )
        return RandomDispersion.of(family)
    if dispersion is None or family.has_dispersion or dispersion == 1:
        return family
    if not family.freed:
        cure = (
            "Leave it out." if registry.is_built_in(family) else "Give its log-density one, or leave it out."
        )
        raise InputError(f"The family {family.name!r} has no dispersion. {cure}")
    if not linearised:
        other = " or ".join(registry.extensions(family)) or family.freed
        raise InputError(
            f"The {family.name} family has no dispersion in its likelihood. Add method='pql', or use {other}."
        )
    return registry.resolve(family.freed, family.link)


def read_dispersion(dispersion: Any, frame: Frame, family: Distribution, env: Any) -> Frame | float | None:
    """None for the family's own dispersion; else the known one, or the formula on the frame's rows."""
    if dispersion is None or not family.has_dispersion or is_constant(dispersion):
        return None
    if not isinstance(dispersion, str):
        if dispersion < family.least_dispersion:
            raise InputError(
                f"The dispersion of {family.name} is at least {family.least_dispersion:g}, not "
                f"{dispersion!r}."
            )
        return float(dispersion)
    given = further_frame(dispersion, frame, env)
    if given.offset is None and not given.terms and given.aliased.all():
        warn(
            f"The dispersion formula {dispersion!r} has nothing to estimate, so it holds the dispersion at "
            "1; it does not remove the residual variance, as glmmTMB's dispformula does. Write dispersion=1 "
            "if that is meant, a small number for next to no residual variance, or '~ 1' to estimate it.",
            DataWarning,
        )
    return given


def log_dispersion(given: Frame | float, rows: int) -> LogDispersion:
    """The linear model of a known value or of a formula."""
    if not isinstance(given, Frame):
        return LogDispersion((), np.zeros((rows, 0)), np.zeros((0, 0)), np.float64(math.log(given)))
    names = tuple(name for name, aliased in zip(given.columns, given.aliased, strict=True) if not aliased)
    known = np.float64(0) if given.offset is None else given.offset
    return LogDispersion(names, given.X[:, ~given.aliased], given.basis, known)


def constant_dispersion(family: Distribution, rows: int) -> LogDispersion:
    """The linear model of a family's own dispersion."""
    if not family.has_dispersion:
        return log_dispersion(1.0, rows)
    return LogDispersion(("Intercept",), np.ones((rows, 1)), np.ones((1, 1)), np.float64(0))
