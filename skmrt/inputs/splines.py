"""B-splines that extend beyond their range, and a short cut to the plain ones."""

import ast
from dataclasses import dataclass
from typing import Any

from formulaic.transforms import basis_spline

from skmrt._storage import stored
from skmrt._typing import Array


def extended_spline(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
    """Make ``bs`` extend beyond its training range, as R's does."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **kwargs})


@stored("Spline")
@dataclass(frozen=True, eq=False)
class Spline:
    """``bs(column, ...)`` with literal arguments, and its knots once it has seen data.

    Calling the transform directly skips formulaic's evaluation of the text, which would be a
    tenth of a small tilted fit.
    """

    variable: str
    args: list[Any]
    kwargs: dict[Any, Any]
    state: dict[str, Any]

    @classmethod
    def read(cls, expression: str, state: dict[str, Any]) -> "Spline | None":
        """Return None for any other expression."""
        try:
            match ast.parse(expression, mode="eval").body:
                case ast.Call(ast.Name("bs"), [ast.Name(variable), *args], keywords):
                    kwargs = {keyword.arg: ast.literal_eval(keyword.value) for keyword in keywords}
                    return cls(variable, list(map(ast.literal_eval, args)), kwargs, dict(state))
        except (SyntaxError, ValueError):
            pass
        return None

    def __call__(self, x: Array) -> dict[int, Array]:
        """Return the basis columns by number."""
        return dict(extended_spline(x, *self.args, _state=self.state, **self.kwargs))
