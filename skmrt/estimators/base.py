"""The interface that every estimator shares."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmrt._messages import logged_warnings
from skmrt._storage import VERSION, check_version
from skmrt.estimators.sealed import REOPEN, Sealed, open_learners, seal_learners
from skmrt.fitting.scoring import Scorer
from skmrt.inputs.table import Table
from skmrt.inputs.user_data import UserData
from skmrt.results.reporting import Reporting
from skmrt.results.result import Result

_METADATA = dict.fromkeys(("A", "study", "groups", "p_h", "availability", "sample_weight"), True)


class EffectEstimator(Reporting, BaseEstimator):
    """Fitting and scoring. A subclass supplies `_fitted_state`."""

    __metadata_request__fit: ClassVar = _METADATA
    __metadata_request__score: ClassVar = _METADATA

    _scorer: Scorer
    _sealed: Sealed | None = None  # stored learners that did not open, kept for storing again

    def _fitted_state(self, data: UserData) -> dict[str, Any]:
        """Return every attribute of the fitted estimator, `_result` among them."""
        raise NotImplementedError

    def _score_terms(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> dict[str, float]:
        if self._sealed is not None:
            raise ValueError(f"score needs the fitted learners, which did not open. {REOPEN}")
        return self._scorer(table, y, arguments)

    def fit(
        self,
        X: Any,
        y: Any,
        A: Any,
        study: Any = None,
        *,
        groups: Any = None,
        p_h: Any = None,
        availability: Any = None,
        sample_weight: Any = None,
    ) -> Self:
        """Estimate the causal effect in the internal study.

        Each argument after `X` has one value per row, or is the name of a column of `X`. A column
        so named is not a feature.

        Parameters
        ----------
        X : pandas or polars data frame, or array of shape (n_rows, n_columns)
            One row per participant and decision point. An array's columns are x0, x1, and so on.
        y : str or array-like
            The proximal outcome.
        A : str or array-like
            The treatment: boolean, 0..K, or labels with the parameter `reference`.
        study : str or array-like, optional
            The study of each row. Without it, every row is internal.
        groups : str or array-like, optional
            The participant; ids may be reused between studies. The default is the first level of
            X's MultiIndex, or else, with a warning, one participant per row.
        p_h : float, str, array-like, mapping or data frame, optional
            The probability of treatment; for three or more arms, a mapping or frame by arm. It is
            estimated where absent, and may be NaN in a whole study if `propensity_model` is set.
        availability : str or array-like, optional
            Whether the participant could be treated. Only available rows are used.
        sample_weight : str or array-like, optional
            Multiplies every equation, so a whole number repeats the row within its participant.
            Learners that take weights are given them.

        Returns
        -------
        self
            The fitted estimator. If `fit` raises, the estimator is left unfitted.
        """
        self._forget()
        with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
            return self._fit(data)

    def _forget(self) -> None:
        private = ("_result", "_scorer", "_sealed", "_columns_in", "_names")
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _fit(self, data: UserData) -> Self:
        """Fit an unfitted estimator to arguments that others may share."""
        with logged_warnings() as log:
            state = self._fitted_state(data)
        table = data.table
        state |= {"_columns_in": table.names, "n_features_in_": table.n_columns}
        if table.has_names:
            state["feature_names_in_"] = np.array(table.names, dtype=object)
        return self._keep(state, log)

    def _fit_with_others(self, data: UserData) -> Self:
        """Share the work on `data`, unless a subclass has a `fit` of its own."""
        if type(self).fit is EffectEstimator.fit:
            return self._fit(data)
        return self.fit(data.X, **data.arguments)

    def _keep(self, state: Mapping[str, Any], warnings: Iterable[str]) -> Self:
        """Become fitted, all at once."""
        public = {**state["_result"].attributes(), "warnings_": list(dict.fromkeys(warnings))}
        self.__dict__.update(state, **public)
        return self

    def score(
        self,
        X: Any,
        y: Any,
        A: Any = None,
        study: Any = None,
        *,
        groups: Any = None,
        p_h: Any = None,
        availability: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the mean log-likelihood of the fitted nuisance models on held-out rows.

        It is −½ log(mean squared error of the outcome model), less the log losses of the models
        of p_h and of the study. A model of missingness or of the variance adds its gain over a
        constant, and `MCEE` adds its two models given the mediator. The outcome model is judged as
        it would be fitted with no model of p_h or of missingness, so each of those changes its own
        term alone. The score never looks at the size or significance of the effect.

        Parameters
        ----------
        X, y, A, study, availability, sample_weight
            As in `fit`. Column names given to `fit` are remembered.
        groups, p_h
            Accepted so that `fit`'s arguments can be routed here. Only a `variance_model`
            needs `p_h`.

        Returns
        -------
        float
            Higher is better. It is the sum of `score_by_model`.
        """
        more = {"p_h": p_h, "availability": availability, "sample_weight": sample_weight}
        return float(self.score_by_model(X, y, A, study, **more).sum())

    def score_by_model(
        self,
        X: Any,
        y: Any,
        A: Any = None,
        study: Any = None,
        *,
        groups: Any = None,
        p_h: Any = None,
        availability: Any = None,
        sample_weight: Any = None,
    ) -> pd.Series:
        """Return each nuisance model's term of `score`.

        Parameters
        ----------
        X, y, A, study, groups, p_h, availability, sample_weight
            As in `score`.

        Returns
        -------
        pandas.Series
            By parameter, such as "outcome_model", for each model that was fitted, the defaults
            too. A `MetaEstimator` gives the mean over its members, with 0 where one has none.
        """
        arguments = {
            "A": A,
            "study": study,
            "p_h": p_h,
            "availability": availability,
            "sample_weight": sample_weight,
        }
        terms = self._score_terms(self._table(X), y, arguments)
        return pd.Series(terms, name="score").rename_axis("model")

    def _fitted(self) -> Result:
        check_is_fitted(self)
        return self._result

    # Copies would otherwise go through `__getstate__`, and so pickle the learners.
    def __copy__(self) -> Self:
        twin: Self = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin: Self = object.__new__(type(self))
        memo[id(self)] = twin
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**seal_learners(super().__getstate__()), "_skmrt_version": VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the pickle takes its default from the class.
        check_version(state.pop("_skmrt_version", None))
        super().__setstate__(open_learners(state, type(self).__name__))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
