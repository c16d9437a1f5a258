"""The held-out log-likelihood of an estimator's nuisance models."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import LabelWarning
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.encoding import Encoder
from skmrt.formulas.levels import distinct, level_codes
from skmrt.inputs.selection import SEARCH_FIX, Selection
from skmrt.inputs.table import Table
from skmrt.inputs.trial import Trial
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import is_missing
from skmrt.nuisance.columns import Recipe
from skmrt.nuisance.propensity import arm_shares

_TINY = np.finfo(float).tiny


def _log_loss(trial: Trial, probabilities: Array, observed: Array, rows: Array) -> float:
    """Average over the marked rows; both arrays are (classes, rows)."""
    likelihood = np.maximum(np.sum(probabilities * observed, axis=0), _TINY)
    return -float(trial.mean(np.log(likelihood), rows)) if rows.any() else 0.0


def _normal_score(trial: Trial, error: Array, rows: Array) -> float:
    """Return −½ log(mean squared error) over the marked rows."""
    return -0.5 * float(np.log(max(trial.mean(error**2, rows), _TINY))) if rows.any() else 0.0


def _remembered(value: Any) -> Any:
    if isinstance(value, Mapping) and all(isinstance(v, str | Real) for v in value.values()):
        return dict(value)
    return value if value is None or isinstance(value, str | Real) else ...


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
    missingness: Recipe | None = None
    size: Recipe | None = None  # the variance model's
    controls: Encoder | None = None  # for the levels of a category such as C(day//7)
    given_mediator: Recipe | None = None  # the arms' probabilities
    observed_share: float | None = None  # of the outcomes in `fit`
    mean_given_mediator: Recipe | None = None  # on the treated and the unavailable rows
    p_h_of_size: Recipe | None = None  # what `size` was fitted with, where p_h is estimated
    left_out: tuple[int, ...] = ()  # the studies whose bound is infinite

    @classmethod
    def of(cls, analysis: Analysis, mean: Recipe, size: Recipe | None) -> "Scorer":
        """Keep the nuisances that the method fitted."""
        trial, variables = analysis.trial, analysis.spec.variables()
        levels = {}
        for name, as_category in variables.items():
            values = trial.features.get(name, as_category)
            if as_category or not isinstance(values, np.ndarray):
                levels[name] = distinct(values)
        return cls(
            selection=replace(analysis.spec.selection, studies=trial.studies, arms=trial.arms),
            variables=variables,
            levels=levels,
            given={name: _remembered(value) for name, value in analysis.data.arguments.items()},
            mean=mean,
            propensity=analysis.p_h.recipe,
            unknown_p_h=trial.unknown_p_h,
            tilts={s: tilt.recipe for s, tilt in (analysis.fitted("tilts") or {}).items()},
            missingness=None if analysis.missingness is None else analysis.missingness.recipe,
            size=size,
            controls=analysis.g.encoder,
            observed_share=float(trial.mean(trial.seen)),
            p_h_of_size=arm_shares(trial).recipe if size and trial.unknown_p_h else None,
            left_out=tuple(set(analysis.all_studies) - set(analysis.studies_in_use)),
        )

    def __call__(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
        """Return −½ log(mean squared error of m), and minus each classifier's log loss."""
        trial = self._held_out(table, y, arguments)
        error = np.abs(trial.y - self.mean(trial))
        terms = {"outcome_model": _normal_score(trial, error, trial.seen)}
        p_h = trial.p_h
        if self.propensity is not None:
            rows = trial.in_studies(self.unknown_p_h) & trial.randomized
            fitted = self.propensity(trial)
            terms["propensity_model"] = -_log_loss(trial, fitted, trial.received, rows)
            p_h = self.p_h_of_size(trial) if self.p_h_of_size else np.where(rows, fitted, p_h)
        if self.mean_given_mediator is not None:
            gaps = trial.y - self.mean_given_mediator(trial)[0]
            treated = (trial.arm == 1) | ~trial.randomized
            terms["outcome_model"] += _normal_score(trial, gaps, treated)
        if self.given_mediator is not None:
            q = self.given_mediator(trial)
            terms["mediator_model"] = -_log_loss(trial, q, trial.received, trial.randomized)
        if self.missingness is not None:
            seen, every = np.array([~trial.seen, trial.seen]), np.ones_like(trial.seen)
            terms["missingness_model"] = -_log_loss(trial, self.missingness(trial), seen, every)
            if self.observed_share is not None:
                # Dropping rows assumes a constant chance, so count only the gain over that.
                constant = np.array([[1 - self.observed_share], [self.observed_share]])
                terms["missingness_model"] += _log_loss(trial, constant, seen, every)
        if self.tilts:
            observed = np.array([trial.study != 0, trial.study == 0])
            losses = [
                _log_loss(trial, tilt(trial), observed, trial.in_studies([0, study]))
                for study, tilt in self.tilts.items()
            ]
            terms["density_ratio_model"] = -float(np.mean(losses))
        if self.size is not None and error[trial.seen].any():
            # The gain in Laplace log-likelihood over a constant scale, each at its best multiple.
            scale = self.size(trial) / np.sqrt(np.sum(1 / p_h, axis=0))
            means = trial.mean(np.array([error, error / scale, np.log(scale)]), trial.seen)
            terms["variance_model"] = float(np.log(means[0] / means[1]) - means[2])
        return terms

    def _unseen(self, trial: Trial) -> Iterator[tuple[str, Array]]:
        """Mark the rows with a level that is new, for each column and computed category."""
        found = False
        for name, levels in self.levels.items():
            values = trial.features.get(name, True)
            unseen = (level_codes(values, levels) < 0) & ~is_missing(values)
            found = found or bool(unseen.any())
            yield f"Column {name!r}", unseen
        if self.controls is not None and not found:
            for name, values in self.controls.computed_categories(trial.features).items():
                yield repr(name), level_codes(values, self.controls.categories[name]) < 0

    def _held_out(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> Trial:
        needs_p_h = self.size is not None
        arguments = {
            name: self.given.get(name) if value is None else value
            for name, value in arguments.items()
            if name != "p_h" or needs_p_h
        }
        # As in scikit-learn, the score is unweighted unless it is given the weights itself.
        if arguments.get("sample_weight") is ...:
            del arguments["sample_weight"]
        if lacking := [name for name, value in arguments.items() if value is ...]:
            raise ValueError(
                f"score needs {listing(lacking)}, which `fit` was given as an array. Pass it to "
                "score too. In a search, call sklearn.set_config(enable_metadata_routing=True) "
                "first, or give `fit` the names of columns of X."
            )
        for name in self.variables:
            table.require(name, "A formula of the fitted model")
        data = UserData(table, y, **arguments)
        trial = data.trial(self.selection, self.variables)
        keep = np.ones(table.n_rows, dtype=bool)
        if self.left_out:
            keep[trial.positions[trial.in_studies(self.left_out)]] = False
            trial = data.trial(self.selection, self.variables, keep)
        while len(trial.y) and (new := [item for item in self._unseen(trial) if item[1].any()]):
            for what, unseen in new:
                keep[trial.positions[unseen]] = False
                warn(
                    f"{what} has a level that `fit` did not see in {np.count_nonzero(unseen):,} "
                    "rows, which the score leaves out. Merge rare levels to score every row.",
                    LabelWarning,
                )
            trial = data.trial(self.selection, self.variables, keep)
        if not trial.seen.any():
            raise ValueError(
                f"X has no row to score in the studies {listing(trial.studies)}. "
                f"{SEARCH_FIX}, or fewer folds."
            )
        return trial
