"""What the pipelines and searches around an estimator did to its columns."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import joblib
import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.impute import MissingIndicator
from sklearn.pipeline import Pipeline

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt.exceptions import PipelineWarning
from skmrt.formulas.domain import Domain

_SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
)


@stored("Units")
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


@stored("Change")
@dataclass(frozen=True)
class Change:
    """How a column was transformed. Equal changes give a coefficient the same meaning."""

    steps: tuple[str, ...] = field(compare=False)
    units: Units | None = field(compare=False)  # None where a step cannot be undone
    learned: str


@stored("Preparation")
@dataclass(frozen=True, eq=False)
class Preparation:
    """What was done before the estimator saw the data."""

    changes: Mapping[str, Change] = field(default_factory=dict)  # of the columns in use
    has_transformer: bool = False  # of any column, besides the imputers
    imputed: tuple[str, ...] = ()  # the columns in use that may have passed through an imputer
    imputers: Mapping[str, bool] = field(default_factory=dict)  # whether each draws at random
    searched: tuple[str, ...] = ()  # the parameters that a search chose
    warnings: tuple[str, ...] = ()


def _steps(model: Any) -> list[Any]:
    """List in order the searches and the steps, down to the estimator."""
    if isinstance(model, Pipeline):
        return [inner for _, step in model.steps for inner in _steps(step)]
    if isinstance(model, FrozenEstimator):
        return _steps(model.estimator)
    if hasattr(model, "best_estimator_"):
        return [model, *_steps(model.best_estimator_)]
    is_identity = isinstance(model, preprocessing.FunctionTransformer) and model.func is None
    return [] if model is None or isinstance(model, str) or is_identity else [model]


def _leaves(steps: Iterable[Any]) -> Iterator[Any]:
    """Open up the steps that hand columns to others. One that also weights them counts itself."""
    for step in steps:
        if isinstance(step, ColumnTransformer):
            yield from _leaves(s for _, part, _ in step.transformers_ for s in _steps(part))
            if step.transformer_weights:
                yield step
        else:
            yield step


def _imputes(step: Any) -> bool:
    is_of_module = any(kind.__module__.startswith("sklearn.impute") for kind in type(step).__mro__)
    return is_of_module and not isinstance(step, MissingIndicator)


def _back(step: Any, column: int) -> tuple[list[Any], Units, int]:
    """Follow a column of a step's output to its input. Raise LookupError where none can."""
    default = [f"x{j}" for j in range(getattr(step, "n_features_in_", 0))]
    names = list(getattr(step, "feature_names_in_", default))
    if isinstance(step, _SCALERS):
        ends = step.inverse_transform(np.outer([0.0, 1], np.ones(len(names))))
        zero, one = np.asarray(ends)[:, column]
        return [step], Units(float(zero), float(one - zero)), column
    if _imputes(step) or isinstance(step, SelectorMixin):
        places = {name: j for j, name in enumerate(names)}
        return (
            [step] if _imputes(step) else [],
            Units(),
            places[step.get_feature_names_out()[column]],
        )
    raise LookupError(column)


def _through(steps: list[Any], column: int) -> tuple[list[Any], Units | None, int]:
    """Return the steps that acted on a column of the output, its units, and its place at first."""
    changers: list[Any] = []
    units = Units()
    for j, step in reversed(list(enumerate(steps))):
        own: Units | None
        try:
            follow = _back_through_parts if isinstance(step, ColumnTransformer) else _back
            found, own, column = follow(step, column)
        except (LookupError, AttributeError, TypeError, ValueError):
            found, own = list(_leaves([step])), None
        changers = [*found, *changers]
        if own is None:  # the trail is lost, so any earlier step may have had a part
            return [*_leaves(steps[:j]), *changers], None, column
        units = Units(own.centre + own.unit * units.centre, own.unit * units.unit)
    return changers, units, column


def _back_through_parts(step: Any, column: int) -> tuple[list[Any], Units | None, int]:
    name, part = next(p for p in step.output_indices_.items() if p[1].start <= column < p[1].stop)
    found, units, inner = _through(_steps(step.named_transformers_[name]), column - part.start)
    if (weight := (step.transformer_weights or {}).get(name, 1)) != 1:
        found = [*found, step]
        units = Units(units.centre, units.unit / weight) if units and weight > 0 else None
    if units is None:
        return found, None, column
    chosen = next(columns for key, _, columns in step.transformers_ if key == name)
    if np.iterable(chosen) and isinstance(own := list(chosen)[inner], str):
        return found, units, list(step.feature_names_in_).index(own)
    return found, units, np.arange(step.n_features_in_)[chosen][inner]


