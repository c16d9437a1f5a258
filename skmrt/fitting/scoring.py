"""The held-out log-likelihood of an estimator's nuisance models."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import LabelWarning
from skmrt.fitting.analysis import Analysis
from skmrt.inputs.levels import distinct, level_codes
from skmrt.inputs.selection import Selection
from skmrt.inputs.source import Source
from skmrt.inputs.table import Table
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Recipe

_TINY = np.finfo(float).tiny


def _log_loss(probabilities: Array, observed: Array, rows: Array) -> float:
    """Average over the marked rows; both arrays are (classes, rows)."""
    likelihood = np.sum(probabilities * observed, axis=0)[rows]
    return -float(np.log(np.maximum(likelihood, _TINY)).mean()) if len(likelihood) else 0.0


@stored("Scorer")
@dataclass(frozen=True, eq=False)
class Scorer:
    """What `score` needs of a fit. It holds no rows."""

    selection: Selection
    variables: Mapping[str, bool]
    levels: Mapping[str, list[Any]]
    given: Mapping[str, Any]  # `fit`'s arguments: a name, a constant, or ... for an array
    mean: Recipe
    propensity: Recipe | None
    unknown_p_h: tuple[int, ...]
    tilts: Mapping[int, Recipe]

    @classmethod
    def of(cls, analysis: Analysis, mean: Recipe) -> "Scorer":
        """Keep the nuisances that the method fitted."""
        trial, variables = analysis.trial, analysis.spec.variables
        levels = {}
        for name, as_category in variables.items():
            values = trial.features.get(name, as_category)
            if as_category or not isinstance(values, np.ndarray):
                levels[name] = distinct(values)
        return cls(
            selection=replace(analysis.spec.selection, studies=trial.studies, arms=trial.arms),
            variables=variables,
            levels=levels,
            given={
                name: value if value is None or isinstance(value, str | Real) else ...
                for name, value in analysis.source.arguments.items()
            },
            mean=mean,
            propensity=analysis.p_h.recipe,
            unknown_p_h=trial.unknown_p_h,
            tilts={s: tilt.recipe for s, tilt in (analysis.fitted("tilts") or {}).items()},
        )

    def __call__(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> float:
        """Return −½ log(mean squared error of m), less the classifiers' log losses."""
        trial = self._held_out(table, y, arguments)
        score = -0.5 * np.log(max(np.mean((trial.y - self.mean(trial)) ** 2), _TINY))
        if self.propensity is not None:
            rows = trial.in_studies(self.unknown_p_h)
            score -= _log_loss(self.propensity(trial), trial.received, rows)
        observed = np.array([trial.study != 0, trial.study == 0])
        for study, tilt in self.tilts.items():
            score -= _log_loss(tilt(trial), observed, trial.in_studies([0, study])) / len(
                self.tilts
            )
        return float(score)

    def _held_out(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> Trial:
        arguments = {n: self.given[n] if value is None else value for n, value in arguments.items()}
        if lacking := [name for name, value in arguments.items() if value is ...]:
            raise ValueError(
                f"score needs {listing(lacking)}, which `fit` was given as an array. Pass it to "
                "score too. In a search, call sklearn.set_config(enable_metadata_routing=True) "
                "first, or give `fit` the names of columns of X."
            )
        for name in self.variables:
            table.require(name, "A formula of the fitted model")
        source = Source(table, y, **arguments)
        trial = source.trial(self.selection, self.variables)
        keep = np.ones(table.n_rows, dtype=bool)
        for name, levels in self.levels.items():
            unseen = level_codes(trial.features.get(name, True), levels) < 0
            if unseen.any():
                keep[trial.positions[unseen]] = False
                warn(
                    f"Column {name!r} has a level that `fit` did not see in "
                    f"{np.count_nonzero(unseen):,} rows, which the score leaves out. Merge rare "
                    "levels to score every row.",
                    LabelWarning,
                )
        if not keep.all():
            trial = source.trial(self.selection, self.variables, keep)
        if not len(trial.y):
            raise ValueError(
                f"X has no row to score in the studies {listing(trial.studies)}. "
                "In a search, use StratifiedGroupKFold by study, or fewer folds."
            )
        return trial
