"""Column names for the libraries that forbid characters such as [ and : in them."""

import re
from typing import Any, Self

import pandas as pd
from sklearn import clone
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from skmrt._storage import stored
from skmrt.nuisance.parts import parts_of
from skmrt.preprocessing import RawColumns

_STRICT_LIBRARIES = ("lightgbm", "xgboost")


def _is_strict(model: Any) -> bool:
    kinds = {kind for part in parts_of(model) for kind in type(part).__mro__}
    return any(kind.__module__.startswith(_STRICT_LIBRARIES) for kind in kinds)


def _picks_columns(model: Any) -> bool:
    pickers = ColumnTransformer | FunctionTransformer | RawColumns
    return any(isinstance(part, pickers) for part in parts_of(model))


@stored("plain names")
def _plain_names(X: Any) -> Any:
    if not isinstance(X, pd.DataFrame):
        return X
    names = [re.sub(r"""[][<>{}:,"\s]""", "_", str(name)) for name in X.columns]
    return X.set_axis(
        [f"{n}_{j}" if names.count(n) > 1 else n for j, n in enumerate(names)], axis=1
    )


@stored("WithPlainNames")
class _WithPlainNames(BaseEstimator):
    """A member of an ensemble, whose neighbours may need the names as they are."""

    def __init__(self, member: Any) -> None:
        self.member = member

    def set_params(self, **params: Any) -> Self:
        self.member.set_params(**params)  # so that a search finds them where the user put them
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        self.member_ = clone(self.member).fit(_plain_names(X), y, **weights)
        if hasattr(self.member_, "classes_"):
            self.classes_ = self.member_.classes_
        return self

    def predict(self, X: Any) -> Any:
        return self.member_.predict(_plain_names(X))

    @available_if(lambda self: hasattr(self.member, "predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        return self.member_.predict_proba(_plain_names(X))

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self.member)


def rename_after_picking(model: Any) -> None:
    """Where a learner picks columns by name, change it to rename them only after that."""
    if not (_is_strict(model) and _picks_columns(model)):
        return
    parts = parts_of(model)
    pipelines = [
        part
        for part in parts
        if isinstance(part, Pipeline) and hasattr(part, "predict") and not _picks_columns(part[-1])
    ]
    for part in parts:
        if isinstance(getattr(part, "estimators", None), list) and _picks_columns(part):
            part.estimators = [
                (name, _WithPlainNames(m) if _is_strict(m) and not isinstance(m, Pipeline) else m)
                for name, m in part.estimators
            ]
    for pipeline in {id(pipeline): pipeline for pipeline in pipelines}.values():
        pipeline.steps.insert(-1, ("plain names", FunctionTransformer(_plain_names)))


def input_for(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    """Copy X, since a learner may work in place, under names that the learner can take."""
    return (_plain_names(X) if _is_strict(model) and not _picks_columns(model) else X).copy()
