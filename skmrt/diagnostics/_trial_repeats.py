"""Rows that were recorded twice.

A time such as the day may have several decision points by design, so sharing one proves nothing.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.diagnostics._trial_rows import TrialRows
from skmrt.inputs.table import Table
from skmrt.inputs.values import read_labels

_MOST_CROWDED = 0.1  # share of the times that may have extra rows, for those to be the exception
_MOST_LEVELS = 20  # of a column that may be the treatment under another name
_LEAST_COPIES, _COPIES_PER_TWIN = 3, 4


def _refine(key: Array, values: Array) -> Array:
    """Split the groups of rows that `key` numbers by one more column."""
    codes = pd.factorize(values)[0] + 1
    return pd.factorize(key * (codes.max() + 1) + codes)[0]


def _by_content(rows: TrialRows, table: Table, key: Array) -> Array:
    """Split the groups by every column of X that does not give away the treatment."""
    key, shared = key.copy(), np.flatnonzero(np.bincount(key)[key] > 1)
    on, own = rows.is_assigned[shared], key[shared]
    for name in table.names if on.any() else ():
        with suppress(TypeError):  # a column of containers
            codes = read_labels(table.column(name).values.iloc[rows.positions[shared]]).codes
            arms_of_value = pd.Series(rows.arm[shared][on]).groupby(codes[on]).nunique()
            if len(arms_of_value) > _MOST_LEVELS or arms_of_value.max() > 1:
                own = _refine(own, codes)
    key[shared] = len(key) + own
    return key


def _copies(rows: TrialRows, key: Array, judged: Array) -> Array | None:
    """Mark the rows that repeat an earlier one's key and arm, if chance cannot have made them.

    Two true decision points that agree in all else were still randomized apart. So such twins
    differ in treatment at least twice as often as they share the rarest arm. Copies never differ.
    """
    is_copy = pd.Index(_refine(key, rows.arm)).duplicated()
    n_twins = np.count_nonzero(pd.Index(key[judged & ~is_copy]).duplicated())
    by_arm = np.bincount(rows.arm[judged & is_copy], minlength=len(rows.arms))
    return is_copy if by_arm.min() >= _LEAST_COPIES + _COPIES_PER_TWIN * n_twins else None


def find_copies(rows: TrialRows, table: Table, cell: Array) -> Array:
    """Mark the copies among the rows of each participant and time, which `cell` numbers."""
    by_outcome, none = _refine(cell, rows.y), np.zeros(len(cell), dtype=bool)
    if by_outcome.max() + 1 == len(cell):
        return none
    # Rows with no outcome, or with the commonest one, often agree by chance, and may hide copies.
    has_outcome = rows.is_assigned & ~np.isnan(rows.y)
    telling = has_outcome & ~np.isin(rows.y, pd.Series(rows.y).mode()[:1])
    by_content = _by_content(rows, table, by_outcome)
    for judged in (rows.is_assigned, telling):
        if (copies := _copies(rows, by_content, judged)) is not None:
            return copies
    # A column such as the record's number may tell copies apart, and leave only their outcomes.
    copies = _copies(rows, by_outcome, telling)
    return none if copies is None else copies & telling


def find_extra_rows(rows: TrialRows, table: Table) -> tuple[Array, int | None]:
    """Mark the rows too many at their times; also return a time's usual number, if it has one."""
    has_time = rows.period >= 0
    cell = _refine(rows.person, rows.instant)
    if not has_time.all():  # a row with no time shares it with no other
        cell = _refine(cell, np.where(has_time, -1, rows.positions))
    if cell.max() + 1 == len(cell):
        return np.zeros(len(cell), dtype=bool), 1
    extra = find_copies(rows, table, cell)
    sizes = np.bincount(cell[has_time & ~extra])
    shares = np.bincount(sizes[sizes > 0]) / np.count_nonzero(sizes)
    usual = int(shares.argmax())
    is_regular = shares[usual] > 0.5 and shares[usual + 1 :].sum() < _MOST_CROWDED
    if rows.time.dtype.kind == "M" and pd.Index(rows.time[has_time]).minute.nunique() > 4:
        usual, is_regular = 1, True  # a clock this exact times one decision point, never two
    if is_regular and sizes.max() > usual:
        rest = pd.Series(cell[~extra])
        extra[~extra] = rest.groupby(rest).cumcount() >= usual
    return extra, usual if is_regular else None
