"""Find participants whose records stand in two studies.

Short records agree by chance, above all with a yes/no outcome. But two people were randomized
apart, so the chance that their treatments agree row for row is known.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._typing import Array

_LEVEL = 1e-4  # for all pairs of participants together
_RECURS = 0.1  # the chance, at most, that an outcome beyond the two commonest values is the same


class Study(NamedTuple):
    """One study's rows, participant by participant. An outcome or a column may have gaps."""

    label: Any
    y: Array
    arm: Array
    lengths: Array  # of each participant's rows
    ids: Array
    columns: Mapping[str, Any]  # floats, or a Categorical


def _starts(lengths: Array) -> Array:
    return np.cumsum(lengths) - lengths


def _hashed(*columns: Array) -> Array:
    """Hash rows in single precision, since an export may have rounded them."""
    found = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        found = pd.util.hash_array(found + (column + 0.0).astype(np.float32).view(np.uint32))
    return found


def _hashed_sums(study: Study) -> Array:
    starts = _starts(study.lengths)
    y = study.y.astype(np.float32)
    y[np.isnan(y)] = 0
    return _hashed(np.add.reduceat(y.astype(float), starts), np.add.reduceat(study.arm, starts))


def _in_two_studies(keys: Array, study: Array) -> Array:
    """Mark the keys that another study has too."""
    codes = pd.factorize(keys)[0]
    last = np.empty(len(codes), dtype=int)
    last[codes] = study
    return np.bincount(codes, study != last[codes])[codes] > 0


def _records(study: Study, chosen: Array) -> Iterator[pd.DataFrame]:
    """Yield the chosen participants' rows, told apart by their order and then by their content."""
    rows = np.flatnonzero(np.repeat(chosen, study.lengths))
    person = np.repeat(np.flatnonzero(chosen), study.lengths[chosen])
    y, arm = np.nan_to_num(study.y[rows]), study.arm[rows]
    log_share = np.log(np.bincount(study.arm)[arm] / len(study.arm))
    numbers = [np.nan_to_num(v[rows]) for v in study.columns.values() if isinstance(v, np.ndarray)]
    for marks in ([rows - _starts(study.lengths)[person]], numbers):
        row = _hashed(y, *marks)
        key = pd.util.hash_array(row + arm.astype(np.uint64))
        yield pd.DataFrame(
            {"person": person, "y": y, "row": row, "key": key, "log_share": log_share}
        )


def _log_chance(rows: pd.DataFrame) -> pd.Series:
    """Bound the log of the chance that someone else has each of these participants' records."""
    is_pinned = ~rows.duplicated(["person", "row"], keep=False)  # rows alike could swap treatments
    n_values = rows.groupby("person")["y"].nunique()
    of_treatments = (rows["log_share"] * is_pinned).groupby(rows["person"]).sum()
    # A constant outcome leaves only the treatments, and two trials may have shared a schedule.
    return (of_treatments + np.log(_RECURS) * (n_values - 2)).where(n_values > 1, 0)


def find_copies(studies: Sequence[Study]) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """Return, for pairs of studies, the pairs of participants who agree beyond chance."""
    sizes = [len(study.lengths) for study in studies]
    sums = np.concatenate(list(map(_hashed_sums, studies)))
    alike = _in_two_studies(sums, np.repeat(np.arange(len(studies)), sizes))
    if not alike.any():  # the sums settle it for most outcomes
        return {}
    most = np.log(_LEVEL / (sum(sizes) ** 2 - np.dot(sizes, sizes)) * 2)
    found: dict[tuple[int, int], dict[int, int]] = {}
    for records in zip(
        *map(_records, studies, np.split(alike, np.cumsum(sizes)[:-1])), strict=True
    ):
        keys = pd.concat({j: own.groupby("person")["key"].sum() for j, own in enumerate(records)})
        keys = keys[_in_two_studies(keys.to_numpy(), keys.index.get_level_values(0).to_numpy())]
        first: dict[int, tuple[int, int]] = {}
        for j, own in keys.groupby(level=0):
            own = own.droplevel(0)
            chance = _log_chance(records[j][records[j]["person"].isin(own.index)])
            for person, key in own[chance < most].items():
                i, twin = first.setdefault(key, (j, person))
                if i != j:
                    found.setdefault((i, j), {})[person] = twin
    return {pair: [(own[p], p) for p in sorted(own)] for pair, own in found.items()}
