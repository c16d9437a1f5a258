"""Compare covariates between the arms of each study, given the probabilities of treatment."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from skmrt._messages import silenced
from skmrt._typing import Array
from skmrt.diagnostics._trial_rows import TrialRows
from skmrt.formulas.encoding import encode
from skmrt.formulas.terms import Terms, parse
from skmrt.inputs.adherence import covariate_z
from skmrt.inputs.trial import FeatureStore
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import is_missing, read_feature
from skmrt.nuisance.balance import IMBALANCE, compare_arms

_LEVEL = 0.01  # for all covariates, arms and studies together
_MOST_LEVELS = 20  # of a column that is in use by default
_RANKED_ROWS = 5000
_COLUMNS = ["reference_mean", "mean", "difference", "pvalue"]


def compare_with_reference(rows: TrialRows, chosen: Array, values: Array) -> Iterator[list[Any]]:
    """Yield each study and arm, with its weighted means, their standardised gap and its p-value.

    `values` are those of the rows `chosen`. A study with no p_h is weighted by its arms' shares.
    """
    order = np.argsort(rows.study[chosen], kind="stable")
    edges = np.flatnonzero(np.diff(rows.study[chosen][order])) + 1
    for part in np.split(order, edges) if len(order) else ():
        own, x = chosen[part], values[part]
        p, received = rows.p_h[:, own], rows.arm[own] == np.arange(len(rows.arms))[:, None]
        known = ~np.isnan(p.sum(axis=0))
        if known.any():
            p, received, x = p[:, known], received[:, known], x[known]
        else:
            p = received.mean(axis=1, keepdims=True)
        if not received.any(axis=1).all() or not np.ptp(x):
            continue
        weights, centred = received / p, x - x.mean()
        means, gaps = compare_arms(weights, x)
        for k in range(1, len(p)):
            expected_square = np.broadcast_to(1 / p[k] + 1 / p[0], x.shape)
            z = covariate_z(centred, weights[k] - weights[0], expected_square)
            study, pvalue = rows.studies[rows.study[own[0]]], 2 * special.ndtr(-abs(z))
            yield [study, rows.arms[k], means[0], means[k], gaps[k - 1], pvalue]


def _suits_by_default(data: UserData, rows: TrialRows, name: str) -> bool:
    """Pass over ids, free text, and copies of the treatment or the outcome."""
    chosen = np.flatnonzero(rows.is_assigned)
    chosen = chosen[:: max(len(chosen) // _RANKED_ROWS, 1)]
    try:
        data.table.require(name, "covariates")
        feature = read_feature(data.table.column(name), rows.positions[rows.is_assigned])
        sample = read_feature(data.table.column(name), rows.positions[chosen])
    except (TypeError, ValueError):
        return False
    is_category = isinstance(feature, pd.Categorical)
    if is_category and len(feature.categories) > _MOST_LEVELS:
        return False
    frame = pd.DataFrame({"x": getattr(sample, "codes", sample), "arm": rows.arm[chosen]})
    if frame["x"].nunique() <= _MOST_LEVELS and (frame.groupby("x")["arm"].nunique() == 1).all():
        return False
    if (frame.groupby("arm")["x"].nunique() == 1).all() and frame["x"].nunique() > 1:
        return False  # such as "any message", beside three arms
    pairs = frame[["x"]].assign(y=rows.y[chosen]).dropna().to_numpy()
    if is_category or len(pairs) < 3 or not np.ptp(pairs, axis=0).all():
        return name != "Intercept"
    return name != "Intercept" and abs(stats.spearmanr(pairs)[0]) < 0.99


def _columns(data: UserData, rows: TrialRows, terms: Terms) -> Iterator[tuple[str, Array, Array]]:
    """Yield each column of the terms, on the rows that have its own variables."""
    for term in (term for term in terms.terms if term.degree):
        alone, chosen = terms.having([term]), np.flatnonzero(rows.is_assigned)
        for name, as_category in alone.variables.items():
            values = read_feature(data.table.column(name), rows.positions[chosen], as_category)
            chosen = chosen[~is_missing(values)]
        if len(chosen):
            encoder, matrix = encode(alone, FeatureStore(data.table, rows.positions[chosen]))
            yield from ((name, chosen, x) for name, x in zip(encoder.names, matrix, strict=True))


def read_covariates(data: UserData, rows: TrialRows, covariates: Any) -> Terms:
    """Parse the covariates, or choose them."""
    if covariates is None:
        with silenced():
            covariates = [name for name in data.features if _suits_by_default(data, rows, name)]
    return parse(covariates, "covariates", data.table, data.features)


def balance_table(data: UserData, rows: TrialRows, terms: Terms) -> pd.DataFrame:
    """Tabulate each covariate by study and arm."""
    found = [
        [study, name, *rest]
        for name, chosen, values in _columns(data, rows, terms)
        for study, *rest in compare_with_reference(rows, chosen, values)
    ]
    found.sort(key=lambda row: rows.studies.index(row[0]))
    table = pd.DataFrame(found, columns=["study", "covariate", "arm", *_COLUMNS])
    table = table.astype(dict.fromkeys(_COLUMNS, float)).set_index(["study", "covariate", "arm"])
    is_clear = table["pvalue"] < _LEVEL / max(len(table), 1)
    return table.assign(flagged=is_clear & (table["difference"].abs() > IMBALANCE))
