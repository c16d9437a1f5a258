"""Keep the complete rows, and sort them into a Trial."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from skmrt._lazy import lazy
from skmrt._typing import Array
from skmrt.inputs.selection import Candidates, Selection
from skmrt.inputs.table import Table
from skmrt.inputs.treatment import Arms
from skmrt.inputs.trial import DROP_FIX, FeatureStore, Trial
from skmrt.inputs.values import Factorized, refuse_missing

_OUTCOME_FIX = (
    "Fill in the values, set missing='weight' to weight the observed ones, or set missing='drop' "
    "to leave those rows out."
)
_WEIGHT_FIX = "missing='weight' covers the outcome alone. Fill in the values, or remove the rows."
_DISTAL_OUTCOME_FIX = "Fill in the values, or set missing='drop' to leave those participants out."
DISTAL_FIX = (
    "A distal effect is a mean over all rows, with zero on the unavailable ones, so leaving out "
    "part of a participant's rows would change it. Fill in the values. In a control, or in the "
    "mediator of an unavailable row, any constant keeps the effect that is estimated; a moderator "
    "needs its true value. Or remove whole participants, or whole decision points."
)


@dataclass(frozen=True, eq=False)
class RowValues:
    """The arguments on the candidate rows, with NaN or -1 where they are missing."""

    y: Array
    arm: Array
    p_h: Array
    weight: Array | None = None
    available: Array | None = None  # None where all are

    @property
    def has_unavailable_rows(self) -> bool:
        """Whether unavailable rows are among these, as only for a distal outcome."""
        return self.available is not None and not self.available.all()

    @lazy
    def _no_p_h(self) -> Array:
        return np.isnan(self.p_h.sum(axis=0))

    def known_p_h(self, found: Candidates) -> Array:
        """Mark the studies where p_h is given."""
        if not self._no_p_h.any():
            return np.ones(len(found.studies), dtype=bool)
        return np.bincount(found.study[~self._no_p_h], minlength=len(found.studies)) > 0

    def gaps_in_p_h(self, found: Candidates) -> Array:
        """Mark the rows that lack p_h in a study that has it."""
        gaps = self._no_p_h
        return gaps & self.known_p_h(found)[found.study] if gaps.any() else gaps


def advice_on_gaps(selection: Selection, values: RowValues) -> str:
    """Say what to do about a missing value outside the outcome."""
    if values.has_unavailable_rows:
        return DISTAL_FIX
    return _WEIGHT_FIX if selection.missing == "weight" else DROP_FIX


def incomplete(
    rows: Array, holes: Mapping[str, Array], selection: Selection, outcome: str, fix: str
) -> Array:
    """Mark the rows to drop, or refuse them. `holes` marks where each argument is missing."""
    dropped = np.zeros(len(rows), dtype=bool)
    outcome_fix = _DISTAL_OUTCOME_FIX if selection.is_distal else _OUTCOME_FIX
    for label, hole in holes.items():
        if selection.missing != "drop":
            refuse_missing(hole, rows, label, outcome_fix if label == outcome else fix)
        dropped |= hole
    return dropped


def _sort_rows(key: Array, kept: Array, n_ids: int) -> tuple[Array, Array, Array]:
    """Order the kept rows by study, participant's length and participant.

    Returns the order, and each participant's length and key (study × number of ids + id).
    """
    key = key if len(kept) == len(key) else key[kept]
    counts = np.bincount(key)
    keys = np.flatnonzero(counts)
    keys = keys[np.lexsort((counts[keys], keys // n_ids))]
    rank = np.empty(len(counts), dtype=np.int64)
    rank[keys] = np.arange(len(keys)) << 32
    # Packing the row into the low bits makes numpy's fastest sort a stable argsort.
    packed = rank[key]
    packed |= kept
    packed.sort()
    packed &= 0xFFFFFFFF
    return packed, counts[keys], keys


def assemble(
    table: Table,
    found: Candidates,
    values: RowValues,
    dropped: Array,
    ids: Factorized,
    arms: Arms,
    selection: Selection,
) -> Trial:
    """Sort the rows that are not dropped and have some weight."""
    n_ids, n_studies, known = len(ids.values), len(found.studies), values.known_p_h(found)
    is_kept = ~dropped if values.weight is None else ~dropped & (values.weight > 0)
    kept = np.flatnonzero(is_kept)
    keys = found.study * n_ids + ids.codes[found.rows]
    order, lengths, key = _sort_rows(keys, kept, n_ids)
    y, observed, weight, positions = values.y[order], None, None, found.rows[order]
    if selection.missing == "weight" and np.isnan(y).any():
        y, observed = np.nan_to_num(y), ~np.isnan(y)
    if values.weight is not None and len(order):
        weight = values.weight[order] / values.weight[order].max()
        weight /= weight.mean()
    unmeasured = (
        selection.unmeasured_rows(found.studies, found.study[order]) if selection.unmeasured else {}
    )
    fix = advice_on_gaps(selection, values)
    lost = np.setdiff1d(keys[dropped], key) if dropped.any() else key[:0]
    return Trial(
        y=y,
        observed=observed,
        weight=weight,
        available=None if values.available is None else values.available[order],
        arm=values.arm[order],
        p_h=values.p_h.take(order, axis=1) if known.any() else values.p_h[:, : len(order)],
        unknown_p_h=tuple(np.flatnonzero(~known).tolist()),
        positions=positions,
        features=FeatureStore(table, positions, fix, weight, unmeasured),
        arms=arms,
        studies=found.studies,
        lengths=lengths,
        participant_study=key // n_ids,
        participant_code=key % n_ids,
        ids=ids.values.copy(),
        unavailable=np.bincount(found.unavailable_study, minlength=n_studies),
        dropped=np.bincount(found.study[dropped], minlength=n_studies),
        weightless=np.bincount(found.study[~(is_kept | dropped)], minlength=n_studies),
        dropped_participants=np.bincount(lost // n_ids, minlength=n_studies),
    )
