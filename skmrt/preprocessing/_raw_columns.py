"""The step that asks for X's own columns."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.formulas.levels import level_codes
from skmrt.inputs.table import Table
from skmrt.inputs.values import read_labels

# Keys of `attrs`, by which an estimator says what `columns=None` means, and what always follows.
OF_FORMULA, FOLLOWING = "skmrt formula's variables", "skmrt following columns"
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def read_names(columns: Any) -> list[str]:
    """Read `columns` as a list of distinct names."""
    names = [columns] if isinstance(columns, str) else columns
    if not pd.api.types.is_list_like(names, allow_sets=False) or not all(
        isinstance(name, str) for name in names
    ):
        raise TypeError(
            f"RawColumns has columns={columns!r}, which is not a list of names. Write it like "
            "['location', 'day'], or leave it out for the variables of the learner's formula."
        )
    return list(dict.fromkeys(names))


def _levels(values: pd.Series) -> list[Any] | None:
    if values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _NUMBERS:
        return None
    return read_labels(values).values.tolist()


@stored("RawColumns")
class RawColumns(TransformerMixin, BaseEstimator):
    """Hand a nuisance learner X's own columns, in place of its formula's encoded ones.

    Make it the first step of the learner's pipeline. Text arrives as a pandas category, with the
    same levels in every fold, and NaN stays NaN. Any indicators of the study and the arm follow.
    Outside skmrt it selects the columns and makes text a category, in which a new level is NaN.

    Parameters
    ----------
    columns : list of str, default=None
        The default is the variables of the learner's formula; outside skmrt, every column. The
        models of the outcome, of p_h and of missingness may name columns that no formula has, and
        those may have gaps. The tilt and the variance model may name only shared moderators.

    Attributes
    ----------
    levels_ : dict of str to list or None
        The columns that are handed on, each with its levels, or None for numbers.
    n_features_in_, feature_names_in_
        The columns that `fit` saw.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"place": ["work", "home"], "pulse": [71, None], "id": [1, 2]})
    >>> RawColumns(["place", "pulse"]).fit_transform(frame).dtypes.astype(str).tolist()
    ['category', 'float64']
    """

    def __init__(self, columns: Sequence[str] | None = None) -> None:
        self.columns = columns

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the columns, and learn the levels of those that hold text.

        Parameters
        ----------
        X : data frame
            The rows.
        y : array-like, optional
            Not used.

        Returns
        -------
        self
            The fitted transformer.
        """
        table, marks = Table(X), getattr(X, "attrs", {})
        chosen = marks.get(OF_FORMULA, table.names) if self.columns is None else self.columns
        names = read_names([*read_names(chosen), *marks.get(FOLLOWING, ())])
        self.levels_ = {name: _levels(_column(table, name)) for name in names}
        self.n_features_in_ = table.n_columns
        self.feature_names_in_ = np.array(table.names, dtype=object)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """Return the chosen columns.

        Parameters
        ----------
        X : data frame
            The rows.

        Returns
        -------
        pandas.DataFrame
            The columns, on X's index.
        """
        check_is_fitted(self)
        table, columns = Table(X), {}
        for name, levels in self.levels_.items():
            values = _column(table, name).array
            if levels is not None:
                is_ordered = getattr(values, "ordered", False)
                values = pd.Categorical.from_codes(level_codes(values, levels), levels, is_ordered)
            columns[name] = values
        return pd.DataFrame(columns, table.index)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns that are handed on.

        Parameters
        ----------
        input_features : list of str, optional
            Not used.

        Returns
        -------
        ndarray of str
            The names.
        """
        check_is_fitted(self)
        return np.array(list(self.levels_), dtype=object)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags


def _column(table: Table, name: str) -> pd.Series:
    if not table.has_names and name not in table.names:
        raise ValueError(
            f"RawColumns names {name!r}, but was given an array. Make it the pipeline's first "
            "step, and give it a data frame."
        )
    table.require(name, "RawColumns")
    return table.column(name).values
