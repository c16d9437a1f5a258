"""The methods that report a fitted effect."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from skmrt._frames import HoldsFrames
from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt._wrappers import unwrap
from skmrt.exceptions import PipelineWarning
from skmrt.formulas.domain import grid
from skmrt.inference.frame import WideFrame
from skmrt.inference.printout import Printout
from skmrt.inference.testing import TestResult
from skmrt.inputs.options import check_flag
from skmrt.inputs.pipelines import preparation_of
from skmrt.inputs.table import Table
from skmrt.results.result import Result


class Reporting(HoldsFrames):
    """Predictions, intervals, tests and the summary, all read off `_result`."""

    _result: Result
    _columns_in: list[str]
    coef_: Array
    stderr_: Array
    cov_: Array
    coef_names_: Array
    df_: float
    effective_participants_: Array
    influence_: pd.DataFrame
    warnings_: list[str]

    def _fitted(self) -> Result:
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

    def _new_rows(self, X: Any) -> Table:
        """Read the rows to predict on."""
        return self._moderators(self._table(X))

    def _moderators(self, table: Table) -> Table:
        """Warn where the fit came out of pipelines, through which these values have not gone."""
        if changed := self._fitted().changed_moderators:
            warn(
                f"No pipeline is run here, so values of {listing(changed)} are as transformed, not "
                "in the data's units. Transform yours alike, or fit with pipelines that pass the "
                "moderators through.",
                PipelineWarning,
            )
        return table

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
        return self._fitted().curve.predict(self._new_rows(X))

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
            Columns estimate, stderr, lower and upper, on X's index, and max_bias under
            `max_discrepancy`. With three or more arms, the arm is an outer level of the index.
        """
        simultaneous = check_flag("simultaneous", simultaneous)
        return self._fitted().curve.band(self._new_rows(X), alpha, simultaneous)

    def effect_table(
        self, at: Mapping[str, Any] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Tabulate the causal effect at chosen values of the moderators.

        Parameters
        ----------
        at : mapping of str to value or list, optional
            The values of each moderator. A category that is left out takes all of its levels, and
            a number its weighted mean in the internal study. A number that is made a category, as
            in ``cut(day, 3)``, takes its median in each level. The limit is a million rows.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The columns of ``summary().table`` for every combination of the values, which are the
            index. With three or more arms, the arm is an outer level.
        """
        result = self._fitted()
        rows = self._moderators(self._table(grid(result.target.domain, at)))
        return WideFrame(result.curve.table(rows, alpha, result.target.scale))

    def conf_int(self, alpha: float = 0.05, *, alternative: str = "two-sided") -> pd.DataFrame:
        """Return t intervals for the coefficients, which allow for any `max_discrepancy`.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            "greater" looks for an effect above 0, with a lower limit alone; "less", the reverse.

        Returns
        -------
        pandas.DataFrame
            Columns lower and upper, by term.
        """
        return self._fitted().inference.table(alpha, alternative)[["lower", "upper"]]

    def contrast(
        self, L: Any, alpha: float = 0.05, *, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Estimate linear combinations of the coefficients.

        Parameters
        ----------
        L : str, list of str, array-like or mapping
            Text such as ``"Intercept + 10*day"``, a vector or matrix with one column per
            coefficient, or weights by name. ``"a = b"`` stands for ``a - b``.
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            "greater" looks for an effect above 0, with a lower limit alone; "less", the reverse.

        Returns
        -------
        pandas.DataFrame
            One row per combination, with the columns of ``summary().table``. A row with a
            constant, as in ``"Intercept = -0.1"``, has no relative risk.
        """
        return self._fitted().inference.contrast(L, alpha, alternative)

    def wald_test(self, L: Any) -> TestResult:
        """Test that linear combinations of the coefficients are all zero.

        Parameters
        ----------
        L : str, list of str, array-like or mapping
            As in `contrast`, such as ``["day", "Intercept = 0.5"]``. The name of a term, such
            as ``"location"`` or ``"day:location"``, stands for all of its columns in every arm. A
            variable that is not itself a term stands for every term made of it alone, such as its
            spline.

        Returns
        -------
        TestResult
            The Wald `statistic`, its `df`, and a `pvalue` from F.
        """
        result = self._fitted()
        return result.inference.wald_test(L, result.target.columns_of)

    def control_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients of the linear controls. They are not causal effects.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            The columns of ``summary().table`` by control, with NaN for one that is collinear.
        """
        controls = self._fitted().controls
        if isinstance(controls, str):
            raise ValueError(f"This {type(self).__name__} has no table of controls: {controls}.")
        return WideFrame(controls.table(alpha))

    def summary(self, alpha: float = 0.05, *, alternative: str = "two-sided") -> Printout:
        """Report the estimates, the data behind them and what the method assumes.

        Parameters
        ----------
        alpha : float, default=0.05
            The intervals have level ``1 - alpha``.
        alternative : {"two-sided", "greater", "less"}, default="two-sided"
            "greater" looks for an effect above 0, with a lower limit alone; "less", the reverse.

        Returns
        -------
        Printout
            Prints as text and shows as HTML. Its `table` has estimate, stderr, lower, upper,
            statistic, df and pvalue by term, max_bias under `max_discrepancy`,
            and relative risks for EMEE and PEMEE.
        """
        return self._fitted().summary(alpha, self.warnings_, alternative)


def final_estimator(model: Any) -> Reporting:
    """Unwrap the estimator that a fitted search, a pipeline or a frozen estimator ends in."""
    model = unwrap(model)
    if not isinstance(model, Reporting):
        raise TypeError(
            f"{model!r} is not a skmrt estimator, nor a fitted search or pipeline of one."
        )
    return model


def result_of(fit: Any) -> Result:
    """Return a fit's result, with what any pipeline or search around it did among its facts."""
    model = final_estimator(fit)
    if model is fit:
        return model._fitted()
    result = copy.copy(model._fitted())
    formulas = [result.target.moderators.terms]
    for _, part in result.facts.parts():
        formulas += filter(None, [part.shared, part.controls, part.exposure, part.mediator])
        formulas += filter(None, (own.terms for own in part.models.values()))
    in_use = {name for terms in formulas for name in terms.variables}
    in_use |= {
        name
        for _, part in result.facts.parts()
        for own in part.models.values()
        for name in own.columns
    }
    preparation = preparation_of(fit, model._columns_in, {*in_use, *result.facts.taken_from_x})
    changes = {**preparation.changes, **result.facts.preparation.changes}  # its members' own too
    result.facts = replace(result.facts, preparation=replace(preparation, changes=changes))
    return result
