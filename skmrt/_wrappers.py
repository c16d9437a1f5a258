"""Look inside scikit-learn's wrappers."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def is_estimator(value: Any) -> bool:
    """Tell an estimator from its class, and from a word such as "drop"."""
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_search(model: Any) -> bool:
    """Tell a search of any library, whether or not it is fitted."""
    return hasattr(model, "refit") and hasattr(model, "estimator")


def unwrap(model: Any) -> Any:
    """Return the estimator that a fitted search, a pipeline or a frozen estimator ends in."""
    if isinstance(model, FrozenEstimator):
        return unwrap(model.estimator)
    if isinstance(model, Pipeline):
        return unwrap(model[-1])
    if hasattr(model, "best_estimator_"):
        return unwrap(model.best_estimator_)
    return model
