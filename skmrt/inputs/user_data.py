"""The arguments of `fit` or `score`, and the selection of a Trial from them."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmrt._frames import under_reticulate
from skmrt._lazy import lazy
from skmrt._messages import TOO_FEW_ROWS, plain, reading_column, remembered, warn
from skmrt._typing import Array
from skmrt.exceptions import MissingGroupsWarning
from skmrt.inputs import checks, distal, exports
from skmrt.inputs.assembly import RowValues, advice_on_gaps, assemble, incomplete
from skmrt.inputs.codings import refuse_other_arms
from skmrt.inputs.selection import ONLY_STUDY, Candidates, Selection, order_studies, read_arms
from skmrt.inputs.table import Column, Table
from skmrt.inputs.treatment import read_probabilities, resolve_probabilities
from skmrt.inputs.trial import Trial
from skmrt.inputs.values import (
    Factorized,
    find_lookalikes,
    is_missing,
    read_feature,
    read_labels,
    read_outcome,
    read_weights,
    read_yes_no,
    refuse_missing,
    warn_lookalikes,
)

_ROUTING = "A search passes groups on only after sklearn.set_config(enable_metadata_routing=True)."


class UserData:
    """The user's arguments, resolved to columns. Estimators fitted together share one."""

    is_shifted = False  # the outcome is a sensitivity analysis's, so an event need not be 1

    def __init__(
        self,
        X: Any,
        y: Any,
        A: Any,
        study: Any = None,
        groups: Any = None,
        p_h: Any = None,
        availability: Any = None,
        sample_weight: Any = None,
    ) -> None:
        self.X = X
        self.table = table = X if isinstance(X, Table) else Table(X)
        if table.n_rows < 2:
            found = "1 sample (one row)" if table.n_rows else "no rows"
            raise ValueError(f"X has {found}. {TOO_FEW_ROWS}")
        self.arguments = {"y": y, "A": A, "study": study, "groups": groups}
        self.arguments |= {"p_h": p_h, "availability": availability}
        self.sample_weight = None
        if sample_weight is not None:  # a subclass's own `fit` may not take it
            self.arguments["sample_weight"] = sample_weight
            self.sample_weight = table.argument("sample_weight", sample_weight)
        self.y, self.A = table.argument("y", y), table.argument("A", A)
        self.study, self.groups, self.availability = (
            None if self.arguments[name] is None else table.argument(name, self.arguments[name])
            for name in ("study", "groups", "availability")
        )
        self.p_h = resolve_probabilities(table, p_h)
        self._trials: dict[Any, tuple[Trial, list[str]]] = {}
        self._labels: dict[str, tuple[Factorized, list[str]]] = {}

    def with_outcome(self, y: Array) -> "UserData":
        """Return the same data with other values of the outcome."""
        other = copy.copy(self)
        other.y, other._trials = replace(self.y, values=pd.Series(y)), {}
        other.is_shifted = True
        return other

    def __enter__(self) -> "UserData":
        return self

    def __exit__(self, *error: object) -> None:
        """Free the rows now: cached fits refer to their trial, so they would outlive the call."""
        for trial, _ in self._trials.values():
            for value in trial.cache.values():
                getattr(value, "release", tuple)()
            trial.cache.clear()
        self._trials.clear()

    @lazy
    def features(self) -> list[str]:
        """The columns of X that no argument names."""
        p_h = self.p_h.values() if isinstance(self.p_h, Mapping) else [self.p_h]
        design = [self.study, self.groups, self.availability, self.sample_weight, *p_h]
        named = {column.name for column in design if isinstance(column, Column)}
        named |= {self.arguments[role] for role in "yA" if isinstance(self.arguments[role], str)}
        return [name for name in self.table.names if name not in named]

    @lazy
    def named_columns(self) -> tuple[str, ...]:
        """The columns of X that the arguments name."""
        given = self.arguments["p_h"]
        values = [*self.arguments.values(), *(given.values() if isinstance(given, Mapping) else ())]
        return tuple(value for value in values if isinstance(value, str))

    @lazy
    def namesakes(self) -> dict[str, str]:
        """The numeric arguments that have a column's name and other values, as 1 / X["n"] has."""
        given = {"y": self.y, "p_h": self.p_h, "sample_weight": self.sample_weight}
        return {
            argument: str(column.name)
            for argument, column in given.items()
            if isinstance(column, Column)
            and not isinstance(self.arguments[argument], str)
            and self.table.has_other_numbers_than(column)
        }

    def trial(
        self, selection: Selection, variables: Mapping[str, bool], keep: Array | None = None
    ) -> Trial:
        """Select, check and sort the rows, among those marked in `keep`.

        `variables` maps each feature in use to whether formulas wrap it in ``C()``.
        """
        gaps = {}
        if selection.missing == "drop":
            found = self.rows_in_use(selection, keep)
            rows = (distal.with_unavailable_rows(found) if selection.is_distal else found).rows
            unmeasured = selection.unmeasured_rows(found.studies, found.study)
            for name, as_category in variables.items():
                column = self.table.column(name)
                with reading_column(name):
                    gap = is_missing(read_feature(column, rows, as_category))
                gap = gap & ~unmeasured.get(name, np.False_)
                if gap.any():
                    gaps[column.label] = gap
        key = (repr(selection), frozenset(gaps), None if keep is None else keep.tobytes())
        trial = remembered(self._trials, key, lambda: self._build(selection, gaps, keep))
        for name, as_category in variables.items():
            feature = trial.features.get(name, as_category)
            if selection.studies is None and not (as_category and isinstance(feature, np.ndarray)):
                exports.warn_of_codes(feature, f"Column {name!r}")
        if selection.studies is None:  # held-out rows have been checked as another fold's training
            exports.warn_of_codes(trial.outcomes, self.y.label)
            self.warn_of_r_logicals(variables)
        return trial

    def warn_of_r_logicals(self, features: Iterable[str]) -> None:
        """Check the arguments, and the features in use, for an NA that R may have lost."""
        arguments = (self.y, self.A, self.study, self.availability)
        if under_reticulate():
            for column in (*filter(None, arguments), *map(self.table.column, features)):
                exports.warn_of_r_logical(column.values, column.label)

    @lazy
    def available(self) -> Array:
        """1, 0, or -1 where it is missing."""
        if self.availability is None:
            return np.ones(self.table.n_rows, dtype=np.int8)
        return read_yes_no(self.availability)

    @lazy
    def treatments(self) -> Factorized:
        """A, as it was given."""
        return read_labels(self.A.values)

    @property
    def study_labels(self) -> Factorized:
        """The study of every row."""
        return remembered(self._labels, "study", self._read_studies)

    @property
    def ids(self) -> Factorized:
        """The participant of every row, within their study."""
        return remembered(self._labels, "ids", self._read_ids)

    def _read_studies(self) -> Factorized:
        if self.study is None:
            return Factorized(np.zeros(self.table.n_rows, np.intp), np.array([ONLY_STUDY], object))
        labels = read_labels(self.study.values)
        self._require_labels(labels, self.study.label, "study")
        warn_lookalikes(labels.values, self.study.label)
        return labels

    def _read_ids(self) -> Factorized:
        groups, index = self.groups, self.table.index
        if groups is None and isinstance(index, pd.MultiIndex):
            checks.warn_if_not_participants(index)
            groups = Column(pd.Series(index.get_level_values(0)), "The first level of X's index")
        if groups is None:
            warn(
                "No `groups` given, so each row is being treated as its own participant, and the "
                "standard errors ignore dependence within participants. Pass groups=, or make the "
                f"participant the first level of X's MultiIndex. {_ROUTING}",
                MissingGroupsWarning,
            )
            return Factorized(np.arange(self.table.n_rows), np.arange(self.table.n_rows))
        labels = read_labels(groups.values)
        self._require_labels(labels, groups.label, "participant")
        if find_lookalikes(labels.values):  # each study may write its ids in its own way
            for study in range(len(self.study_labels.values)):
                own = labels.present(np.flatnonzero(self.study_labels.codes == study))
                warn_lookalikes(labels.values[own], groups.label)
        return labels

    @property
    def studies(self) -> tuple[Any, ...]:
        """The label of every study in X, in an order that no estimator changes."""
        return tuple(map(plain, self.study_labels.values))

    @lazy
    def _a_row_of_each_study(self) -> dict[int, int]:
        rows = np.flatnonzero(self.available)
        last = np.full(len(self.study_labels.values), -1)
        last[self.study_labels.codes[rows]] = rows
        return {study: row for study, row in enumerate(last.tolist()) if row >= 0}

    def studies_without(self, name: str) -> tuple[Any, ...]:
        """List the studies that have a column on no available row, where another study has it."""
        if self.study is None:
            return ()
        values, codes = self.table.column(name).values, self.study_labels.codes
        if (
            isinstance(values.dtype, np.dtype)
            and values.dtype.kind in "biuf"
            and not np.isnan(values.to_numpy().min())
        ):
            return ()

        def is_blank(rows: Any) -> bool:
            taken = values.iloc[rows]
            return all(isinstance(v, str) and not v.strip() for v in taken[taken.notna()])

        lacking = [
            self.studies[study]
            for study, row in self._a_row_of_each_study.items()
            if is_blank([row])
            and is_blank(np.flatnonzero((codes == study) & (self.available != 0)))
        ]
        return tuple(lacking) if len(lacking) < len(self._a_row_of_each_study) else ()

    def _require_labels(self, labels: Factorized, label: str, unit: str) -> None:
        rows = np.flatnonzero(labels.codes < 0)
        fix = f"Every available row needs its {unit}: fill in the label or remove the row."
        refuse_missing(self.available[rows] != 0, rows, label, fix)

    def rows_in_use(self, selection: Selection, keep: Array | None) -> Candidates:
        """Find the rows that may be available, in the studies that are selected."""
        label = None if self.study is None else self.study.label
        studies, places = order_studies(self.study_labels, self.available, label, selection)
        study = np.array([*places, -1])[self.study_labels.codes]
        if keep is not None:
            study[~keep] = -1
        chosen, off = study >= 0, self.available == 0
        rows, unavailable = np.flatnonzero(chosen & ~off), np.flatnonzero(chosen & off)
        return Candidates(rows, study[rows], studies, unavailable, study[unavailable])

    def _check_distal(self, y: Array, rows: Array) -> None:
        fix = "With a distal outcome every row counts, the unavailable ones too: fill in the label."
        if self.study is not None:
            every = np.arange(self.table.n_rows)
            refuse_missing(self.study_labels.codes < 0, every, self.study.label, fix)
        if self.groups is None and not isinstance(self.table.index, pd.MultiIndex):
            raise ValueError(
                "A distal outcome belongs to a participant, but no `groups` reached the estimator. "
                f"Pass groups= to say whose. {_ROUTING}"
            )
        who = self.ids.codes[rows]
        refuse_missing(who < 0, rows, self.groups.label if self.groups else "X's index", fix)
        distal.require_one_outcome_each(y, who, rows, self.ids.values, self.y.label)

    def _build(self, selection: Selection, gaps: dict[str, Array], keep: Array | None) -> Trial:
        found = self.rows_in_use(selection, keep)
        rows = found.rows
        if selection.studies is None and len(found.studies) > 1:
            refuse_other_arms(self.treatments, self.study_labels, rows, self.A.label)
        arms, arm = read_arms(self.treatments, self.A.label, selection, found)
        values = RowValues(
            read_outcome(self.y, rows), arm, read_probabilities(self.p_h, arms, rows)
        )
        training = selection.studies is None
        if selection.is_distal:
            distal.require_two_arms(arms, self.A.label)
            found = distal.with_unavailable_rows(found)
            rows = found.rows
            values = distal.on_every_row(values, self.y, rows, self.available[rows] != 0)
            if training:
                self._check_distal(values.y, rows)
        holes = {self.A.label: values.arm < 0}
        if selection.missing != "weight":
            holes = {self.y.label: np.isnan(values.y), **holes}
        holes[self.p_h.label if isinstance(self.p_h, Column) else "p_h"] = values.gaps_in_p_h(found)
        if self.availability is not None:
            holes[self.availability.label] = self.available[rows] < 0
        holes |= gaps
        fix = advice_on_gaps(selection, values)
        dropped = incomplete(rows, holes, selection, self.y.label, fix)
        if training and values.has_unavailable_rows:
            distal.require_whole_participants(holes, dropped, self.ids.codes[rows], rows)
        if self.sample_weight is not None:
            weight = read_weights(self.sample_weight, rows, dropped)
            exports.warn_of_codes(weight, self.sample_weight.label)
            values = replace(values, weight=weight)

        ids = (
            self.ids if training else Factorized(np.zeros(self.table.n_rows, np.intp), np.zeros(1))
        )
        trial = assemble(self.table, found, values, dropped, ids, arms, selection)
        if training:
            checks.require_every_arm(trial, self.A.label, self.table.n_rows)
            checks.warn_of_design(
                trial, found.study, ids.codes[rows], values.arm, values.p_h, dropped
            )
        return trial
