"""What the pipelines and searches around an estimator did."""

from collections.abc import Iterator
from typing import Any

from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skmrt.results.reporting import Reporting


def _inside(model: Any) -> Iterator[Any]:
    """Yield the searches and the single steps, from the outside in."""
    if isinstance(model, Pipeline):
        inner = [step for _, step in model.steps]
    elif isinstance(model, ColumnTransformer):
        # The fitted ones write "passthrough" as a transformer.
        inner = [*(step for _, step, _ in model.transformers), model.remainder]
    elif isinstance(model, FrozenEstimator):
        inner = [model.estimator]
    else:
        inner = [model.best_estimator_] if hasattr(model, "best_estimator_") else []
        if not (model is None or isinstance(model, str | Reporting)):
            yield model
    for each in inner:
        yield from _inside(each)


def _imputes(step: Any) -> bool:
    return any(kind.__module__.startswith("sklearn.impute") for kind in type(step).__mro__)


def searched_parameters(fit: Any) -> list[str]:
    """List the parameters that a search chose."""
    chosen = (name for step in _inside(fit) for name in getattr(step, "best_params_", ()))
    return list(dict.fromkeys(chosen))


def imputing_steps(fit: Any) -> tuple[str, ...]:
    """Name the steps that fill in missing values."""
    return tuple(type(step).__name__ for step in _inside(fit) if _imputes(step))


def rescaling_steps(fit: Any) -> tuple[str, ...]:
    """Name the other steps, any of which may have changed a column's units."""
    steps = (step for step in _inside(fit) if not hasattr(step, "best_estimator_"))
    return tuple(type(step).__name__ for step in steps if not _imputes(step))
