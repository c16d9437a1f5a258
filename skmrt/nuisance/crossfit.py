"""Fit a learner on other participants than those it predicts for."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.dummy import DummyClassifier
from sklearn.utils.parallel import Parallel, delayed

from skmrt._lazy import lazy
from skmrt._messages import warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import EstimationError, FrozenLearnerWarning
from skmrt.formulas.encoding import Encoder
from skmrt.inputs.options import as_whole
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import LearnerInput
from skmrt.nuisance.learners import (
    Predict,
    WrongShape,
    fit_learner,
    is_frozen,
    predict_classes,
    predict_event,
    split_participants,
    takes_groups,
)

Training = tuple[pd.DataFrame, Array, Array, Array | None]  # X, y, groups and weights
_SPLITTER_FIX = "Use a number of folds, or a splitter by groups such as GroupKFold."


def check_cv(cv: Any) -> None:
    """Require a number of folds or a splitter."""
    is_count = isinstance(as_whole(cv), Integral) and not isinstance(cv, bool) and int(cv) >= 2
    if not is_count and (isinstance(cv, str) or not hasattr(cv, "split")):
        raise ValueError(f"cv={cv!r} is not 2 or more folds, nor a splitter. {_SPLITTER_FIX}")


def _natural(label: Any) -> list[tuple[int, int, str]]:
    """Sort "2" before "10", so that ids as text give the folds of the same ids as numbers."""
    parts = re.split(r"([0-9]+)", str(label).strip())
    return [(j % 2, int(part) if j % 2 else 0, part) for j, part in enumerate(parts)]


def _rank_in_study(trial: Trial) -> Array:
    """Give the participants of each study the numbers 0, 1, ... in the order of their ids."""
    id_rank = np.arange(len(trial.ids))
    if trial.ids.dtype == object and any(isinstance(label, str) for label in trial.ids):
        id_rank = np.argsort(sorted(id_rank, key=lambda j: _natural(trial.ids[j])))
    order = np.lexsort((id_rank[trial.participant_code], trial.participant_study))
    rank = np.empty(len(order), dtype=int)
    first = np.searchsorted(trial.participant_study, trial.participant_study)
    rank[order] = np.arange(len(order)) - first
    return rank


@dataclass(frozen=True, eq=False)
class Folds:
    """Each participant's fold, and two numberings under which a learner's folds mix studies."""

    fold: Array
    turn: Array  # alternates between the studies, for a splitter that cuts the rows into runs
    group: Array  # runs study by study, for one that deals the groups in order, as GroupKFold does


def make_folds(trial: Trial, cv: Any) -> Folds:
    """Assign whole participants to folds, from their ids alone."""
    rank = _rank_in_study(trial)
    turn = rank * len(trial.studies) + trial.participant_study
    group = rank + np.searchsorted(trial.participant_study, trial.participant_study)
    if isinstance(as_whole(cv), Integral):
        return Folds(rank % int(cv), turn, group)
    # Participants' rows are interleaved, so a splitter that ignores groups cannot pass by luck.
    owner = np.repeat(np.arange(len(rank)), trial.lengths)
    place = np.arange(len(owner)) - (np.cumsum(trial.lengths) - trial.lengths)[owner]
    owner = owner[np.lexsort((turn[owner], place))]
    fold = np.full(len(rank), -1)
    X, study = np.zeros((len(owner), 1)), trial.participant_study[owner]
    if takes_groups(cv):
        splits = split_participants(cv, X, study, group[owner], study)
    else:
        splits = cv.split(X, study, None)
    for k, (train, test) in enumerate(splits):
        if np.isin(owner[test], owner[train]).any():
            raise ValueError(
                f"cv={cv!r} puts a participant on both sides of a fold. {_SPLITTER_FIX}"
            )
        if (fold[owner[test]] >= 0).any():
            fold[:] = -1
            break
        fold[owner[test]] = k
    if (fold < 0).any():
        raise ValueError(f"cv={cv!r} must hold out each participant exactly once. {_SPLITTER_FIX}")
    return Folds(fold, turn, group)


@stored("FoldAverage")
@dataclass(frozen=True, eq=False)
class FoldAverage:
    """The recipe of a cross-fitted learner on new participants: the mean over its folds."""

    learner_input: Callable[[Trial], pd.DataFrame]
    models: Sequence[Any]
    predict: Predict

    def __call__(self, trial: Trial) -> Array:
        """Predict for the trial's rows."""
        X = self.learner_input(trial)
        with config_context(enable_metadata_routing=False):
            return np.mean([self.predict(model, X) for model in self.models], axis=0)


