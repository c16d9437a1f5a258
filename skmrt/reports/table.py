"""The table of a paper: a column for each fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from skmrt.inference.rounding import decimals_for, pvalue_text, rounded
from skmrt.reports.labels import Labels, in_a_list
from skmrt.results.result import Result

BEFORE_PVALUE = "; "  # where a format may break a cell


def _cell(row: pd.Series, is_ratio: bool, digits: int | None) -> str:
    values, stderr = row[["estimate", "lower", "upper"]].to_numpy(float), row["stderr"]
    if is_ratio:
        values = np.exp(values.clip(-700, 700))
        stderr *= values[0]
    decimals = decimals_for(stderr) if digits is None else digits
    estimate, lower, upper = (rounded(value, decimals) for value in values)
    p = pvalue_text(row["pvalue"])
    test = f"{BEFORE_PVALUE}p {'' if p.startswith('<') else '= '}{p}" if p else ""
    return f"{estimate} ({lower} to {upper}){test}"


def _size(result: Result, what: str) -> str:
    own, *others = (row[what] for row in result.description.counts)
    return f"{own + sum(others):,} ({own:,} + {sum(others):,})" if others else f"{own:,}"


def make_table(
    results: Mapping[str, Result], alpha: float, digits: int | None, labels: Labels
) -> pd.DataFrame:
    """Return the cells, as text."""
    columns = []
    for result in results.values():
        is_ratio, table = result.target.scale.back_name is not None, result.inference.table(alpha)
        columns.append({term: _cell(row, is_ratio, digits) for term, row in table.iterrows()})
    terms = list(dict.fromkeys(term for column in columns for term in column))
    cells = [[column.get(term, "") for column in columns] for term in terms]
    cells += [
        [_size(result, what) for result in results.values()] for what in ("participants", "rows")
    ]
    index = pd.Index([*map(labels.term, terms), "Participants", "Decision points"], name="term")
    return pd.DataFrame(cells, index, list(results))


def make_note(results: Mapping[str, Result], alpha: float) -> str:
    """Say how the table is to be read."""

    def where(chosen: list[str]) -> str:
        return (
            "" if len(chosen) == len(results) else " under " + in_a_list([f"“{t}”" for t in chosen])
        )

    note = (
        f"Cells give the estimate, its {100 * (1 - alpha):g}% confidence interval and its p-value."
    )
    if ratios := [t for t, result in results.items() if result.target.scale.back_name is not None]:
        note += f" Estimates{where(ratios)} are relative risks"
        is_moderated = any(len(results[t].target.moderators.names) > 1 for t in ratios)
        note += ", or for a moderator the factor that multiplies it." if is_moderated else "."
    if bounded := [t for t, result in results.items() if result.inference.bias is not None]:
        note += (
            f" Intervals and p-values{where(bounded)} allow for the worst bias within the bound."
        )
    if any(len(result.description.counts) > 1 for result in results.values()):
        note += " Sizes in brackets are the trial's own, plus those borrowed from."
    return note
