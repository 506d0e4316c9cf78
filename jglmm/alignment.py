"""The rules for input that carries labels, which is never taken by position against them.

Parameters are put in order by name. Rows are not reordered, since an index that was reset on one side looks
just like a shuffled one; they are checked. pandas is not imported, so the core can use this too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jglmm.errors import DataWarning, InputError, warn

Finder = Callable[[Any, Any], np.ndarray]


def labels_of(values: Any, axis: int = 0) -> Any:
    """The index of a pandas Series or frame along an axis, or None."""
    return values.axes[axis] if hasattr(values, "iloc") and axis < values.ndim else None


def is_numbered(labels: Any) -> bool:
    """Whether these are 0, 1, 2 and so on, as pandas labels what has no labels."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def is_shuffled(labels: Any, index: Any) -> bool:
    """Whether the two hold the same labels in different orders."""
    return not labels.equals(index) and set(labels) == set(index)


def check_rows(labels: Any, index: Any, what: str, *, strict: bool = False) -> None:
    """Check the labels of values that are matched by position to the rows of `index`. Either may be None.

    The rows' labels in another order are refused. Other labels are refused if `strict`, and otherwise warned
    of, unless they are just numbered. A wrong length is the caller's to report.
    """
    if labels is None or (index is not None and labels.equals(index)):
        return
    cure = "Reindex it, or pass its values as an array to match rows by position."
    if index is None:
        if labels.dtype.kind in "iu" and not labels.is_monotonic_increasing:
            warn(
                f"{what} has an index that is out of order, and the data has none to match it to. Sort it, "
                "or pass its values as an array to match rows by position.",
                DataWarning,
            )
    elif strict or (len(labels) == len(index) and is_shuffled(labels, index)):
        raise InputError(f"{what} has labels, and its index differs from the data's. {cure}")
    elif len(labels) == len(index) and not is_numbered(labels):
        warn(f"{what} is taken by position, though its index differs from the data's. {cure}", DataWarning)


def _places(labels: Any, names: Sequence[Any]) -> np.ndarray:
    place = {label: at for at, label in enumerate(labels)}
    return np.array([place.get(name, -1) for name in names], int)


def _order(labels: Any, names: Any, what: str, find: Finder) -> np.ndarray | None:
    """Where each name is; None if the labels are of another kind, and do not contradict their places."""
    if labels.has_duplicates:
        twice = labels[labels.duplicated()].tolist()[0]
        raise InputError(f"{what} has the label {twice!r} more than once. Keep one, or pass an array.")
    places = find(labels, names)
    if len(labels) == len(set(places)) == len(names) and (places >= 0).all():
        return places
    if ((places >= 0) & (places != np.arange(len(places)))).any():
        shown = ", ".join(map(repr, list(names)[:8])) + ", ..." * (len(names) > 8)
        raise InputError(
            f"{what} has labels that match {shown} only in part. Give it just those, or pass an array in "
            "their order."
        )
    return None


def by_name(values: Any, names: Any, what: str, axis: int | None = None, find: Finder = _places) -> Any:
    """A Series, or a frame along `axis`, in the order of `names`; anything else, or without names, as it is.

    Without `axis` a frame is a square matrix, and if only one side has the names, they hold for both.
    `find` gives the place of each name among the labels, or -1.
    """
    if names is None or labels_of(values, axis or 0) is None:
        return values
    sides = {at: values.axes[at] for at in (range(values.ndim) if axis is None else [axis])}
    named = [labels for labels in sides.values() if not is_numbered(labels)]
    # Beside the same numbers in another order, 0, 1, 2 and so on are labels too.
    orders = {
        at: _order(labels, names, what, find)
        for at, labels in sides.items()
        if any(other is labels or is_shuffled(labels, other) for other in named)
    }
    found = {at: order for at, order in orders.items() if order is not None}
    if not found or any(len(labels) != len(names) for labels in sides.values()):
        return values
    for at in sides:
        values = values.take(found.get(at, next(iter(found.values()))), axis=at)
    return values
