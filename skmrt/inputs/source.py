"""The arguments of `fit` or `score`, and the selection of a Trial from them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmrt._lazy import lazy
from skmrt._messages import count_rows, listing, plain, suggestion, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import AvailabilityWarning, MissingGroupsWarning
from skmrt.inputs import checks
from skmrt.inputs.table import Column, Table
from skmrt.inputs.treatment import Arms, find_arms, read_probabilities, resolve_probabilities
from skmrt.inputs.trial import DROP_FIX, FeatureStore, Trial
from skmrt.inputs.values import (
    Labels,
    as_code,
    is_missing,
    read_feature,
    read_labels,
    read_numbers,
    read_yes_no,
    refuse_missing,
    warn_lookalikes,
)

ONLY_STUDY = "internal"  # the label of the study when `study` is not given


@stored("Selection")
@dataclass(frozen=True)
class Selection:
    """What an estimator asks of the data.

    `studies` and `arms` are set for held-out data, which must be coded as the training data were
    and need not hold every study or arm.
    """

    internal: Any
    reference: Any
    missing: str
    external: bool
    studies: tuple[Any, ...] | None = None
    arms: Arms | None = None


class Source:
    """The user's arguments, resolved to columns. Estimators fitted together share one."""

    def __init__(
        self,
        X: Any,
        y: Any,
        A: Any,
        study: Any = None,
        groups: Any = None,
        p_h: Any = None,
        availability: Any = None,
    ) -> None:
        self.X = X
        self.table = table = X if isinstance(X, Table) else Table(X)
        if table.n_rows < 2:
            found = "1 sample (one row)" if table.n_rows else "no rows"
            raise ValueError(f"X has {found}. Check the filter or the file that it came from.")
        self.arguments = {
            "y": y, "A": A, "study": study, "groups": groups, "p_h": p_h,
            "availability": availability,
        }  # fmt: skip
        self.y, self.A = table.argument("y", y), table.argument("A", A)
        self.study, self.groups, self.availability = (
            None if self.arguments[name] is None else table.argument(name, self.arguments[name])
            for name in ("study", "groups", "availability")
        )
        self.p_h = resolve_probabilities(table, p_h)
        self._trials: dict[Any, Trial] = {}

    def with_outcome(self, y: Array) -> "Source":
        """Return the same data with other values of the outcome."""
        other = copy.copy(self)
        other.y, other._trials = replace(self.y, values=pd.Series(y)), {}
        return other

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *error: object) -> None:
        """Free the rows now: cached fits refer to their trial, so they would outlive the call."""
        for trial in self._trials.values():
            for value in trial.cache.values():
                getattr(value, "release", tuple)()
            trial.cache.clear()
        self._trials.clear()

    @lazy
    def features(self) -> list[str]:
        """The columns of X that no argument names."""
        p_h = self.p_h.values() if isinstance(self.p_h, Mapping) else [self.p_h]
        design = [self.study, self.groups, self.availability, *p_h]
        named = {column.name for column in design if isinstance(column, Column)}
        named |= {self.arguments[role] for role in "yA" if isinstance(self.arguments[role], str)}
        return [name for name in self.table.names if name not in named]

    def trial(
        self, selection: Selection, variables: Mapping[str, bool], keep: Array | None = None
    ) -> Trial:
        """Select, check and sort the rows, among those marked in `keep`.

        `variables` maps each feature in use to whether formulas wrap it in ``C()``.
        """
        gaps = {}
        if selection.missing == "drop":
            rows = self._rows_in_use(selection, keep)[0]
            for name, as_category in variables.items():
                gap = is_missing(read_feature(self.table.column(name), rows, as_category))
                if gap.any():
                    gaps[name] = rows[gap]
        key = (repr(selection), frozenset(gaps), None if keep is None else keep.tobytes())
        if key not in self._trials:
            self._trials[key] = self._build(selection, list(gaps.values()), keep)
        trial = self._trials[key]
        for name, as_category in variables.items():
            trial.features.get(name, as_category)
        return trial

    @lazy
    def _available(self) -> Array:
        if self.availability is None:
            return np.ones(self.table.n_rows, dtype=np.int8)
        return read_yes_no(self.availability)

    @lazy
    def _treatments(self) -> Labels:
        return read_labels(self.A.values)

    @lazy
    def _study_labels(self) -> Labels:
        if self.study is None:
            return Labels(np.zeros(self.table.n_rows, np.intp), np.array([ONLY_STUDY], object))
        labels = read_labels(self.study.values)
        self._require_labels(labels, self.study.label, "study")
        return labels

    @lazy
    def _ids(self) -> Labels:
        groups, index = self.groups, self.table.index
        if groups is None and isinstance(index, pd.MultiIndex):
            groups = Column(pd.Series(index.get_level_values(0)), "The first level of X's index")
        if groups is None:
            warn(
                "No `groups` given, so each row is being treated as its own participant, and the "
                "standard errors ignore dependence within participants. Pass groups=, or make the "
                "participant the first level of X's MultiIndex. A search passes groups on only "
                "after sklearn.set_config(enable_metadata_routing=True).",
                MissingGroupsWarning,
            )
            return Labels(np.arange(self.table.n_rows), np.arange(self.table.n_rows))
        labels = read_labels(groups.values)
        self._require_labels(labels, groups.label, "participant")
        return labels

    def _require_labels(self, labels: Labels, label: str, unit: str) -> None:
        rows = np.flatnonzero(labels.codes < 0)
        fix = f"Every available row needs its {unit}: fill in the label or remove the row."
        refuse_missing(self._available[rows] != 0, rows, label, fix)
        warn_lookalikes(labels.values, label)

    def _studies(self, selection: Selection) -> tuple[tuple[Any, ...], list[int]]:
        """Return the studies in use, internal first, and each label's place there or -1."""
        labels, internal = self._study_labels, selection.internal
        every = [plain(value) for value in labels.values]
        seen = [every[j] for j in labels.present(np.flatnonzero(self._available))]
        label = "study" if self.study is None else self.study.label
        if not seen:
            raise ValueError("No row is available. Check `availability`: 1 means available.")
        if self.study is None and internal is not None:
            raise ValueError(
                f"internal={internal!r} is set, but no `study` was given to say which rows those "
                "are. Pass study=, or leave `internal` out if X is one study."
            )
        if self.study is not None and internal is None:
            if not all(as_code(value) in (0, 1) for value in seen):
                raise ValueError(
                    f"{label} has the labels {listing(seen)}, so the study whose effect is the "
                    f"target is unknown. Name it, for example internal={seen[0]!r}."
                )
            spelling = {as_code(value): value for value in (*seen, *(selection.studies or ()))}
            every = [spelling.get(as_code(value), value) for value in every]
            seen = list(dict.fromkeys(spelling[as_code(value)] for value in seen))
            internal = spelling.get(1, 1)
        elif self.study is None:
            internal = ONLY_STUDY
        studies = selection.studies
        if studies is None:
            if internal not in seen:
                raise ValueError(
                    f"The internal study {internal!r} has no available row: {label} has the labels "
                    f"{listing(seen)}. Set `internal` to one of them." + suggestion(internal, seen)
                )
            first = seen.pop(seen.index(internal))
            studies = (first, *seen) if selection.external else (first,)
        elif selection.external and (new := [value for value in seen if value not in studies]):
            raise ValueError(
                f"{label} has the labels {listing(new)}, which `fit` did not see. Score on the "
                f"studies {listing(studies)}; in a search, use StratifiedGroupKFold by study."
            )
        return studies, [studies.index(value) if value in studies else -1 for value in every]

    def _rows_in_use(
        self, selection: Selection, keep: Array | None
    ) -> tuple[Array, Array, tuple[Any, ...]]:
        """Return the rows that may be available, the study of every row of X, and the studies."""
        studies, places = self._studies(selection)
        study = np.array([*places, -1])[self._study_labels.codes]
        if keep is not None:
            study[~keep] = -1
        return np.flatnonzero((study >= 0) & (self._available != 0)), study, studies

    def _build(self, selection: Selection, gaps: list[Array], keep: Array | None) -> Trial:
        training = selection.studies is None
        rows, study_of, studies = self._rows_in_use(selection, keep)
        unavailable = np.flatnonzero((study_of >= 0) & (self._available == 0))
        study = study_of[rows]
        arms, arm = self._arms(selection, rows, unavailable)
        y = read_numbers(self.y, rows)
        p_h = read_probabilities(self.p_h, arms, rows)

        no_p_h = np.isnan(p_h.sum(axis=0))
        known = np.bincount(study[~no_p_h], minlength=len(studies)) > 0
        p_h_label = self.p_h.label if isinstance(self.p_h, Column) else "p_h"
        holes = {self.y.label: np.isnan(y), self.A.label: arm < 0, p_h_label: no_p_h & known[study]}
        if self.availability is not None:
            holes[self.availability.label] = self._available[rows] < 0
        dropped = np.zeros(len(rows), dtype=bool)
        for label, hole in holes.items():
            if selection.missing == "raise":
                refuse_missing(hole, rows, label, DROP_FIX)
            dropped |= hole
        for gap in gaps:
            dropped[np.searchsorted(rows, gap)] = True

        ids = self._ids if training else Labels(np.zeros_like(study_of), np.zeros(1))
        order, lengths, key = _sort_rows(study * len(ids.values) + ids.codes[rows], dropped, ids)
        trial = Trial(
            y=y[order],
            arm=arm[order],
            p_h=p_h.take(order, axis=1) if known.any() else p_h[:, : len(order)],
            unknown_p_h=tuple(np.flatnonzero(~known).tolist()),
            positions=(positions := rows[order]),
            features=FeatureStore(self.table, positions),
            arms=arms,
            studies=studies,
            lengths=lengths,
            participant_study=key // len(ids.values),
            participant_code=key % len(ids.values),
            ids=ids.values.copy(),
            unavailable=np.bincount(study_of[unavailable], minlength=len(studies)),
            dropped=np.bincount(study[dropped], minlength=len(studies)),
        )
        if training:
            checks.require_every_arm(trial, self.A.label)
            for s, (label, span) in enumerate(zip(studies, trial.spans, strict=True)):
                seen = (trial.arm[span], trial.p_h[:, span])
                if trial.dropped[s]:
                    own = study == s
                    checks.warn_missing_by_arm(arm[own], dropped[own], arms.labels, label)
                    own &= (arm >= 0) & ~no_p_h  # rows without an outcome were randomized too
                    seen = (arm[own], p_h[:, own])
                if known[s]:
                    checks.warn_contradicted(*seen, label)
        return trial

    def _arms(self, selection: Selection, rows: Array, unavailable: Array) -> tuple[Arms, Array]:
        labels = self._treatments
        arms = selection.arms or find_arms(labels, rows, selection.reference, self.A.label)
        places = {j: arms.position(plain(labels.values[j])) for j in labels.present(rows)}
        if new := [labels.values[j] for j, place in places.items() if place < 0]:
            raise ValueError(
                f"{self.A.label} has the arms {listing(new)}, which `fit` did not see. "
                f"Code it as in `fit`, with the arms {listing(arms.labels)}."
            )
        position = [arms.position(plain(value)) for value in labels.values]
        if selection.arms is None:
            if not arms.coded:
                warn_lookalikes(np.array(arms.labels, dtype=object), self.A.label)
            treated = unavailable[labels.recode(position, unavailable) > 0]
            if len(treated):
                warn(
                    f"{self.A.label} shows a treatment while unavailable in {count_rows(treated)}. "
                    "Unavailable rows are left out; check that `availability` is 1 where the "
                    "participant could be treated.",
                    AvailabilityWarning,
                )
        return arms, labels.recode(position, rows)


def _sort_rows(key: Array, dropped: Array, ids: Labels) -> tuple[Array, Array, Array]:
    """Order the kept rows by study, participant's length and participant.

    Returns the order, and each participant's length and key (study × number of ids + id).
    """
    kept = np.flatnonzero(~dropped)
    key = key[kept]
    counts = np.bincount(key)
    keys = np.flatnonzero(counts)
    keys = keys[np.lexsort((counts[keys], keys // len(ids.values)))]
    rank = np.empty(len(counts), dtype=np.int64)
    rank[keys] = np.arange(len(keys))
    # Packing the row into the low bits makes numpy's fastest sort a stable argsort.
    packed = (rank[key] << 32) | kept
    packed.sort()
    return packed & 0xFFFFFFFF, counts[keys], keys
