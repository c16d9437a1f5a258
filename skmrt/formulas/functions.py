"""The names that a formula may use besides the columns: formulaic's, and R's everyday ones."""

import operator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special

from skmrt.formulas import splines
from skmrt.formulas.limits import check_width


@dataclass(frozen=True, eq=False)
class Category:
    """Values that are to be coded as a category, once their levels are known."""

    values: Any
    contrasts: Any = None
    levels: list[Any] | None = None  # where the formula states them
    reference: Any = None
    options: dict[str, Any] = field(default_factory=dict)


def as_number(x: Any) -> Any:
    """Count booleans as 0 and 1, as R does; numpy would add them as a logical or."""
    if isinstance(x, bool):
        return int(x)
    return x.astype(int) if getattr(getattr(x, "dtype", None), "kind", "") == "b" else x


def as_logical(x: Any) -> Any:
    """Read 0 and 1 as booleans: every numeric column reaches a formula as floats."""
    kind = np.asarray(x).dtype.kind
    if kind in "iuf" and np.isin(x, (0, 1)).all():
        return x != 0
    if kind == "f":
        raise ValueError("~, & and | take conditions or 0/1 columns, as in I((x > 0) & flag).")
    return x


def _holds_text(x: Any) -> bool | None:
    """Tell text from numbers; None for a mixture, or for anything else."""
    values = getattr(getattr(x, "dtype", None), "categories", x)
    kind = pd.api.types.infer_dtype(values if pd.api.types.is_list_like(values) else [values])
    is_number = kind in ("integer", "floating", "mixed-integer-float", "boolean")
    return True if kind == "string" else False if is_number else None


def compare(how: str, left: Any, right: Any, is_checked: bool) -> Any:
    """Compare by an operator's name, or by "isin". No number equals a text, so that is refused."""
    if is_checked:
        left, right = (x.values if isinstance(x, Category) else x for x in (left, right))
        if np.ndim(left) + np.ndim(right) and {_holds_text(left), _holds_text(right)} == {
            True,
            False,
        }:
            raise ValueError(
                "it compares a number with text. Write a number without quotes, as in code == 10, "
                "and the label of a text column with them"
            )
    return left.isin(right) if how == "isin" else getattr(operator, how)(left, right)


def _category(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Category:
    inner = data if isinstance(data, Category) else Category(data)
    stated = inner.levels if levels is None else list(levels)
    return replace(inner, contrasts=contrasts, levels=stated, options=options)


def _factor(x: Any, levels: Any = None) -> Category:
    return _category(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Category:
    return replace(_category(x), reference=ref)


def _hashed(x: Any, levels: int, **options: Any) -> Category:
    codes = np.asarray(TRANSFORMS["hashed"](x, levels, **options))
    return _category(codes, levels=range(levels))


def _numeric(x: Any) -> Any:
    if isinstance(x, Category) or np.asarray(x).dtype.kind not in "biuf":
        raise ValueError("as.numeric() of a category has no one meaning. Use x.map({...}).")
    return x.astype(float)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    found = pd.Series(np.where(test, yes, no))
    if found.dtype == object and {_holds_text(yes), _holds_text(no)} == {True, False}:
        # As in R, a number among text becomes text.
        return found.map(lambda value: value if isinstance(value, str) else f"{value:.15g}")
    return found


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(as_number(x)) / (1 if base is None else np.log(base))


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    *,
    right: bool = True,
    include_lowest: bool = False,
    _state: dict[str, Any],
    _first_code: int = 1,
) -> pd.Series:
    """Bin numbers as R does."""
    if np.ndim(breaks) == 0:
        check_width(breaks, "cut()")
        if not _state:
            _state["breaks"] = pd.cut(x, breaks, right, retbins=True)[1]
        breaks = _state["breaks"]
    breaks = np.sort(breaks)
    if include_lowest and not right:  # in R it then closes the top interval
        x = np.where(x == breaks[-1], np.nextafter(float(breaks[-1]), -np.inf), x)
    found = pd.cut(x, breaks, right, labels, include_lowest=include_lowest)
    if labels is False:
        return pd.Series(found + _first_code)
    return pd.Series(found.rename_categories(str) if labels is None else found)


def _identity(x: Any) -> Any:
    return x


SPLINES = {"bs": splines.bs, "ns": splines.ns} | {
    name: partial(splines.cubic, name) for name in ("cr", "cs", "cc")
}
# These learn from the rows of `fit`, and are handed a dict to keep that in.
STATEFUL = {
    **SPLINES,
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize")},
    "poly": splines.poly,
    "cut": cut,
}
CATEGORIES = {"C": _category, "factor": _factor, "as_factor": _factor, "relevel": _relevel}
# Given what they have learned, the value of these on a row depends on that row alone.
ROW_WISE = {
    **STATEFUL,
    **CATEGORIES,
    **{
        name: getattr(np, name)
        for name in ("abs", "cos", "exp", "exp2", "expm1", "floor", "log10", "log1p", "log2",
                     "round", "sign", "sin", "sqrt", "tan", "tanh", "trunc")
    },
    "I": _identity,
    "offset": _identity,
    "acos": np.arccos, "asin": np.arcsin, "asinh": np.arcsinh, "atan": np.arctan,
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "plogis": special.expit,
    "qlogis": special.logit,
    "log": _log,
    "ifelse": _ifelse,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "as_numeric": _numeric,
    "as_integer": lambda x: np.trunc(_numeric(x)),
    "c": lambda *values: list(values),
}  # fmt: skip
NAMESPACE: dict[str, Any] = {
    **TRANSFORMS,
    **ROW_WISE,
    "hashed": _hashed,
    # Known only so that their dependence on other rows can be named as the fault.
    "mean": np.mean, "median": np.median, "quantile": np.quantile, "sd": np.std,
    "TRUE": True, "FALSE": False, "Inf": np.inf, "pi": np.pi,
    "bool": bool, "float": float, "int": int, "str": str,
}  # fmt: skip
