"""Fit and call a user's learner, handing it groups, weights and names that it can take."""

import re
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn import base, clone, config_context
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import BaseCrossValidator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import has_fit_parameter

from skmrt._storage import stored
from skmrt._typing import Array

Predict = Callable[[Any, pd.DataFrame], Array]
_STRICT_LIBRARIES = ("lightgbm", "xgboost")  # they forbid characters such as [ and : in names


def _is_search(learner: Any) -> bool:
    return hasattr(learner, "refit") and hasattr(learner, "estimator")


def last_step(learner: Any) -> Any:
    """Return what a pipeline ends in."""
    return last_step(learner[-1]) if isinstance(learner, Pipeline) else learner


def is_classifier(learner: Any) -> bool:
    """Ask scikit-learn, if the learner is of its kind."""
    has_tags = hasattr(learner, "__sklearn_tags__") and not isinstance(learner, type)
    return has_tags and base.is_classifier(learner)


def offers(learner: Any, method: str) -> bool:
    """Tell whether a learner will have a method once it is fitted."""
    last = last_step(learner)
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        return False
    if _is_search(last):
        return offers(last.estimator, method)
    # A stacking estimator hides the methods of its default final estimator until then.
    is_stacking = getattr(last, "final_estimator", "") is None
    return hasattr(type(last) if is_stacking else last, method)


def takes_groups(splitter: Any) -> bool:
    """Tell a splitter that may use groups. A user's own seldom declares that it does."""
    routing = getattr(splitter, "get_metadata_routing", None)
    if routing is None or routing().consumes("split", ["groups"]):
        return True
    split = type(splitter).split
    is_ours = not type(splitter).__module__.startswith("sklearn.")
    return is_ours and (
        split is BaseCrossValidator.split or not split.__module__.startswith("sklearn.")
    )


def weight_argument(learner: Any) -> str | None:
    """Return the argument of `fit` that takes sample weights, if there is one."""
    if isinstance(learner, Pipeline):
        inner = weight_argument(learner[-1])
        return inner and f"{learner.steps[-1][0]}__{inner}"
    if _is_search(learner):
        return weight_argument(learner.estimator)
    members = [
        member for _, member in getattr(learner, "estimators", None) or () if member != "drop"
    ]
    if members:  # an ensemble hands the argument to each member under this name
        return "sample_weight" if {*map(weight_argument, members)} == {"sample_weight"} else None
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


def _parts(model: Any) -> list[Any]:
    return [model, *model.get_params().values()]


def _is_strict(part: Any) -> bool:
    return any(kind.__module__.startswith(_STRICT_LIBRARIES) for kind in type(part).__mro__)


def _picks_columns(parts: list[Any]) -> bool:
    return any(isinstance(part, ColumnTransformer | FunctionTransformer) for part in parts)


@stored("plain names")
def _plain_names(X: Any) -> Any:
    if not isinstance(X, pd.DataFrame):
        return X
    names = [re.sub(r"""[][<>{}:,"\s]""", "_", str(name)) for name in X.columns]
    return X.set_axis(
        [f"{n}_{j}" if names.count(n) > 1 else n for j, n in enumerate(names)], axis=1
    )


def _input_for(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    """Copy X, since a learner may work in place, under names that the learner can take."""
    parts = _parts(model)
    return (
        _plain_names(X) if any(map(_is_strict, parts)) and not _picks_columns(parts) else X
    ).copy()


@stored("ByGroups")
class _ByGroups(BaseCrossValidator):
    """Asks scikit-learn's routing for the groups, on behalf of any splitter."""

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(self, splitter: Any) -> None:
        self.splitter = splitter

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        return self.splitter.split(X, y, groups)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(X, y, groups)


def _request_weights(model: Any) -> None:
    for part in _parts(model):
        for method in ("fit", "score"):
            if hasattr(part, f"set_{method}_request") and (
                method == "score" or has_fit_parameter(part, "sample_weight")
            ):
                getattr(part, f"set_{method}_request")(sample_weight=True)


def fit_learner(
    learner: Any, X: pd.DataFrame, y: Array, groups: Array, weight: Array | None = None
) -> Any:
    """Fit a clone. Each splitter inside it, at any depth, gets the participants."""
    model = clone(learner)
    if _picks_columns(parts := _parts(model)):  # so names may change only after the picking
        for part in parts:
            if isinstance(part, Pipeline) and _is_strict(part.steps[-1][1]):
                part.steps.insert(-1, ("plain names", FunctionTransformer(_plain_names)))
    params, X = model.get_params(), _input_for(model, X)
    owners = [key.removesuffix("cv") for key in params if key.split("__")[-1] == "cv"]
    splitters = {
        owner + "cv": cv
        for owner in owners
        if hasattr(cv := params[owner + "cv"], "get_n_splits") and takes_groups(cv)
    }
    # An inner splitter sees only the rows that an outer one leaves it, so it needs routing. That
    # is kept for this case, since not every learner supports it.
    routed = any(
        key != owner + "cv" and key.startswith(owner) for key in splitters for owner in owners
    )
    argument = None if weight is None else weight_argument(model)
    arguments = {("sample_weight" if routed else argument): weight} if argument else {}
    with config_context(enable_metadata_routing=routed):
        if routed:
            model.set_params(**{key: _ByGroups(cv) for key, cv in splitters.items()})
            arguments["groups"] = groups
            if argument:
                _request_weights(model)
        elif splitters:
            model.set_params(**{key: list(cv.split(X, y, groups)) for key, cv in splitters.items()})
        model.fit(X, y, **arguments)
    if splitters:
        model.set_params(**splitters)
    return model


@stored("predict mean")
def predict_mean(model: Any, X: pd.DataFrame) -> Array:
    """Predict a number, as (1, rows)."""
    return np.asarray(model.predict(_input_for(model, X)), dtype=float).reshape(1, len(X))


@stored("predict classes")
def predict_classes(model: Any, X: pd.DataFrame) -> Array:
    """Predict probabilities, as (classes, rows)."""
    return np.asarray(model.predict_proba(_input_for(model, X)), dtype=float).T


@stored("predict event")
def predict_event(model: Any, X: pd.DataFrame) -> Array:
    """Predict the probability that a 0/1 outcome is 1, as (1, rows)."""
    return (np.asarray(model.classes_, dtype=float) @ predict_classes(model, X))[None]
