"""The validated data that every estimator works on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmrt._lazy import lazy
from skmrt._messages import reading_column, remembered
from skmrt._typing import Array
from skmrt.inputs.table import Table
from skmrt.inputs.treatment import Arms
from skmrt.inputs.values import (
    is_missing,
    read_feature,
    refuse_missing,
    warn_lookalikes,
    warn_of_dates,
)

DROP_FIX = "Fill in the values, or set missing='drop' to leave those rows out."


class FeatureStore:
    """The features of X on chosen rows, each read and checked once, when first needed."""

    def __init__(
        self,
        table: Table,
        rows: Array,
        missing_fix: str = DROP_FIX,
        weight: Array | None = None,
        unmeasured: Mapping[str, Array] | None = None,
    ) -> None:
        self.weight = weight
        self._table, self._rows, self._missing_fix = table, rows, missing_fix
        self._unmeasured = unmeasured or {}  # marks the rows of the studies that lack a control
        self._read: dict[tuple[str, bool], Any] = {}
        self._complete: set[str] = set()

    def get(self, name: str, as_category: bool = False) -> Any:
        """Return floats or a Categorical. `as_category`: a formula wraps it in ``C()``.

        It has no gaps, but in a study that never measured it.
        """
        feature = self.with_gaps(name, as_category)
        if name not in self._complete:
            gaps = is_missing(feature)
            if name in self._unmeasured:
                gaps &= ~self._unmeasured[name]
            with reading_column(name):
                refuse_missing(gaps, self._rows, f"column {name!r}", self._missing_fix)
            self._complete.add(name)
        return feature

    def with_gaps(self, name: str, as_category: bool = False) -> Any:
        """Do as `get` does, for a learner that may take missing values."""
        key = (name, as_category and (name, False) not in self._read)
        return remembered(self._read, key, lambda: self._read_column(*key))

    def is_unmeasured(self, name: str) -> bool:
        """Tell whether some study never measured this control."""
        return name in self._unmeasured

    def _read_column(self, name: str, as_category: bool) -> Any:
        self._table.require(name, "The fitted model")
        column = self._table.column(name)
        with reading_column(name):
            feature = read_feature(column, self._rows, as_category)
        if isinstance(feature, pd.Categorical):
            warn_lookalikes(feature.categories.to_numpy(), column.label)
            if not as_category:
                warn_of_dates(column.values, feature.categories, column.label)
        else:
            feature.flags.writeable = False
        return feature

    def __len__(self) -> int:
        return len(self._rows)


@dataclass(frozen=True, eq=False)
class Trial:
    """The available, complete rows, sorted by study and then by participant.

    Study 0 is the internal one and arm 0 the reference. Within a study participants are sorted by
    their number of rows, so that sums over participants are a few batched products.
    """

    y: Array  # 0 where it is not observed
    observed: Array | None  # None where every outcome is
    weight: Array | None  # the sample weights: positive, with a mean of 1
    available: Array | None  # None where every row is, as for any proximal outcome
    arm: Array
    p_h: Array  # (arms, rows); NaN in the studies of `unknown_p_h`
    unknown_p_h: tuple[int, ...]
    positions: Array  # where each row is in X
    features: FeatureStore
    arms: Arms
    studies: tuple[Any, ...]
    lengths: Array  # rows of each participant
    participant_study: Array
    participant_code: Array  # into `ids`
    ids: Array  # sorted
    unavailable: Array  # rows of each study
    dropped: Array
    weightless: Array  # left out for a weight of zero
    dropped_participants: Array  # of each study, who have no row left
    # Encodings and nuisance fits, shared by the estimators that are fitted to these rows together.
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def n_weightless(self) -> int:
        """The rows of all studies that were left out for a weight of zero."""
        return int(self.weightless.sum())

    @lazy
    def spans(self) -> list[slice]:
        """The rows of each study."""
        sizes = np.bincount(self.participant_study, self.lengths, len(self.studies)).astype(int)
        ends = np.cumsum(sizes)
        return [slice(int(end - size), int(end)) for size, end in zip(sizes, ends, strict=True)]

    @lazy
    def study(self) -> Array:
        """The study of each row."""
        return np.repeat(self.participant_study, self.lengths)

    @lazy
    def received(self) -> Array:
        """The indicators 1{A = k}, as (arms, rows)."""
        return (self.arm == np.arange(len(self.arms.labels))[:, None]).astype(float)

    @lazy
    def inverse_p_h(self) -> Array:
        """1 / p_h(A), where it is given. Every pass over the rows needs it."""
        return 1 / np.einsum("kn,kn->n", self.received, self.p_h)

    @lazy
    def seen(self) -> Array:
        """Mark the rows whose outcome is observed."""
        return np.ones(len(self.y), dtype=bool) if self.observed is None else self.observed

    @lazy
    def randomized(self) -> Array:
        """Mark the available rows."""
        return np.ones(len(self.y), dtype=bool) if self.available is None else self.available

    @property
    def outcomes(self) -> Array:
        """The observed outcomes."""
        return self.y if self.observed is None else self.y[self.observed]

    def mean(self, values: Array, rows: Array | slice = slice(None)) -> Any:
        """Average the last axis over some rows, with the sample weights."""
        weights = None if self.weight is None else self.weight[rows]
        return np.average(values[..., rows], axis=-1, weights=weights)

    def size(self, study: int) -> float:
        """Return a study's number of rows, or the sum of their weights."""
        span = self.spans[study]
        return span.stop - span.start if self.weight is None else float(self.weight[span].sum())

    def quantile(self, values: Array, share: float, rows: slice = slice(None)) -> float:
        """Return the least value that this share of some rows' weight does not exceed."""
        values = values[rows]
        if self.weight is None:
            place = max(int(np.ceil(share * len(values) - 1e-6)) - 1, 0)
            return float(np.partition(values, place)[place])
        order = np.argsort(values)
        passed = np.cumsum(self.weight[rows][order])
        return float(values[order[passed.searchsorted(share * passed[-1] - 1e-6)]])

    def in_studies(self, studies: Iterable[int]) -> Array:
        """Mark the rows of these studies."""
        return np.isin(self.study, list(studies))

    def sum_by_participant(self, values: Array) -> Array:
        """Add up one value per row."""
        return np.add.reduceat(values, np.cumsum(self.lengths) - self.lengths)

    @lazy
    def label_order(self) -> Array:
        """The participants in the order that users see: by study, then by id."""
        return np.argsort(self.participant_study * len(self.ids) + self.participant_code)

    @lazy
    def participants(self) -> pd.MultiIndex:
        """The (study, id) pairs, in `label_order`."""
        return pd.MultiIndex(
            levels=[pd.Index(list(self.studies), tupleize_cols=False), pd.Index(self.ids)],
            codes=[
                self.participant_study[self.label_order],
                self.participant_code[self.label_order],
            ],
            names=["study", "participant"],
            verify_integrity=False,
        )

    def counts(self) -> list[dict[str, Any]]:
        """Participants and rows of each study, for the summary."""
        participants = np.bincount(self.participant_study, minlength=len(self.studies))
        return [
            {
                "study": label,
                "role": "external" if s else "internal",
                "participants": int(participants[s]),
                "rows": self.spans[s].stop - self.spans[s].start,
                "unavailable": int(self.unavailable[s]),
                "dropped": int(self.dropped[s]),
                **(
                    {}
                    if self.observed is None
                    else {"no outcome": int((~self.observed[self.spans[s]]).sum())}
                ),
            }
            for s, label in enumerate(self.studies)
        ]
