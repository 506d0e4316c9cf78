"""Wald tests of the fixed effects: one coefficient, one term, or any linear hypothesis."""

# ruff: noqa: PT028 (`test` is no pytest function)

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.table import listing
from jglmm.inference.clustered.reference import Clustered, clustered_reference
from jglmm.inference.fitted import Fitted
from jglmm.inference.testing.equations import read_equations
from jglmm.inference.testing.estimable import orthonormalise, term_functions, whiten_functions
from jglmm.inference.testing.reference import Joint, Reference, reference, two_sided
from jglmm.specification.model import Model


def _reference(fit: Fitted, ddf: str, cluster: Any) -> Reference | Clustered:
    return (
        reference(fit, ddf) if cluster is None or cluster is False else clustered_reference(fit, ddf, cluster)
    )


def t_tests(
    known: Reference | Clustered, rows: np.ndarray, estimate: np.ndarray, target: Any
) -> dict[str, np.ndarray]:
    """The columns of a table that tests each row alone."""
    se, df = known.se(rows), known.df(rows)
    statistic = (estimate - target) / se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    return {**columns, "p_value": two_sided(statistic, df)}


def check_type(type: Any) -> None:
    if isinstance(type, bool) or not isinstance(type, int | np.integer) or type not in (1, 2, 3):
        raise InputError(f"type must be 1, 2 or 3, not {type!r}.")


def reported_columns(model: Model) -> np.ndarray:
    """The positions of the coefficients that tables show: `coef`, and those of the separate predictors."""
    separate = np.array([part.separate for part in model.predictors.values()])
    return np.union1d(model.shown_columns, np.flatnonzero(separate[model.column_owners]))


