"""Fitted estimators side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skmrt.results.reporting import final_estimator


def compare(estimators: Mapping[Any, Any], alpha: float = 0.05) -> pd.DataFrame:
    """Tabulate fitted estimators, with their standard errors relative to the first one's.

    Parameters
    ----------
    estimators : dict of name to fitted estimator
        A fitted search or pipeline stands for the estimator that it ends in.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    pandas.DataFrame
        By method and term: the columns of ``summary().table``, and relative_stderr, which is NaN
        for a term that the first estimator lacks.

    Examples
    --------
    >>> from skmrt import PWCLS, WCLS, compare
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> models = {"own": WCLS("x1"), "pooled": PWCLS("x1", "x1 + x2")}
    >>> table = compare({name: model.fit(**data.arguments) for name, model in models.items()})
    >>> table["relative_stderr"].round(2).tolist()
    [1.0, 1.0, 0.76, 0.71]
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError(
            "estimators must be a dict of fitted estimators, such as {'own': a, 'pooled': b}."
        )
    fits = {name: final_estimator(model)._fitted().inference for name, model in estimators.items()}
    first_name, first = next(iter(fits.items()))
    tables = []
    for name, fit in fits.items():
        if fit.scale != first.scale:
            raise ValueError(
                f"In estimators, {first_name!r} is a {first.scale} and {name!r} a {fit.scale}, so "
                "their standard errors cannot be compared. Make one table for each scale."
            )
        table = fit.table(alpha)
        table["relative_stderr"] = table["stderr"] / pd.Series(first.stderr, first.names)
        tables.append(table)
    names = pd.Index(list(fits), tupleize_cols=False)
    return pd.concat(tables, keys=names, names=["method"])
