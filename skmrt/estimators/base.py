"""The interface that every estimator shares."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmrt._messages import logged_warnings
from skmrt._typing import Array
from skmrt.estimators.result import Result
from skmrt.estimators.scoring import Scorer
from skmrt.inference.summary import Summary
from skmrt.inference.testing import TestResult
from skmrt.inputs.options import check_flag
from skmrt.inputs.source import Source
from skmrt.inputs.table import Table

_METADATA = dict.fromkeys(("A", "study", "groups", "p_h", "availability"), True)


class EffectEstimator(BaseEstimator):
    """Fitting, scoring and reporting. A subclass supplies `_fitted_state` and `_score`."""

    __metadata_request__fit: ClassVar = _METADATA
    __metadata_request__score: ClassVar = {**_METADATA, "sample_weight": None}

    _result: Result
    _scorer: Scorer
    _columns_in: list[str]
    coef_: Array
    stderr_: Array
    cov_: Array
    coef_names_: Array
    df_: float
    influence_: pd.DataFrame
    warnings_: list[str]

    def _fitted_state(self, source: Source) -> dict[str, Any]:
        """Return every attribute of the fitted estimator, `_result` among them."""
        raise NotImplementedError

    def _score(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> float:
        raise NotImplementedError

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

        Returns
        -------
        self
            The fitted estimator. If `fit` raises, the estimator is left unfitted.
        """
        self._forget()
        with Source(X, y, A, study, groups, p_h, availability) as source:
            return self._fit(source)

    def _forget(self) -> None:
        private = ("_result", "_scorer", "_columns_in")
        for name in [name for name in vars(self) if name.endswith("_") or name in private]:
            delattr(self, name)

    def _fit(self, source: Source) -> Self:
        """Fit an unfitted estimator to arguments that others may share."""
        with logged_warnings() as log:
            state = self._fitted_state(source)
        table = source.table
        state |= {"_columns_in": table.names, "n_features_in_": table.n_columns}
        if table.has_names:
            state["feature_names_in_"] = np.array(table.names, dtype=object)
        return self._keep(state, log)

    def _fit_with_others(self, source: Source) -> Self:
        """Share the work on `source`, unless a subclass has a `fit` of its own."""
        if type(self).fit is EffectEstimator.fit:
            return self._fit(source)
        return self.fit(source.X, **source.arguments)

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
    ) -> float:
        """Return the mean log-likelihood of the fitted nuisance models on held-out rows.

        It is −½ log(mean squared error of the outcome model), less the log loss of p_h if that is
        estimated, less the log loss of the study classifier if there is one. It never looks at the
        size or significance of the effect.

        Parameters
        ----------
        X, y, A, study, availability
            As in `fit`. Column names given to `fit` are remembered.
        groups, p_h
            Accepted so that `fit`'s arguments can be routed here. The score depends on neither.

        Returns
        -------
        float
            Higher is better.
        """
        arguments = {"A": A, "study": study, "availability": availability}
        return self._score(self._table(X), y, arguments)

    def _fitted(self) -> Result:
        check_is_fitted(self)
        return self._result

    def _table(self, X: Any) -> Table:
        """Read new rows. An array has the columns that X had in `fit`."""
        needed = set(self._fitted().target.moderators.terms.variables)
        table = Table(X, self._columns_in)
        if table.has_names or table.n_columns == len(self._columns_in):
            return table
        table = Table(X)
        if set(table.names) == needed and not (needed and hasattr(self, "feature_names_in_")):
            return table
        raise ValueError(
            f"X has {table.n_columns} features, but {type(self).__name__} is expecting "
            f"{len(self._columns_in)} features as input. Pass every column, in the order of `fit`, "
            "or a data frame with named columns."
        )

    def predict(self, X: Any) -> Array:
        """Return the causal effect at each row; for EMEE and PEMEE, the log relative risk.

        Parameters
        ----------
        X : data frame or array
            Only the moderators' columns are needed.

        Returns
        -------
        ndarray of shape (n_rows,), or (n_rows, n_arms - 1) with three or more arms
            The effects against the reference arm.
        """
        return self._fitted().curve.predict(self._table(X))

    def predict_interval(
        self, X: Any, alpha: float = 0.05, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the causal effect at each row, with a confidence band.

        Parameters
        ----------
        X : data frame or array
            Only the moderators' columns are needed.
        alpha : float, default=0.05
            The band has level ``1 - alpha``.
        simultaneous : bool, default=False
            Whether to cover the effect at all rows of `X`, and in all arms, at once.

        Returns
        -------
        pandas.DataFrame
            Columns estimate, stderr, lower and upper, on X's index. With three or more arms, the
            arm is an outer level of the index.
        """
        simultaneous = check_flag("simultaneous", simultaneous)
        return self._fitted().curve.band(self._table(X), alpha, simultaneous)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return t intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            Columns lower and upper, by term.
        """
        return self._fitted().inference.table(alpha)[["lower", "upper"]]

    def contrast(self, L: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients.

        Parameters
        ----------
        L : str, list of str, array-like or mapping
            Text such as ``"Intercept + 10*day"``, a vector or matrix with one column per
            coefficient, or weights by name. ``"a = b"`` stands for ``a - b``.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            One row per combination, with the columns of ``summary().table``.
        """
        return self._fitted().inference.contrast(L, alpha)

    def wald_test(self, L: Any) -> TestResult:
        """Test that linear combinations of the coefficients are all zero.

        Parameters
        ----------
        L : str, list of str, array-like or mapping
            As in `contrast`, such as ``["day", "Intercept = 0.5"]``.

        Returns
        -------
        TestResult
            The Wald `statistic`, its `df`, and a `pvalue` from F.
        """
        return self._fitted().inference.wald_test(L)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the estimates, the data behind them and what the method assumes.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        Summary
            Prints as text and shows as HTML. Its `table` has estimate, stderr, lower, upper,
            statistic, df and pvalue by term, and relative risks for EMEE and PEMEE.
        """
        return self._fitted().summary(alpha, self.warnings_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def final_estimator(model: Any) -> EffectEstimator:
    """Unwrap the estimator that a fitted search, a pipeline or a frozen estimator ends in."""
    if isinstance(model, FrozenEstimator):
        return final_estimator(model.estimator)
    if isinstance(model, Pipeline):
        return final_estimator(model[-1])
    if hasattr(model, "best_estimator_"):
        return final_estimator(model.best_estimator_)
    if not isinstance(model, EffectEstimator):
        raise TypeError(
            f"{model!r} is not a skmrt estimator, nor a fitted search or pipeline of one."
        )
    return model