def _fingerprint(value: Any) -> str:
    """Return a text that is equal for equal settings or steps."""
    try:
        return str(joblib.hash(value))
    except (pickle.PicklingError, TypeError):  # a lambda, say, which prints with its address
        return repr((value, getattr(value, "__dict__", None)))


def _change(steps: list[Any], units: Units | None) -> Change | None:
    changers = [step for step in steps if not _imputes(step)] or steps
    names = tuple(dict.fromkeys(type(step).__name__ for step in changers))
    if units is not None:
        learned = f"{units.centre / units.unit:z.9f} {units.unit:.9g}"
        return None if units == Units() else Change(names, units, learned)
    return Change(names, None, " ".join(map(_fingerprint, changers)))


def _chosen_by(search: Any) -> list[str]:
    """Name the parameters for which a search had more than one value to choose from."""
    if "params" not in getattr(search, "cv_results_", ()):
        return list(getattr(search, "best_params_", ()))
    candidates = search.cv_results_["params"]
    names = dict.fromkeys(name for candidate in candidates for name in candidate)
    given = search.estimator.get_params()
    return [
        name
        for name in names
        if len({_fingerprint(own.get(name, given.get(name))) for own in candidates}) > 1
    ]


def _faults_of_scoring(search: Any) -> Iterator[str]:
    """Find a search that chose by one of scikit-learn's metrics, all of which call `predict`."""
    scoring = getattr(search, "scoring", None)
    if isinstance(scoring, Mapping | list | tuple | set) and isinstance(search.refit, str):
        scoring = scoring[search.refit] if isinstance(scoring, Mapping) else search.refit
    if isinstance(scoring, str) or hasattr(scoring, "_score_func"):
        yield (
            f"This {type(search).__name__} chose by scoring={scoring!r}, which compares `predict` "
            "with y. But `predict` is the causal effect, not the outcome, so the choice says "
            "nothing of the nuisance models and can make the standard errors several times larger. "
            "Leave `scoring` out, or search on a term of score_by_model."
        )


def _names_before(steps: list[Any]) -> list[str]:
    """Name the columns that come out of some steps by those that went in, as far as is known."""
    names = list(steps[0].feature_names_in_)
    for step in steps:
        try:
            names = list(step.get_feature_names_out(names))
        except (AttributeError, TypeError, ValueError):
            continue  # most such steps keep the columns in their places
    return [str(name).rpartition("__")[2] for name in names]


def _faults_of_names(steps: list[Any], columns: list[str], in_use: set[str]) -> Iterator[str]:
    """Find a name that stood for a column of the user's frame, and for another of the array."""
    given = getattr(steps[0], "feature_names_in_", ()) if steps else ()
    if not len(given) or not all(name == f"x{j}" for j, name in enumerate(columns)):
        return
    meant = dict(zip(columns, _names_before(steps), strict=False))
    if wrong := [n for n in columns if n in in_use and n in given and meant.get(n, n) != n]:
        yield (
            f"This pipeline handed its estimator an array, whose columns count from x0. So "
            f"{listing(wrong)} in a formula stood for the column {listing(map(meant.get, wrong))} "
            "of X. Call set_output(transform='pandas') on the pipeline, and fit it again."
        )


def transformers_of(fit: Any) -> list[Any]:
    """List the fitted steps that stand before an estimator."""
    return [step for step in _steps(fit)[:-1] if not hasattr(step, "best_estimator_")]


def preparation_of(fit: Any, columns: list[str], in_use: set[str]) -> Preparation:
    """Read the wrappers around an estimator that saw these columns, and warn of their faults."""
    around, steps = _steps(fit)[:-1], transformers_of(fit)
    searches = [step for step in around if hasattr(step, "best_estimator_")]
    faults = [fault for search in searches for fault in _faults_of_scoring(search)]
    faults += _faults_of_names(steps, columns, in_use)
    for fault in faults:
        warn(fault, PipelineWarning)
    trails = {name: _through(steps, j) for j, name in enumerate(columns) if name in in_use}
    changes = {name: _change(acting, units) for name, (acting, units, _) in trails.items()}
    imputers = filter(_imputes, _leaves(steps))
    return Preparation(
        {name: change for name, change in changes.items() if change},
        has_transformer=not all(map(_imputes, _leaves(steps))),
        imputed=tuple(name for name, (acting, *_) in trails.items() if any(map(_imputes, acting))),
        imputers={type(s).__name__: getattr(s, "sample_posterior", False) for s in imputers},
        searched=tuple(name for search in searches for name in _chosen_by(search)),
        warnings=tuple(faults),
    )
