"""Fit and call a user's learner, handing it groups, weights and names that it can take."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn import base, clone, config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import BaseCrossValidator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder
from sklearn.utils.validation import has_fit_parameter

from skmrt._messages import listing
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt._wrappers import is_estimator, is_search
from skmrt.nuisance.names import input_for, rename_after_picking
from skmrt.nuisance.parts import parts_of
from skmrt.preprocessing._raw_columns import OF_FORMULA

Predict = Callable[[Any, pd.DataFrame], Array]
_GROUPS = "skmrt participant"


class WrongShape(ValueError):
    """A learner's predictions are not one for each row. Holds what came, and what should."""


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
    if is_search(last):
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


def split_participants(splitter: Any, X: Any, y: Any, groups: Array, study: Any = None) -> Any:
    """Call a splitter by groups. One that takes the study must not look for its column in X.

    The participants are numbered study by study, so they are dealt evenly with no `study` too.
    """
    if "study" not in inspect.signature(splitter.split).parameters:
        return splitter.split(X, y, groups)
    return splitter.split(X, y, groups, study=np.zeros(len(groups)) if study is None else study)


def weight_argument(learner: Any) -> str | None:
    """Return the argument of `fit` that takes sample weights, if there is one."""
    if isinstance(learner, Pipeline):
        inner = weight_argument(learner[-1])
        return inner and f"{learner.steps[-1][0]}__{inner}"
    if is_search(learner):
        return weight_argument(learner.estimator)
    if isinstance(learner, TransformedTargetRegressor):  # its default is linear
        return "sample_weight" if learner.regressor is None else weight_argument(learner.regressor)
    members = [
        member for _, member in getattr(learner, "estimators", None) or () if member != "drop"
    ]
    if members:  # an ensemble hands the argument to each member under this name
        return "sample_weight" if {*map(weight_argument, members)} == {"sample_weight"} else None
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


def is_frozen(learner: Any) -> bool:
    """Tell whether a learner predicts with something that no fold refits."""
    return any(
        isinstance(part, FrozenEstimator) and hasattr(part, "predict") for part in parts_of(learner)
    )


@stored("ByGroups")
class _ByGroups(BaseCrossValidator):
    """Finds the groups of whichever rows it is given, on behalf of any splitter.

    They come by scikit-learn's routing, or else in X's index: routing reaches neither the
    splitter of a stacking estimator, nor one that a search's grid puts in.
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(self, splitter: Any) -> None:
        self.splitter = splitter

    def _groups(self, X: Any, groups: Any) -> Any:
        if groups is None and _GROUPS in getattr(getattr(X, "index", None), "names", ()):
            return X.index.get_level_values(_GROUPS).to_numpy()
        return groups

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Any:
        if (groups := self._groups(X, groups)) is None:
            raise ValueError(
                f"The participants cannot reach {self.splitter!r}, since a step before it returns "
                "an array. Call set_output(transform='pandas') on the pipeline."
            )
        return split_participants(self.splitter, X, y, groups)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(X, y, self._groups(X, groups))


def _request_weights(model: Any) -> None:
    for part in parts_of(model):
        for method in ("fit", "score"):
            if hasattr(part, f"set_{method}_request") and (
                method == "score" or has_fit_parameter(part, "sample_weight")
            ):
                getattr(part, f"set_{method}_request")(sample_weight=True)


def _has_folds(part: Any) -> bool:
    return is_estimator(part) and "cv" in part.get_params(deep=False)


def _allow_new_levels(model: Any) -> None:
    """Let encoders pass a level that the training rows lack, as one arm of one fold easily may."""
    for part in parts_of(model):
        if isinstance(part, OneHotEncoder) and part.handle_unknown == "error":
            part.set_params(handle_unknown="ignore")
        elif isinstance(part, OrdinalEncoder) and part.handle_unknown == "error":
            part.set_params(handle_unknown="use_encoded_value", unknown_value=-2)


def fit_learner(
    learner: Any, X: pd.DataFrame, y: Array, groups: Array, weight: Array | None = None
) -> Any:
    """Fit a clone. Each splitter inside it, at any depth, gets the participants."""
    model = clone(learner)
    rename_after_picking(model)
    if OF_FORMULA in X.attrs:  # the columns are X's own
        _allow_new_levels(model)
    X = input_for(model, X)
    owners = {id(part): part for part in parts_of(model) if _has_folds(part)}.values()
    splitters = [
        (owner, owner.cv)
        for owner in owners
        if hasattr(owner.cv, "get_n_splits") and takes_groups(owner.cv)
    ]
    # An inner splitter sees only the rows that an outer one leaves it, so its folds cannot be
    # worked out here. Routing is kept for that case, since not every learner supports it.
    inner = {id(part) for owner in owners for part in parts_of(owner)[1:]}
    for owner, cv in splitters:
        is_inner = id(owner) in inner
        owner.cv = _ByGroups(cv) if is_inner else list(split_participants(cv, X, y, groups))
    routed = False
    if any(id(owner) in inner for owner, _ in splitters):
        X.index = pd.MultiIndex.from_arrays([X.index, groups], names=[None, _GROUPS])
        with config_context(enable_metadata_routing=True):
            routed = bool(model.get_metadata_routing().consumes("fit", ["groups"]))
    argument = None if weight is None else weight_argument(model)
    arguments = {("sample_weight" if routed else argument): weight} if argument else {}
    with config_context(enable_metadata_routing=routed):
        if routed:
            arguments["groups"] = groups
            if argument:
                _request_weights(model)
        try:
            model.fit(X, y, **arguments)
        except Exception as error:
            text = X.select_dtypes("category").columns
            kinds = f", of which {listing(text)} came as categories" if len(text) else ""
            error.add_note(f"skmrt gave {learner!r} the columns {listing(X.columns)}{kinds}.")
            raise
    for owner, cv in splitters:
        owner.cv = cv
    return model


@stored("predict mean")
def predict_mean(model: Any, X: pd.DataFrame) -> Array:
    """Predict a number, as (1, rows)."""
    predicted = np.asarray(model.predict(input_for(model, X)), dtype=float)
    if predicted.shape not in ((len(X),), (len(X), 1)):
        raise WrongShape(f"predict gave the shape {predicted.shape} for {len(X):,} rows", "number")
    return predicted.reshape(1, len(X))


@stored("predict classes")
def predict_classes(model: Any, X: pd.DataFrame) -> Array:
    """Predict probabilities, as (classes, rows)."""
    predicted = np.asarray(model.predict_proba(input_for(model, X)), dtype=float)
    n_classes = len(model.classes_) if hasattr(model, "classes_") else predicted.size // len(X)
    if predicted.shape != (len(X), n_classes):
        found = f"predict_proba gave the shape {predicted.shape} for {len(X):,} rows"
        raise WrongShape(found, "probability of each class")
    return predicted.T


@stored("predict event")
def predict_event(model: Any, X: pd.DataFrame) -> Array:
    """Predict the probability that a 0/1 outcome is 1, as (1, rows)."""
    return (np.asarray(model.classes_, dtype=float) @ predict_classes(model, X))[None]
