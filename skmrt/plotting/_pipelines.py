"""Take a moderator back through the steps of a pipeline, to the units that the user knows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline

from skmrt.formulas.domain import Domain
from skmrt.results.reporting import Reporting


@dataclass(frozen=True)
class Units:
    """The estimator sees ``(input − centre) / unit``."""

    centre: float = 0.0
    unit: float = 1.0

    def forward(self, value: Any) -> Any:
        """Go from the input's units to the estimator's."""
        return value if self == Units() else (value - self.centre) / self.unit

    def domain(self, seen: Domain) -> Domain:
        """Put the estimator's domain in the input's units."""
        if self == Units():
            return seen
        *limits, typical = (
            round(self.centre + self.unit * x, 12) for x in (*seen.limits, seen.typical)
        )
        steps = tuple(round(self.centre + self.unit * x, 12) for x in seen.steps)
        deviation = self.unit * seen.deviation
        return replace(
            seen, limits=tuple(limits), typical=typical, deviation=deviation, steps=steps
        )


def _steps(model: Any) -> list[Any]:
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in _steps(step)]
    if isinstance(model, FrozenEstimator):
        return _steps(model.estimator)
    if hasattr(model, "best_estimator_"):
        return _steps(model.best_estimator_)
    return [] if model in (None, "passthrough") or isinstance(model, Reporting) else [model]


def _through(steps: list[Any], column: int) -> tuple[Units, int]:
    """Follow a column of the steps' output back to one of their input."""
    units = Units()
    for step in reversed(steps):
        own = Units()
        if isinstance(step, ColumnTransformer):
            name, part = next(
                p for p in step.output_indices_.items() if p[1].start <= column < p[1].stop
            )
            own, inner = _through(_steps(step.named_transformers_[name]), column - part.start)
            chosen = next(columns for key, _, columns in step.transformers_ if key == name)
            names = list(getattr(step, "feature_names_in_", ()))
            is_named = isinstance(chosen, list | tuple) and isinstance(chosen[0], str)
            places = (
                [names.index(c) for c in chosen]
                if is_named
                else np.arange(step.n_features_in_)[chosen]
            )
            column = places[inner]
        elif isinstance(step, _SCALERS):
            zero, one = np.asarray(
                step.inverse_transform(np.outer([0.0, 1], np.ones(step.n_features_in_)))
            )[:, column]
            own = Units(zero, one - zero)
        elif isinstance(step, SimpleImputer | KNNImputer):
            column = list(step.feature_names_in_).index(step.get_feature_names_out()[column])
        elif not (isinstance(step, preprocessing.FunctionTransformer) and step.func is None):
            raise LookupError(type(step).__name__)
        units = Units(own.centre + own.unit * units.centre, own.unit * units.unit)
    return units, column


_SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
)


def input_units(
    estimator: Any, columns: list[str], moderators: Iterable[str]
) -> dict[str, Units | None]:
    """Return each moderator's units, or None where some step cannot be undone."""
    found: dict[str, Units | None] = {}
    for name in moderators:
        try:
            found[name] = _through(_steps(estimator), columns.index(name))[0]
        except (LookupError, AttributeError, TypeError, ValueError):
            found[name] = None
    return found