def _fit_fold(
    learner: Any, training: Training, held_out: pd.DataFrame, predict: Predict
) -> tuple[Any, Array]:
    is_constant = predict is predict_event and np.ptp(training[1]) == 0  # a rare outcome can be
    model = fit_learner(DummyClassifier() if is_constant else learner, *training)
    with config_context(enable_metadata_routing=False):
        return model, predict(model, held_out)


@dataclass(frozen=True, eq=False)
class CrossFitter:
    """Fits learners to the rows of a trial, in an order that does not depend on the user's."""

    trial: Trial
    cv: Any
    n_jobs: int | None
    raw: Mapping[str, Sequence[str]]  # for each learner that sees X's own columns, those it names
    mediator: Sequence[str] = ()

    def input_of(
        self,
        argument: str,
        encoder: Encoder,
        studies: tuple[int, ...] = (),
        arms: tuple[int, ...] = (),
    ) -> LearnerInput:
        """Say what a learner sees, given its formula and the indicators that follow it."""
        if argument not in self.raw:
            return LearnerInput(encoder, studies, arms)
        variables, kinds = encoder.terms.variables, {}
        for name in [*variables, *self.raw[argument]]:
            values = self.trial.features.with_gaps(name, variables.get(name, False))
            is_text = isinstance(values, pd.Categorical)
            kinds[name] = (values.categories.tolist(), values.ordered) if is_text else None
        following = tuple(name for name in self.mediator if name in variables)
        return LearnerInput(encoder, studies, arms, kinds, following)

    @lazy
    def folds(self) -> Folds:
        """The folds, made only if a learner needs them."""
        return make_folds(self.trial, self.cv)

    def ordered(self, X: pd.DataFrame, y: Array, rows: Array) -> tuple[Array, Array]:
        """Sort the marked rows by participant and then by content; also return their groups."""
        turn, group = np.repeat([self.folds.turn, self.folds.group], self.trial.lengths, axis=1)
        chosen = np.flatnonzero(rows)
        content = [np.asarray(getattr(v.array, "codes", v))[chosen] for _, v in X.items()]
        order = chosen[np.lexsort((y[chosen], *content[::-1], turn[chosen]))]
        return order, group[order]

    def training(self, X: pd.DataFrame, y: Array, rows: Array, groups: Array) -> Training:
        """Cut out the arguments of `fit_learner`."""
        weight = None if self.trial.weight is None else self.trial.weight[rows]
        return X.iloc[rows].reset_index(drop=True), y[rows], groups, weight

    def cross_fit(
        self,
        argument: str,
        learner: Any,
        X: pd.DataFrame,
        y: Array,
        train: Array,
        predict: Predict,
        wanted: Array | None = None,
        y_of_model: Callable[[int], Array] | None = None,
    ) -> tuple[list[Any], Array]:
        """Train on the rows marked `train`, and predict out of fold on those marked `wanted`.

        Returns one model per fold, and the predictions, which are zero on other rows.
        `y_of_model` gives each of those models, by its number, a response of its own.
        """
        if is_frozen(learner):
            warn(
                f"{argument} is or holds a FrozenEstimator, which cannot be cross-fitted. The "
                "estimate is valid only if it was trained on other people; one that has seen these "
                "rows can erase the effect. Pass the learner unfrozen to have it cross-fitted.",
                FrozenLearnerWarning,
            )
        fold = np.repeat(self.folds.fold, self.trial.lengths)
        order, groups = self.ordered(X, y, train)
        wanted = train if wanted is None else wanted
        needed = len(np.unique(y[order])) if predict is predict_classes else 1
        tests = {k: np.flatnonzero(wanted & (fold == k)) for k in np.unique(fold[wanted])}

        def task(k: int) -> Any:
            others = fold[order] != k
            rows = order[others]
            if len(np.unique(y[rows])) < needed:
                raise EstimationError(
                    f"{argument} cannot be cross-fitted: all the participants of an arm or a study "
                    f"are in fold {k}, which leaves none to learn from. Use more folds in `cv`, "
                    "or a formula or the default model."
                )
            response = y if y_of_model is None else y_of_model(list(tests).index(k))
            training = self.training(X, response, rows, groups[others])
            return delayed(_fit_fold)(learner, training, X.iloc[tests[k]], predict)

        try:
            fits = Parallel(n_jobs=as_whole(self.n_jobs))(task(k) for k in tests)
        except WrongShape as error:
            found, wanted_per_row = error.args
            raise ValueError(
                f"{argument}'s {found}. It must give one {wanted_per_row} for each row."
            ) from None
        predictions = np.zeros((len(fits[0][1]), len(y)))
        for test, (_, predicted) in zip(tests.values(), fits, strict=True):
            predictions[:, test] = predicted
        if not np.isfinite(predictions).all():
            raise EstimationError(
                f"{argument} predicted NaN or infinity. Use a more stable learner."
            )
        return [model for model, _ in fits], predictions
