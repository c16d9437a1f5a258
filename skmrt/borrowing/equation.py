"""The S-level equation over every source.

The three ways to borrow are all parts of it: each study's rows have the weight λ_j, each row the
weight 1/(σ² v), and each summary adds λ_j H_j (β_j − β_s).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from skmrt._lazy import lazy
from skmrt._messages import silenced
from skmrt._typing import Array
from skmrt.borrowing.sources import Source, Summary, study_rows
from skmrt.borrowing.summaries import Matched, match_summary
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value
from skmrt.equations.kept import KeptSums
from skmrt.equations.regression import RowFunction
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Effect, Regression, Weighting, minus
from skmrt.fitting.carriers import people_of, total_of
from skmrt.fitting.scales import equations_of
from skmrt.inference.people import People
from skmrt.nuisance.columns import Recipe

_NULL = 1e-11  # relative size of an eigenvalue that is rounding, in sums over millions of rows


@dataclass(frozen=True, eq=False)
class RowPrecision:
    """What a variance model gives."""

    precision: Array  # 1/(σ² v) of each row
    size: Recipe | None = None  # for the score
    model: Any = None  # for the user


@dataclass(frozen=True, eq=False)
class SharedFit:
    """A solution of the equation."""

    equation: "SharedEquation"
    tau: Regression
    lambdas: Array  # λ of each source
    rows: RowPrecision | None
    summaries: list[Summary]
    unknown: Array  # as columns, the directions of β_s that no source in use has
    unweighted: Regression  # the fit that this one was reached from, with every weight at 1
    ratios: Array | float = 1.0  # each source's ρ, which is measured only under a bound
    in_full: Array | None = None  # each source's H before a bound chose λ

    @property
    def row_scale(self) -> RowFunction | None:
        """What multiplies σ² in a row's information: its precision, or its baseline."""
        by_row = self.rows
        return self.tau.baseline if by_row is None else lambda rows: rows.of(by_row.precision)

    @lazy
    def sources(self) -> list[Source]:
        """The studies, the internal one first, and then the summaries."""
        analysis = self.equation.analysis
        studies = study_rows(analysis, self.tau, self.row_scale, self.lambdas, self.summaries)
        return [*studies, *self.summaries]

    @lazy
    def people(self) -> People:
        """Who carries β_s, on the design's basis."""
        in_use = np.flatnonzero(self.lambdas).tolist()
        ratios = np.broadcast_to(self.ratios, len(self.lambdas))
        carriers = [self.sources[j].carriers for j in in_use]
        return people_of(carriers, self.lambdas[in_use], ratios[in_use])

    @lazy
    def totals(self) -> Array:
        """Each source's Σ w u f_s f_s', and zeros for one with no weight."""
        found = np.zeros((len(self.lambdas), len(self.tau.theta), len(self.tau.theta)))
        for j in np.flatnonzero(self.lambdas).tolist():
            found[j] = total_of(self.sources[j].carriers)
        return found

    @property
    def summary_noise(self) -> Array:
        """A root of the covariance of the summaries' weighted terms."""
        lambdas = self.lambdas[len(self.equation.analysis.all_studies) :]
        roots = [w * summary.noise for w, summary in zip(lambdas, self.summaries, strict=True)]
        return np.vstack([np.empty((0, len(self.unknown))), *roots])


class SharedEquation:
    """The equation for the effect given S, on the analysis's scale."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.summaries: list[Matched] = []
        self._kept = KeptSums(np.ones(len(analysis.bounds)))
        internal = cache(lambda: self.alone(0).tau)  # a table is read with its help
        self.summaries = [
            match_summary(analysis, e, internal) for e in analysis.spec.external_effects
        ]

    def project(self, tau: Regression) -> Effect:
        """Project an effect given S onto the moderators, in the internal study."""
        return equations_of(self.analysis).project(self.analysis, tau)

    def in_full(self) -> SharedFit:
        """Give every source the weight 1, but for those whose bound is infinite."""
        bounds = self.analysis.bounds
        return self.with_lambdas(self.solve(np.ones(len(bounds))), 1.0 * np.isfinite(bounds))

    def with_lambdas(self, fit: SharedFit, lambdas: Array) -> SharedFit:
        """Solve again with other λ."""
        if np.array_equal(lambdas, fit.lambdas):
            return fit
        return replace(self.solve(lambdas, fit.rows), unweighted=fit.unweighted)

    def alone(self, study: int, rows: RowPrecision | None = None) -> SharedFit:
        """Fit one study's rows, as a side calculation that raises no warning of its own."""
        self.analysis.fit_nuisances()
        with silenced():
            return self.solve(1.0 * (np.arange(len(self.analysis.bounds)) == study), rows)

    def solve(self, lambdas: Array, rows: RowPrecision | None = None) -> SharedFit:
        """Solve with these λ on the sources, and this precision of the rows."""
        analysis = self.analysis
        studies = [study for study in analysis.all_studies if lambdas[study]]
        by_precision = rows is not None and not analysis.spec.is_bounded
        terms = [summary.source(by_precision) for summary in self.summaries]
        weighted = list(zip(lambdas[len(analysis.all_studies) :], terms, strict=False))
        penalty: Any = sum(w * term.H for w, term in weighted) if terms else None
        pull = sum(w * term.pull for w, term in weighted)
        unknown = _unknown_directions(analysis, studies, penalty)
        if unknown.size:  # held at 0, which changes no fitted effect on the rows in use
            size = len(analysis.trial.y) * (1 if rows is None else rows.precision.mean())
            penalty = size * unknown @ unknown.T + (0 if penalty is None else penalty)

        def weight(batch: Rows) -> Value:
            return lambdas[batch.study] * (1.0 if rows is None else batch.of(rows.precision))

        is_even = rows is None and (lambdas[studies] == 1).all()
        kept = self._kept.with_factors(lambdas) if rows is None else None
        weighting = Weighting(None if is_even else weight, penalty, pull, kept)
        # Section 3.1: equation 2 with S in place of R, over every study's rows.
        tau = equations_of(analysis).regress(analysis, analysis.s_level, studies, weighting)
        return SharedFit(self, tau, lambdas, rows, terms, unknown, tau)


def _unknown_directions(analysis: Analysis, studies: Sequence[int], penalty: Array | None) -> Array:
    """Find the directions of β_s that are left to studies with no weight."""
    trial, z = analysis.trial, analysis.f_s.design.columns
    n_arms = len(trial.arms.labels) - 1
    if len(studies) == len(trial.studies):
        return np.empty((n_arms * len(z), 0))
    gram = sum(z[:, trial.spans[s]] @ z[:, trial.spans[s]].T for s in studies)
    values, vectors = np.linalg.eigh(np.kron(np.eye(n_arms), gram))
    null = vectors[:, values < _NULL * values[-1]]
    if penalty is None or not penalty.any() or not null.size:
        return null
    values, vectors = np.linalg.eigh(null.T @ penalty @ null)
    return null @ vectors[:, values < _NULL * np.abs(penalty).max()]


def for_unweighted_rows(fit: SharedFit) -> Regression:
    """Return τ, with Ỹ from the unweighted fit: a weighted m is poor on the noisy rows."""
    plain, tau = fit.unweighted, fit.tau

    def residual(rows: Rows) -> list[Value]:
        return minus(plain.residual(rows), minus(tau(rows), plain(rows)))

    return tau if plain is tau else replace(tau, residual=residual)
