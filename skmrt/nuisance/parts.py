"""What a user's learner holds at any depth, with all that a search in it may put in."""

from collections.abc import Iterator, Mapping
from typing import Any

from pandas.api.types import is_list_like
from sklearn import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline

from skmrt._wrappers import is_estimator
from skmrt.preprocessing._raw_columns import RawColumns, read_names


def _choices(search: Any) -> Iterator[tuple[str, Any]]:
    """Yield each parameter of a search's grid with each of its listed values."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", None)
    for grid in [grids] if isinstance(grids, Mapping) else grids or ():
        for name, values in grid.items():
            values = getattr(values, "choices", values)  # as Optuna lists them
            yield from (
                ((name, value) for value in values) if isinstance(values, list | tuple) else ()
            )


def parts_of(model: Any) -> list[Any]:
    """List a learner and all that it holds, at any depth."""
    held = [model, *model.get_params().values()] if is_estimator(model) else [model]
    candidates = [value for part in held for _, value in _choices(part) if is_estimator(value)]
    return held + [inner for candidate in candidates for inner in parts_of(candidate)]


def _settings(model: Any, parameter: str, kind: Any = object) -> Iterator[Any]:
    """Yield every value that a parameter of some kind of part has, or that a grid gives it."""
    for part in parts_of(model):
        if isinstance(part, kind) and is_estimator(part):
            yield part.get_params(deep=False).get(parameter)
        yield from (v for name, v in _choices(part) if name.rpartition("__")[2] == parameter)


def raw_columns_of(model: Any) -> list[str] | None:
    """List the columns that any RawColumns in a learner names; None if it has none."""
    if not any(isinstance(part, RawColumns) for part in parts_of(model)):
        return None
    given = (value for value in _settings(model, "columns", RawColumns) if value is not None)
    return [name for value in given for name in read_names(value)]


def selections_of(model: Any) -> list[Any]:
    """List the ways in which a learner picks columns: names, lists of them, and selectors."""
    found = [
        columns
        for transformers in _settings(model, "transformers", ColumnTransformer)
        for _, _, columns in transformers or ()
    ]
    for parameter in ("categorical_features", "categorical_feature"):  # the second is LightGBM's
        found += _settings(model, parameter)
    return found


def picked_names(model: Any) -> list[str]:
    """List the columns that a learner picks by name."""
    lists = (s if is_list_like(s) else [s] for s in selections_of(model))
    return [name for names in lists for name in names if isinstance(name, str)]


def with_placeholders_filled(learner: Any) -> Any:
    """Put a search's first candidate in a last step that is "passthrough".

    The search replaces it anyway, and scikit-learn can then tell what kind of learner it is.
    """

    def open_steps(model: Any) -> Iterator[tuple[Any, str, Any]]:
        for search in parts_of(model):
            pipeline = getattr(search, "estimator", None)
            if isinstance(pipeline, Pipeline) and pipeline.steps[-1][1] in (None, "passthrough"):
                last = pipeline.steps[-1][0]
                choices = (v for n, v in _choices(search) if n == last and is_estimator(v))
                yield from ((pipeline, last, choice) for choice in list(choices)[:1])

    if not any(open_steps(learner)):
        return learner
    learner = clone(learner)
    for pipeline, last, choice in list(open_steps(learner)):
        pipeline.set_params(**{last: clone(choice)})
    return learner
