"""The studies side by side: their outcome and covariates, and any sign of other codings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skmrt.diagnostics._trial_rows import TrialRows
from skmrt.formulas.terms import Terms
from skmrt.inputs.copies import Study
from skmrt.inputs.user_data import UserData
from skmrt.inputs.values import read_feature

_STATISTICS = {"mean": "mean", "sd": "std", "min": "min", "max": "max"}


def split_by_study(data: UserData, rows: TrialRows, covariates: Terms) -> list[Study]:
    """Return each study's available rows whose treatment is known."""
    chosen = np.flatnonzero(rows.is_assigned)
    chosen = chosen[np.argsort(rows.person[chosen], kind="stable")]
    columns = {
        name: read_feature(data.table.column(name), rows.positions[chosen], as_category)
        for name, as_category in covariates.variables.items()
    }
    studies, ids = [], rows.people.get_level_values(1).to_numpy()
    for number in np.unique(rows.study[chosen]):
        is_own = rows.study[chosen] == number
        own = chosen[is_own]
        people, lengths = np.unique(rows.person[own], return_counts=True)
        values = {name: column[is_own] for name, column in columns.items()}
        label = rows.studies[number]
        studies.append(Study(label, rows.y[own], rows.arm[own], lengths, ids[people], values))
    return studies


def _describe(values: Any) -> Iterator[tuple[str, float]]:
    column = pd.Series(values)
    if isinstance(values, pd.Categorical):
        shares = column.value_counts(normalize=True, sort=False)
        yield from ((f"share of {level!r}", share) for level, share in shares.items())
    else:
        yield from ((name, column.agg(how)) for name, how in _STATISTICS.items())
    yield "share missing", column.isna().mean()


def comparison_table(studies: list[Study], outcome: str) -> pd.DataFrame:
    """Tabulate the outcome and each covariate by study."""
    described = [
        {
            (name, statistic): value
            for name, values in {outcome: study.y, **study.columns}.items()
            for statistic, value in _describe(values)
        }
        for study in studies
    ]
    index = pd.MultiIndex.from_tuples(described[0], names=["variable", "statistic"])
    labels = pd.Index([study.label for study in studies], name="study", tupleize_cols=False)
    return pd.DataFrame(np.transpose([list(own.values()) for own in described]), index, labels)