def model_terms(model: Model, kind: int, root: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The `term_functions` of each predictor, over the whitened columns of all. With a root of the
    coefficients' covariance, a predictor's rows count by their information."""
    owners, found = model.column_owners[~model.frame.aliased], {}
    for index, part in enumerate(model.predictors.values()):
        if not (own := owners == index).any() and len(model.predictors) > 1:
            continue
        metric = None
        if root is not None and kind != 3:
            metric = np.linalg.inv(root if own.all() else np.linalg.qr(root[..., own, :].mT).R.mT).mT
        for name, rows in term_functions(part.frame, kind, metric).items():
            found[part.prefix + name] = rows @ np.eye(len(own))[own]
    return found


def in_all_columns(model: Model, contrast: Any) -> Any:
    """A matrix may have a column for each of `coef` alone, or for each row of `coef_table`."""
    shape: tuple[int, ...] = ()
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(contrast, str | Mapping | pd.Series | pd.DataFrame):
            shape = np.array(contrast, dtype=float).shape
    labelled = isinstance(contrast, list | tuple) and any(isinstance(row, pd.Series) for row in contrast)
    for places in (model.shown_columns, reported_columns(model)):
        if shape[-1:] == places.shape != (len(model.frame.columns) - model.has_thresholds,) and not labelled:
            return np.array(contrast, dtype=float) @ np.eye(len(model.frame.columns))[places]
    return contrast


def read_hypothesis(
    frame: Frame, contrast: Any, rhs: Any, joint: Any
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Estimable rows over the coded columns, their targets, and the labels of the result. The rows of a joint
    test are linearly independent."""
    if not isinstance(joint, bool | np.bool_):
        raise InputError(f"joint must be True or False, not {joint!r}.")
    # An ordinal model's intercept belongs to its thresholds.
    hidden = int(frame.categories is not None)
    given, target, labels = read_equations(contrast, rhs, frame.columns[hidden:])
    given = np.pad(given, [(0, 0), (hidden, 0)])
    rows = whiten_functions(frame, given)
    if (lost := np.isnan(rows).any(axis=1) | ~rows.any(axis=1)).any():
        aliased = [name for name, dropped in zip(frame.columns, frame.aliased, strict=True) if dropped]
        raise InputError(
            f"Row {listing(labels[lost].tolist())} of the contrast is not estimable: its value depends on "
            f"the aliased {listing(aliased)}. Test another, or simplify the model."
        )
    if not joint:
        return given, target, labels
    kept = orthonormalise(rows, 1e-10)[0]
    lengths = np.linalg.norm(rows, axis=1)
    solution = np.linalg.lstsq(rows[kept] / lengths[kept, None], (target / lengths)[kept], rcond=0)[0]
    if (abs(rows @ solution - target) > 1e-6 * lengths * np.linalg.norm(solution)).any():
        raise InputError("The rows of the hypothesis contradict each other. Check their right sides.")
    return given[kept], target[kept], pd.Index(["contrast"])


def all_coefficients(fit: Fitted, ddf: str = "satterthwaite", cluster: Any = None) -> pd.DataFrame:
    """`coef_table` for every column of the model."""
    frame = fit.model.frame
    known, kept, labels = _reference(fit, ddf, cluster), ~frame.aliased, pd.Index(frame.columns)
    columns = t_tests(known, frame.basis, fit.estimates.beta[kept], 0.0)
    return pd.DataFrame(columns, labels[kept]).reindex(labels)


def coef_table(fit: Fitted, ddf: str = "satterthwaite", *, cluster: Any = None) -> pd.DataFrame:
    """A test of each fixed effect: `estimate, se, df, statistic, p_value`; NaN for an aliased one.

    ddf: the denominator degrees of freedom of a linear model: "satterthwaite", "kenward_roger" (REML only; it
        also enlarges `se`) or "normal". Other models get z tests, with `df` infinite.
    cluster: clusters as for `robust_vcov`, or True for its default ones. The errors are then cluster-robust
        (CR2), with Bell and McCaffrey's Satterthwaite df, as in clubSandwich's `coef_test`. Distrust a test
        with fewer than about 4 df. A coefficient gets NaN, with a warning, if over a tenth of its variance
        comes from what single clusters determine, such as their dummies.

    Those of `zero_inflation=` follow the conditional model's, under names such as `zero:x`.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (1 | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.coef_table(cluster="Subject")[["estimate", "se", "df"]].round(2)
                   estimate    se    df
        Intercept    251.41  6.82  17.0
        Days          10.47  1.55  17.0
    """
    return all_coefficients(fit, ddf, cluster).take(reported_columns(fit.model))


def anova(fit: Fitted, type: int = 3, ddf: str = "satterthwaite", *, cluster: Any = None) -> pd.DataFrame:
    """The analysis-of-variance table: a test of each fixed term but the intercept, with the columns
    `statistic, df, den_df, p_value`.

    type: 3, 2 or 1. A type III test gives equal weight to the levels of the factors that a term interacts
        with; type II tests the term as if those interactions were absent; type I tests what it adds to the
        terms before it. None depends on the factors' contrasts. Types II and III take a covariate in an
        interaction at zero.
    ddf: as for `coef_table`. The statistic is F, or a Wald chi-square where `den_df` is infinite.
    cluster: as for `coef_table`. The test is the approximate Hotelling test (HTZ) of clubSandwich's
        `Wald_test`. It is conservative if a term has nearly as many df as there are clusters, and then NaN.

    A term that others span entirely has `df` 0 and no test. The terms of a further linear predictor, such
    as `zero:x`, are tested within it.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.anova()[["statistic", "df", "den_df"]].round(1)
              statistic  df  den_df
        Days       45.9   1    17.0
    """
    check_type(type)
    known = _reference(fit, ddf, cluster)
    # The rows of a generalised model count by their information.
    functions = model_terms(fit.model, type, None if fit.model.distribution.linear else known.root)
    return pd.DataFrame([known.joint(rows) for rows in functions.values()], [*functions], Joint._fields)


def test(
    fit: Fitted,
    contrast: Any,
    *,
    rhs: Any = None,
    ddf: str = "satterthwaite",
    joint: bool = True,
    cluster: Any = None,
) -> pd.DataFrame:
    """Test the linear hypothesis Lβ = rhs; the result is one row like those of `anova`.

    contrast: text such as "a - b = 0" or "a = b, 2 * c = 1"; a dict of weights by coefficient; a list of
        either; a DataFrame with coefficients as columns; or a matrix with a column for each of `coef`,
        or for each row of `coef_table`.
    rhs: a number, or one a row, unless the contrast is text. The default is zero.
    ddf, cluster: as for `coef_table` and `anova`.
    joint: if False, each row of L is tested alone, in a table like `coef_table`.

    Rows that follow from others are not counted. One that the data cannot estimate is an error.

    Examples:
        >>> fit = jglmm.fit("Reaction ~ Days + (Days | Subject)", jglmm.datasets.load("sleepstudy"))
        >>> fit.test("Days = 10")[["statistic", "p_value"]].round(2)
                  statistic  p_value
        contrast       0.09     0.77
    """
    contrast = in_all_columns(fit.model, contrast)
    given, target, labels = read_hypothesis(fit.model.frame, contrast, rhs, joint)
    known, rows = _reference(fit, ddf, cluster), whiten_functions(fit.model.frame, given)
    if joint:
        return pd.DataFrame([known.joint(rows, target)], labels, Joint._fields)
    return pd.DataFrame(t_tests(known, rows, known.values(rows), target), labels)
