"""A linear predictor in which each study may have coefficients of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.design import constant_design
from skmrt.equations.dual import Value, total
from skmrt.equations.stack import Block, Unknown
from skmrt.formulas.terms import INTERCEPT
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns, Recipe


@stored("ones")
def _ones(trial: Trial) -> Array:
    return np.ones((1, len(trial.y)))


@stored("linear by study")
def _linear_by_study(parts: Sequence[tuple[Recipe, Array]], trial: Trial) -> Array:
    """Add up some columns times their coefficients, which are (studies, columns)."""
    return total([np.sum(coef[trial.study].T * recipe(trial), axis=0) for recipe, coef in parts])[
        None
    ]


@dataclass(frozen=True, eq=False)
class Layout:
    """Columns whose coefficients the studies share, and columns on which each has its own."""

    shared: Columns | None
    own: Columns | None = None
    first_own: int = 0  # the first study that has its own

    @classmethod
    def with_intercepts(cls, columns: Columns, trial: Trial) -> "Layout":
        """Share the slopes alone."""
        ones = Columns(constant_design(len(trial.y)), _ones)
        return cls(columns, ones, int(columns.encoder.terms.has_intercept))

    def join(self, more: Columns, share: bool) -> "Layout":
        """Add columns, to the shared ones or to each study's own."""
        if share:
            return replace(self, shared=more if self.shared is None else self.shared.join(more))
        assert self.own is not None
        return replace(self, own=self.own.join(more))


class Predictor:
    """Unknown coefficients on a layout, for an equation that runs over some studies."""

    def __init__(self, layout: Layout, trial: Trial, studies: Sequence[int]) -> None:
        self.layout, self._labels = layout, trial.studies
        self._shared = [] if layout.shared is None else [Unknown(layout.shared.design)]
        self._own: dict[int, Unknown] = {}
        if layout.own is not None:
            for study in range(layout.first_own, len(trial.studies)):
                self._own[study] = Unknown(layout.own.design, study=study)
        self.every = [*self._shared, *self._own.values()]
        self.unknowns = [u for u in self.every if u.study is None or u.study in studies]

    def _active(self, rows: Rows) -> list[Unknown]:
        return [*self._shared, self._own[rows.study]] if rows.study in self._own else self._shared

    def __call__(self, rows: Rows) -> Value:
        """Evaluate the predictor."""
        return total([unknown(rows) for unknown in self._active(rows)])

    def equations(self, rows: Rows, value: Value) -> list[Value]:
        """Give the same row value to each of the unknowns that these rows have."""
        return [value] * len(self._active(rows))

    def anchor(self, block: Block, trial: Trial) -> None:
        """Where a block of linear equations in Y leaves θ free, predict towards Y's mean, not 0."""
        null = block.inverse.null
        if not len(null):
            return
        level, carriers = np.zeros(block.size), self._shared or self.unknowns
        constant = carriers[0].design.constant()
        for unknown in carriers:
            rows = trial.in_studies(block.studies if unknown.study is None else [unknown.study])
            if (rows := rows & trial.seen).any():
                level[block.parts[unknown]] = constant * trial.mean(trial.y, rows)
        block.theta = block.theta + null.T @ (null @ (level - block.theta))

    def names(self, unknown: Unknown) -> list[str]:
        """Name an unknown's raw columns."""
        if unknown.study is None:
            return list(unknown.design.names)
        label = self._labels[unknown.study]
        if self.layout.shared is not None and unknown.design.names == (INTERCEPT,):
            return [f"study[T.{label}]"]
        return [f"study[{label}]:{name}" for name in unknown.design.names]

    def fitted(self) -> Recipe:
        """Keep the solved predictor, without the rows."""
        shared, own = self.layout.shared, self.layout.own
        if own is None:
            assert shared is not None
            return shared.fitted(self._shared)
        coef = np.zeros((len(self._labels), len(own.design.names)))
        for study, unknown in self._own.items():
            coef[study] = unknown.coef
        parts = [(own.recipe, coef)]
        if shared is not None:
            parts.append((shared.recipe, np.tile(self._shared[0].coef, (len(coef), 1))))
        return partial(_linear_by_study, parts)
