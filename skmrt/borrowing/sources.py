"""A source: anything that the effect given S is learned from.

A study's rows, a summary file and a published table each add one term to the S-level equation. The
choice of λ, the shares, the effective participants and a plan read a list of sources, and none of
them asks which kind it holds.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import numpy as np

from skmrt._lazy import lazy
from skmrt._typing import Array
from skmrt.equations.combine import root_of
from skmrt.equations.dual import total
from skmrt.equations.regression import RowFunction
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Regression
from skmrt.fitting.carriers import level_moments
from skmrt.fitting.information import moments
from skmrt.inference.bias import Bias
from skmrt.inference.people import Moments


class Source(Protocol):
    """One term of the S-level equation, at λ = 1 and on the basis of β_s."""

    @property
    def name(self) -> Any:
        """The study's label, or the summary's name."""

    @property
    def n_participants(self) -> int:
        """Its size."""

    @property
    def H(self) -> Array:
        """Minus the term's derivative by β_s."""

    @property
    def bias(self) -> Bias:
        """A root of each arm's M, which limits how far a discrepancy moves the term."""

    @property
    def noise(self) -> Array:
        """A root of S, the term's estimated covariance."""

    @property
    def squares(self) -> Array:
        """A root of the term's mean square: S, and whatever a discrepancy adds to it."""

    @property
    def carriers(self) -> Iterable[Moments]:
        """Each participant's part of H."""

    @property
    def rarity(self) -> float | None:
        """The mean of Σ_k 1/p_h(k), where that is known."""

    def tails(self, squared_moves: Array, internal: float) -> float:
        """Return n times the variance of log Σ `squared_moves`, given the internal study's."""


@dataclass(frozen=True, eq=False)
class Summary:
    """A source known by its aggregates. Its term is ``pull − H β_s``."""

    name: Any
    n_participants: int
    H: Array
    bias: Bias
    noise: Array
    pull: Array = field(default_factory=lambda: np.empty(0))
    rarity: None = None  # its H was centred at its own probabilities

    @property
    def squares(self) -> Array:
        """A summary states its covariance about its own estimate."""
        return self.noise

    @property
    def carriers(self) -> Iterable[Moments]:
        """Its participants share H equally."""
        return [Moments.shared_equally(self.H, self.n_participants)]

    def tails(self, squared_moves: Array, internal: float) -> float:
        """A summary cannot show its tails, so they are taken to be the internal study's."""
        return internal


@dataclass(frozen=True, eq=False)
class StudyRows:
    """A source whose rows are in the fit. Each pass over them is made when first needed."""

    analysis: Analysis
    study: int
    tau: Regression
    row_scale: RowFunction | None
    weight: float  # its λ in the fit; at 0 it has no part there, and so no H
    sums: Callable[[int], tuple[Array, list[Array]]]  # a study's H and M
    information: Callable[[], Array]  # Σ λ_j H_j over every source of the fit

    @property
    def name(self) -> Any:
        """The study's label."""
        return self.analysis.trial.studies[self.study]

    @property
    def _is_own(self) -> Array:
        return self.analysis.trial.participant_study == self.study

    @property
    def n_participants(self) -> int:
        """The participants who have a row in use."""
        return int(np.count_nonzero(self._is_own))

    @property
    def H(self) -> Array:
        """Σ u f_s f_s'."""
        return self.sums(self.study)[0]

    @lazy
    def bias(self) -> Bias:
        """The roots of n Σ u² f_s f_s'."""
        return [root_of(M) for M in self.sums(self.study)[1]]

    @lazy
    def squares(self) -> Array:
        """The participants' terms, found from their influence so that they follow `cov_type`."""
        influence = self.tau.phi(self.analysis.spec.cov_type)[self._is_own]
        return influence @ self.information() / (self.weight or np.inf)

    @lazy
    def noise(self) -> Array:
        """The same less their mean, since a discrepancy is bias and the bound's business."""
        return self.squares - self.squares.mean(axis=0) if len(self.squares) > 1 else self.squares

    @lazy
    def carriers(self) -> Iterable[Moments]:
        """Each participant's Σ w u f_s f_s'."""
        return level_moments(self.analysis, self.analysis.s_level, self.study, self.row_scale)

    @property
    def rarity(self) -> float | None:
        """An estimated p_h would follow chance."""
        analysis = self.analysis
        if self.study in analysis.trial.unknown_p_h:
            return None
        by_row = analysis.clusters.collect(
            lambda rows: total([1 / p for p in analysis.p_h(rows)]), [self.study]
        )
        weight, span = analysis.trial.weight, analysis.trial.spans[self.study]
        return float(np.average(by_row, weights=None if weight is None else weight[span]))

    def tails(self, squared_moves: Array, internal: float) -> float:
        """Measure them on its own participants."""
        return float(squared_moves.var() / (squared_moves.mean() ** 2 or 1))


def study_rows(
    analysis: Analysis,
    tau: Regression,
    row_scale: RowFunction | None,
    lambdas: Array,
    summaries: Sequence[Summary],
) -> list[StudyRows]:
    """Return the studies of a fit as sources."""

    @cache
    def sums(study: int) -> tuple[Array, list[Array]]:
        if not lambdas[study]:
            return np.zeros((len(tau.theta), len(tau.theta))), []
        return moments(analysis, analysis.s_level, [study], row_scale)

    @cache
    def information() -> Array:
        every = [sums(study)[0] for study in analysis.all_studies] + [s.H for s in summaries]
        return np.tensordot(lambdas, every, 1)

    return [
        StudyRows(analysis, study, tau, row_scale, lambdas[study], sums, information)
        for study in analysis.all_studies
    ]
