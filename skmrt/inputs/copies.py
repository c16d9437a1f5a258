"""Find participants whose records stand in two studies.

Short records agree by chance, above all with a yes/no outcome. But two people were randomized
apart, so the chance that their treatments agree row for row is known.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._typing import Array

_LEVEL = 1e-4  # for all pairs of participants together
_RECURS = 0.1  # the chance, at most, that an outcome beyond the two commonest values is the same
_FEWEST_KINDS = 10  # of rows; with fewer, records in no order agree all the time
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # any large odd number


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
        single = column.astype(np.float32)
        single[np.isnan(single)] = 0
        single += 0  # so that −0 is 0
        found *= _MIXER
        found += single.view(np.uint32)
    return pd.util.hash_array(found)


def _hashed_sums(study: Study) -> Array:
    starts = _starts(study.lengths)
    y = study.y.astype(np.float32)
    y[np.isnan(y)] = 0
    return _hashed(np.add.reduceat(y.astype(float), starts), np.add.reduceat(study.arm, starts))


def _on_two_sides(keys: Array, side: Array) -> Array:
    """Mark the keys that stand on another side too."""
    codes = pd.factorize(keys)[0]
    last = np.empty(len(codes), dtype=int)
    last[codes] = side
    return np.bincount(codes, side != last[codes])[codes] > 0


def _by_order(study: Study) -> list[Array]:
    """Tell a participant's rows apart by their places."""
    return [study.y, np.arange(len(study.y)) - np.repeat(_starts(study.lengths), study.lengths)]


def _by_content(study: Study) -> list[Array]:
    """Tell them apart by their numbers, since an export may have sorted them anew."""
    return [study.y, *(v for v in study.columns.values() if isinstance(v, np.ndarray))]


def _log_chance(study: Study, marks: list[Array], shares: Array, person: int) -> float:
    """Bound the log of the chance that someone else has this participant's record.

    `shares` are those of the arms.
    """
    start = study.lengths[:person].sum()
    own = slice(start, start + study.lengths[person])
    n_values = len(np.unique(study.y[own][~np.isnan(study.y[own])]))
    if n_values < 2:  # which leaves only the treatments, and two trials may share a schedule
        return 0.0
    # Rows that are alike could swap their treatments.
    is_pinned = ~pd.Index(_hashed(*(mark[own] for mark in marks))).duplicated(keep=False)
    return np.log(shares[study.arm[own][is_pinned]]).sum() + (n_values - 2) * np.log(_RECURS)


def find_copies(
    studies: Sequence[Study], within: bool
) -> dict[tuple[int, int], list[tuple[int, int]]]:
    """Return, for pairs of studies, the pairs of participants who agree beyond chance.

    With `within`, a study is also compared with itself.
    """
    sizes = np.array([len(study.lengths) for study in studies])
    study_of, first_of = np.repeat(np.arange(len(sizes)), sizes), _starts(sizes)
    side = np.arange(len(study_of)) if within else study_of
    if not _on_two_sides(np.concatenate(list(map(_hashed_sums, studies))), side).any():
        return {}  # the sums settle it for most outcomes
    most = np.log(2 * _LEVEL / (sizes.sum() ** 2 - (0 if within else sizes @ sizes)))
    shares = cache(lambda j: np.bincount(studies[j].arm) / len(studies[j].arm))
    found: dict[tuple[int, int], dict[int, int]] = {}
    for marks_of in (_by_order, _by_content):
        marks = list(map(marks_of, studies))
        if (
            marks_of is _by_content
            and len(set(_hashed(*(m[:500] for m in marks[0])))) < _FEWEST_KINDS
        ):
            break
        keys = np.concatenate(
            [
                np.add.reduceat(_hashed(*m, s.arm), _starts(s.lengths))
                for s, m in zip(studies, marks, strict=True)
            ]
        )
        first: dict[int, tuple[int, int]] = {}
        for number in np.flatnonzero(_on_two_sides(keys, side)):
            j = int(study_of[number])
            person = int(number - first_of[j])
            i, twin = first.setdefault(keys[number], (j, person))
            is_new = (i, twin) != (j, person) if within else i != j
            if is_new and _log_chance(studies[j], marks[j], shares(j), person) < most:
                found.setdefault((i, j), {})[person] = twin
    return {pair: [(own[p], p) for p in sorted(own)] for pair, own in found.items()}
