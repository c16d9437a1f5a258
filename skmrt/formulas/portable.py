"""Whether a formula's columns mean the same in another data set."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from skmrt.formulas.encoding import Encoder
from skmrt.formulas.functions import SPLINES


def _numbers(values: Any) -> str:
    return "[" + ", ".join(f"{value:.10g}" for value in values) + "]"


def _spline_spelling(call: str, function: str, x: str, state: Mapping[str, Any]) -> str | None:
    low, high = state["lower_bound"], state["upper_bound"]
    inner = [knot for knot in state["knots"] if low < knot < high]
    stated = set(re.findall(r"\b(\w+)=", call))
    has_ends = "boundary_knots" in stated or {"lower_bound", "upper_bound"} <= stated
    if has_ends and ("knots" in stated or not inner) and "constraints" not in stated:
        return None
    options = [f"knots={_numbers(inner)}"] if inner else []
    if function == "bs":
        options.append(f"degree={list(state['knots']).count(low) - 1}")
    if function == "ns":
        options.append(f"boundary_knots={_numbers([low, high])}")
    else:
        options += [f"lower_bound={low:.10g}", f"upper_bound={high:.10g}"]
    return f"{function}({x}, {', '.join(options)})"


def _explicit_spelling(call: str, state: Mapping[str, Any]) -> str | None:
    """Write out what a call learned from the data; None if it learned nothing."""
    if not state:
        return None
    quoted = re.findall(r"`[^`]*`", call)
    tree: Any = ast.parse(re.sub(r"`[^`]*`", "_quoted_", call), mode="eval").body
    function, x = call.partition("(")[0], ast.unparse(tree.args[0]) if tree.args else "x"
    for name in quoted:
        x = x.replace("_quoted_", name, 1)
    if function in SPLINES:
        return _spline_spelling(call, function, x, state)
    if function == "cut":
        return f"cut({x}, {_numbers(state['breaks'])})"
    if function == "poly":
        return f"poly({x}, {len(state['alpha'])}, raw=True)"
    centre, scale = (
        np.ravel(state.get(key) or default)[0] for key, default in (("center", 0), ("scale", 1))
    )
    centred = f"{x} {'+' if centre < 0 else '-'} {abs(centre):.10g}"
    return f"I({centred})" if scale == 1 else f"I(({centred}) / {scale:.10g})"


def require_portable(encoder: Encoder) -> None:
    """Refuse terms that an ExternalEffect cannot match by name."""
    argument = encoder.terms.argument
    for call, state in encoder.state.items():
        if spelling := _explicit_spelling(call, state):
            raise ValueError(
                f"In {argument}, the meaning of {call!r} depends on the data, so it would not be "
                "the same column in the study of an ExternalEffect. Write it out, alike in both "
                f"studies: {spelling}."
            )
    for factor in encoder.categories:
        if re.search(r"\b(contr\.(?!treatment|SAS)|Sum\b|Helmert|Diff\b|Poly\b|\[\[)", factor):
            raise ValueError(
                f"In {argument}, {factor!r} is not coded against a reference level, so its columns "
                "cannot be matched with those of an ExternalEffect. Leave the contrasts out."
            )


def category_names(encoder: Encoder) -> dict[str, str]:
    """Name each category by its column, whichever reference level the formula gave it."""
    factors = encoder.terms.factors.items()
    return {
        f.expr: about.category or f.expr for f, about in factors if f.expr in encoder.categories
    }
