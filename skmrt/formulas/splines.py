"""Splines and polynomials as formulas know them. Each keeps what it learns in `_state`."""

from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from skmrt._typing import Array
from skmrt.formulas.limits import check_width

MOST_DEGREE = 50  # the work grows with its square, and the columns are collinear long before
_BATCH = 1 << 14  # rows, which are transposed while they are in the cache
TIED_KNOTS = (
    "tied knots, as when many rows share one value. Lower df, or give distinct knots=[...] inside "
    "the range."
)


def _check_size(name: str, df: Any, degree: Any = 3, knots: Any = None) -> None:
    if degree > MOST_DEGREE:
        raise ValueError(
            f"{name}() has degree {degree:,}, above the limit of {MOST_DEGREE}. Use a low degree; "
            "for a flexible curve, raise a spline's df."
        )
    check_width(max(df or 0, 0 if knots is None else np.size(knots)), f"{name}()")


def _columns(matrix: Any, spans_intercept: bool) -> Any:
    columns = dict(enumerate(matrix, 1))
    return FactorValues(columns, spans_intercept=spans_intercept, drop_field=len(columns))


def _quantiles_within(x: Array, low: float, high: float, count: int) -> Array:
    """Place knots as R does, among the values that the boundary knots enclose."""
    within = x if low <= x.min() and x.max() <= high else x[(x >= low) & (x <= high)]
    return np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])


def bs(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    *args: Any,
    boundary_knots: Any = None,
    _state: dict[str, Any],
    **kwargs: Any,
) -> Any:
    """Return B-splines that extend beyond their training range, as R's do."""
    _check_size("bs", df, degree, knots)
    if boundary_knots is not None:
        kwargs["lower_bound"], kwargs["upper_bound"] = sorted(boundary_knots)
    kwargs = {"extrapolation": "extend", **kwargs}
    is_plain = len(args) < 2 and kwargs["extrapolation"] == "extend" and np.isfinite(x).all()
    has_intercept = bool(args[0] if args else kwargs.get("include_intercept"))
    n_inner = (df or 0) - degree - has_intercept
    if knots is None and not _state and n_inner > 0 and (is_plain or boundary_knots is not None):
        ends = (-np.inf, np.inf) if boundary_knots is None else sorted(boundary_knots)
        df, knots = None, _quantiles_within(x, ends[0], ends[1], n_inner)
    if knots is not None:
        knots = np.sort(np.atleast_1d(knots)).tolist()

    def by_formulaic(values: Array) -> Any:
        return TRANSFORMS["bs"](values, df, knots, degree, *args, _state=_state, **kwargs)

    if not (is_plain and len(x)):
        return by_formulaic(x)
    # Two values settle the state and the columns' names. scipy then evaluates five times as fast.
    columns, every = by_formulaic(np.array([x.min(), x.max()])), _state["knots"]
    if (np.diff(every[degree : len(every) - degree]) <= 0).any():  # scipy cannot extend from a tie
        return by_formulaic(x)
    basis = BSpline(every, np.eye(len(every) - degree - 1)[:, list(columns)], degree)
    values = np.empty((len(columns), len(x)))
    for start in range(0, len(x), _BATCH):
        values[:, start : start + _BATCH] = basis(x[start : start + _BATCH]).T
    columns.update(zip(columns, values, strict=True))
    return columns


def poly(x: Array, degree: int = 1, *args: Any, _state: dict[str, Any], **kwargs: Any) -> Any:
    """Return orthogonal polynomials."""
    _check_size("poly", None, degree)
    return TRANSFORMS["poly"](x, degree, *args, _state=_state, **kwargs)


def cubic(name: str, x: Array, df: int | None = None, *args: Any, **kwargs: Any) -> Any:
    """Return cr, cs or cc. Their columns sum to 1, so the last one gives way to an intercept."""
    _check_size(name, df, knots=kwargs.get("knots"))
    columns = TRANSFORMS[name](x, df, *args, **kwargs).values()
    return _columns(columns, kwargs["_state"].get("constraints") is None)


def ns(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    *,
    boundary_knots: Any = None,
    _state: dict[str, Any],
) -> Any:
    """Return natural cubic splines, in the basis of R's ``splines::ns``."""
    _check_size("ns", df, knots=knots)
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            placed = _quantiles_within(x, low, high, (df or 1) - 1)
            knots = np.setdiff1d(placed, [low, high])
            if len(knots) < len(placed):
                _state["has_merged_knots"] = True
        inner = np.sort(np.atleast_1d(knots)).tolist()
        if (np.diff([low, *inner, high]) <= 0).any():
            raise ValueError(f"ns() has {TIED_KNOTS}")
        _state.update(lower_bound=low, upper_bound=high, knots=[low] * 4 + inner + [high] * 4)
    ends = [_state["lower_bound"], _state["upper_bound"]]
    basis = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], 3)
    straight_ends = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    return _columns(
        ((basis(inside) + basis(inside, 1) * (x - inside)[:, None]) @ straight_ends).T, False
    )


def has_tied_knots(state: dict[str, Any]) -> bool:
    """Tell whether a B-spline's inner knots repeat, or fall on the ends of its range."""
    knots = np.asarray(state.get("knots", ()))
    if not len(knots):
        return False
    at_ends = [np.count_nonzero(knots == end) for end in knots[[0, -1]]]
    inner = knots[(knots > knots[0]) & (knots < knots[-1])]
    return bool(at_ends[0] != at_ends[1] or len(set(inner)) < len(inner) or at_ends[0] > 4)
