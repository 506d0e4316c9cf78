"""The functions that learn from the fitted rows.

Each takes a column and a `state`, which it fills with plain JSON on the first call and only reads on
later ones. A ValueError or TypeError is reported to the user together with the term.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jglmm.formula.tables.memory import check_size

MAX_DEGREE = 30
MAX_KNOTS = 1000
State = dict[str, Any]


class Basis(NamedTuple):
    """Several numeric columns. If they add up to a constant, the first may be left out."""

    columns: list[np.ndarray]
    labels: list[str]
    spans_intercept: bool = False


def numbered(columns: Any, first: int = 1, spans_intercept: bool = False) -> Basis:
    columns = list(columns)
    return Basis(columns, [str(first + j) for j in range(len(columns))], spans_intercept)


def whole(value: Any, name: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high or value % 1:
        raise ValueError(f"{name} must be a whole number from {low} to {high}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be TRUE or FALSE")
    return value


def _spread(x: np.ndarray, about: float, ddof: int) -> float:
    """The root mean square about a point, without squaring large or small values."""
    size = np.abs(x - about).max() or 1.0
    return float(size * np.sqrt(np.sum(((x - about) / size) ** 2) / (len(x) - ddof)))


def poly(state: State, x: np.ndarray, /, degree: int = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly as orthogonal

    degree = whole(degree, "degree", 1, MAX_DEGREE)
    if flag(raw, "raw"):
        return numbered(x**power for power in range(1, degree + 1))
    if not state:
        if (distinct := len(np.unique(x))) <= degree:
            raise ValueError(f"the degree must be below the number of distinct values, {distinct}")
        state.update(center=float(x.mean()), scale=_spread(x, x.mean(), 0))
    recurrence = {key: dict(enumerate(state[key])) for key in ("alpha", "norms2") if key in state}
    columns = orthogonal((x - state["center"]) / state["scale"], degree, _state=recurrence)
    for key, values in recurrence.items():
        state.setdefault(key, [float(values[k]) for k in range(len(values))])
    return numbered(np.asarray(columns).T)


def bs(
    state: State,
    x: np.ndarray,
    /,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    **r_spellings: Any,
) -> Basis:
    from formulaic.transforms import basis_spline

    full = flag(r_spellings.pop("intercept", include_intercept), "intercept")
    low, high = r_spellings.pop("Boundary.knots", (lower_bound, upper_bound))
    if r_spellings:
        raise TypeError(f"there is no argument {next(iter(r_spellings))!r}")
    degree = whole(degree, "degree", 0, MAX_DEGREE)
    df = None if df is None else whole(df, "df", max(1, degree + full), MAX_KNOTS)
    if state:
        knots = None
    else:
        low, knots, high = _knots(x, None if df is None else df - degree - full, knots, low, high)
    check_size(len(x), len(state.get("knots", knots)) + degree, "The spline", "Use fewer knots.")
    columns = basis_spline(x, None, knots, degree, full, low, high, extrapolation, _state=state)
    return numbered(columns.values(), 0 if full else 1, spans_intercept=full)


def ns(
    state: State, x: np.ndarray, /, df: Any = None, knots: Any = None, intercept: Any = False, **others: Any
) -> Basis:
    """Cubic splines that go on as straight lines beyond the boundary knots, in the basis of R's `ns`."""
    from scipy.interpolate import BSpline

    first, bounds = int(not flag(intercept, "intercept")), others.pop("Boundary.knots", (None, None))
    if others:
        raise TypeError(f"there is no argument {next(iter(others))!r}")
    if not state:
        count = None if df is None else whole(df, "df", 2 - first, MAX_KNOTS) - 2 + first
        low, knots, high = _knots(x, count, knots, *bounds)
        if knots and not low < knots[0] <= knots[-1] < high:
            raise ValueError("a knot falls on a boundary knot; use fewer, or give them")
        state["knots"] = [low, *knots, high]
    low, high = state["knots"][0], state["knots"][-1]
    knots = (np.pad(state["knots"], 3, "edge") - low) / (high - low)
    check_size(len(x), len(knots), "The spline", "Use fewer knots.")
    splines = np.eye(len(knots) - 4)[:, first:]
    curvature = BSpline(knots, splines, 3)([0.0, 1.0], 2)
    natural = BSpline(knots, splines @ np.linalg.qr(curvature.T + 0.0, "complete")[0][:, 2:], 3)
    x = (x - low) / (high - low)
    inside = x.clip(0, 1)
    return numbered(natural(inside).T + (x - inside) * natural(inside, 1).T)


def _knots(x: np.ndarray, count: int | None, knots: Any, low: Any, high: Any) -> tuple[float, Any, float]:
    """The lower boundary, the inner knots (as given, or else `count` quantiles) and the upper boundary."""
    if count is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    knots = [] if knots is None else sorted(map(float, np.atleast_1d(knots)))
    if len(knots) > MAX_KNOTS:
        raise ValueError(f"the limit is {MAX_KNOTS:,} knots")
    low, high = float(x.min() if low is None else low), float(x.max() if high is None else high)
    if not 0 < high - low < np.inf or not all(low <= knot <= high for knot in knots):
        raise ValueError(f"the boundary knots, {low:g} and {high:g}, must differ and enclose all other knots")
    if count is not None:
        knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1]).tolist()
    return low, knots, high


def scale(state: State, x: np.ndarray, /, center: Any = True, scale: Any = True, ddof: int = 1) -> np.ndarray:
    if not state:
        shift = float(x.mean() if center is True else center)
        spread = _spread(x, shift, ddof) if scale is True else scale
        if scale is True and center is True and x.min() == x.max():
            raise ValueError("the values are constant, so they cannot be scaled")
        state.update(center=shift, scale=1.0 if scale is False else float(spread))
        if not np.isfinite([state["center"], state["scale"]]).all():
            raise ValueError("the scale is not finite")
    return (x - state["center"]) / state["scale"]


def center(state: State, x: np.ndarray, /) -> np.ndarray:
    return scale(state, x, scale=False)


def _summary(statistic: Callable[[np.ndarray], Any]) -> Callable[..., np.ndarray]:
    def remembered(state: State, x: np.ndarray, /, *others: Any, **options: Any) -> np.ndarray:
        if others or set(options) - {"na.rm"}:
            raise TypeError("it takes one argument; pmin and pmax compare row by row")
        if not state:
            state["value"] = float(statistic(x))
        if not np.isfinite(state["value"]):
            raise ValueError("the result is not finite")
        return np.asarray(state["value"])

    return remembered


TRANSFORMS: dict[str, Callable[..., Any]] = {
    "poly": poly,
    "bs": bs,
    "ns": ns,
    "scale": scale,
    "center": center,
    "sd": _summary(lambda x: _spread(x, x.mean(), 1)),
    **{
        prefix + name: _summary(getattr(np, name))
        for name in ("mean", "median", "min", "max")
        for prefix in ("", "np.")
    },
}
