"""Reading the clusters, and checking that the model makes them independent."""

from typing import Any

import numpy as np
import pandas as pd

from jglmm.alignment import check_rows
from jglmm.core.solvers import Known
from jglmm.errors import InputError
from jglmm.formula.coding.frame import Frame
from jglmm.formula.tables.levels import Grouping, find_levels
from jglmm.formula.tables.table import Table, first_row, listing, missing_rows, suggestion
from jglmm.inference.fitted import Fitted, Uncertainty
from jglmm.specification.model import Model


def on_rows_used(frame: Frame, cluster: Any) -> pd.Series:
    """Labels for the rows used, from those or from labels for all rows of the user's table."""
    used, total = len(frame.index), frame.table_rows
    if not hasattr(cluster, "__len__") or np.shape(cluster) not in ((used,), (total,)):
        raise InputError(
            f"Give the clusters as the name of a grouping factor, or a label for each of the {total:,} rows."
        )
    labels = cluster if isinstance(cluster, pd.Series) else Table({"cluster": cluster}).column("cluster")
    if len(labels) != used:
        assert frame.rows is not None
        labels = labels.iloc[frame.rows]
    if isinstance(cluster, pd.Series):
        check_rows(labels.index, frame.index, "The Series of clusters", strict=True)
    if (missing := missing_rows(labels)) is not None:
        raise InputError(f"The cluster is missing in {first_row(frame.index, missing)}. Give each row one.")
    return labels


def row_labels(model: Model, labels: Any) -> pd.Series:
    """A label for each row used. Those given for the rows of the table hold for every response."""
    frames = [part.frame for part in model.parts]
    if len(frames) == 1 or np.shape(labels) != (frames[0].table_rows,):
        return on_rows_used(model.frame, labels)
    return pd.concat([on_rows_used(frame, labels) for frame in frames]).set_axis(model.frame.index)


def split_levels(levels: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """From both codes of each row, the levels that lie in more than one cluster; some of them repeated."""
    home = np.zeros(levels.max() + 1, int)
    home[levels] = clusters
    return levels[home[levels] != clusters]


def _coarsest(model: Model) -> np.ndarray:
    """The codes of the factor or the series with the fewest levels, the only one that can hold the others."""
    found = [own.codes for name, own in model.frame.groups.items() if model.rows_with(name).all()]
    found += [] if model.series is None else [model.series.codes]
    if not found:
        raise InputError("No factor or series groups all rows of this model. Give the clusters.")
    return min((np.unique(codes, return_inverse=True)[1] for codes in found), key=np.max)


def _reads(frame: Frame, column: str) -> bool:
    return column in frame.groups or column in frame.source_columns


def _read(model: Model, cluster: Any) -> np.ndarray:
    frame = model.frame
    if cluster is None or cluster is True:
        codes = _coarsest(model)
    elif not isinstance(cluster, str):
        codes = find_levels(row_labels(model, cluster), "cluster").codes
    elif len(model.parts) > 1 and (lacking := [own for own in model.parts if not _reads(own.frame, cluster)]):
        raise InputError(
            f"The formula of {lacking[0].frame.response_name} reads no {cluster!r}. Pass the column's values "
            "instead."
        )
    elif cluster in frame.groups:
        codes = frame.groups[cluster].codes
    elif cluster in frame.source_columns:
        codes = find_levels(frame.source_columns[cluster], cluster).codes
    else:
        raise InputError(
            f"The model reads no column {cluster!r}.{suggestion(cluster, [*frame.groups])} For another "
            "column of the data, pass its values."
        )
    if codes.max() == 0:
        raise InputError("All rows are in one cluster. A robust covariance needs many.")
    groupings = dict(frame.groups)
    if model.series is not None:
        groupings[model.series.text] = Grouping(
            model.series.codes, pd.RangeIndex(1, model.series.codes.max() + 2)
        )
    for factor, grouping in groupings.items():
        own: Any = model.rows_with(factor) if factor in frame.groups else slice(None)
        if len(split := split_levels(grouping.codes[own], codes[own])):
            raise InputError(
                f"Level {listing(grouping.levels[split[:1]].tolist())} of {factor} lies in more than one "
                "cluster, so the clusters are not independent under the model. Use clusters that contain "
                "whole levels of every grouping factor; crossed factors have none."
            )
    return codes


def _relates_clusters(known: Known, levels: np.ndarray, homes: np.ndarray) -> bool:
    """Unless A relates levels with different homes, it commutes with scaling each home by a random number."""
    generator, probes = np.random.default_rng(0), np.zeros((2, len(known.variances)))
    scales = generator.normal(size=homes.max() + 1)[homes]
    probes[:, levels] = generator.normal(size=len(levels)) * np.stack([np.ones(len(levels)), scales])
    plain, scaled = known.product(probes)[:, levels]
    return np.abs(scales * plain - scaled).max() > 1e-7 * len(levels) ** 0.5 * known.variances.mean()


def cluster_codes(fit: Fitted, cluster: Any) -> np.ndarray:
    """Each row's cluster, numbered from zero without gaps."""
    if fit.uncertainty is Uncertainty.SAMPLED:
        raise InputError(
            f"A fit by {fit.method.name} has no scores by row. Refit with method='agq' or 'laplace'."
        )
    model, frame, codes = fit.model, fit.model.frame, _read(fit.model, cluster)
    for factor, known in fit.known.items():
        own = model.rows_with(factor)
        seen, first = np.unique(frame.groups[factor].codes[own], return_index=True)
        if _relates_clusters(known, seen, codes[own][first]):
            raise InputError(
                f"The covariance of {factor} relates levels in different clusters, so these are not "
                "independent under the model. Use clusters that hold whole families."
            )
    return np.unique(codes, return_inverse=True)[1]
