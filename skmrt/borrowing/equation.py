"""The S-level equation over every source.

The three ways to borrow are all parts of it: each study's rows have the weight λ_j, each row the
weight 1/(σ² v), and each summary adds λ_j H_j (β_j − β_s).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from skmrt._lazy import lazy
from skmrt._messages import silenced
from skmrt._typing import Array
from skmrt.borrowing.bounds import read_bounds
from skmrt.borrowing.summaries import Matched, match_summary
from skmrt.borrowing.tradeoff import Contribution, Tradeoff, root_of
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import Value, total
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Effect, Regression, Weighting, minus
from skmrt.fitting.information import moments
from skmrt.inference.bias import Bias
from skmrt.nuisance.variance import Variance, VarianceModel

Regress = Callable[[Analysis, Level, Sequence[int], Weighting], Regression]
Project = Callable[[Analysis, Regression], Effect]


@dataclass(frozen=True, eq=False)
class Pooled:
    """The S-level fit under some weights."""

    pooling: "Pooling"
    tau: Regression
    weights: Array  # λ of each study, the internal one first, and then of each summary
    precision: Array | None  # 1/(σ² v) of each row
    unknown: Array  # as columns, the directions of β_s that no source in use has
    start: "Pooled | None"

    @property
    def first(self) -> "Pooled":
        """The fit that this one was reached from, with every weight at 1."""
        return self.start or self

    @property
    def for_unweighted_rows(self) -> Regression:
        """τ, with Ỹ from the unweighted fit: a weighted m is poor on the noisy rows."""
        plain, tau = self.first.tau, self.tau

        def residual(rows: Rows) -> list[Value]:
            return minus(plain.residual(rows), minus(tau(rows), plain(rows)))

        return tau if plain is tau else replace(tau, residual=residual)

    @property
    def phi(self) -> Array:
        """The participants' influence on β_s, on the design's basis."""
        cov_type = self.pooling.analysis.spec.cov_type
        return np.hstack([getattr(beta.influence(), cov_type) for beta in self.tau.unknowns])

    @lazy
    def noise(self) -> Array:
        """A root of the covariance of the summaries' terms."""
        parts = self.pooling.summary_terms(self.precision)
        weights = self.weights[len(self.weights) - len(parts) :]
        rows = [weight * part.noise for weight, part in zip(weights, parts, strict=True)]
        return np.vstack([np.empty((0, len(self.unknown))), *rows])

    @lazy
    def projection(self) -> Effect:
        """β_r."""
        return self.pooling.project(self.pooling.analysis, self.tau)

    @lazy
    def tradeoff(self) -> Tradeoff:
        """How β_r's variance and bias depend on λ."""
        effect, pooling = self.projection, self.pooling
        to_raw = linalg.block_diag(*(beta.design.to_raw for beta in effect.unknowns))
        studies = [
            *pooling.row_terms(self.tau, self.precision),
            *pooling.summary_terms(self.precision),
        ]
        return Tradeoff(studies, pooling.bounds, to_raw @ effect.block.gradient(self.tau.unknowns))

    @property
    def dispersion(self) -> float:
        """φ = tr(H cov(β_s)) / dim(β_s)."""
        H = self.tradeoff.information(self.weights)
        phi = np.vstack([self.phi, self.noise @ np.linalg.pinv(H, hermitian=True)])
        return float(np.sum(phi @ H * phi) / len(H))

    @property
    def estimate(self) -> Estimate:
        """β_r, with the summaries' noise as rows after the participants'."""
        if not len(self.noise):
            return self.projection.estimate
        return self.projection.estimate.with_rows(self.noise @ self.tradeoff.K(self.weights).T)

    @property
    def bias(self) -> Bias | None:
        """The worst bias of β_r, if there is a bound."""
        if self.pooling.analysis.spec.max_discrepancy is None:
            return None
        return self.tradeoff.bias(self.weights, self.tradeoff.K(self.weights))


class Pooling:
    """Fits the effect given S on one scale, which `regress` and `project` set."""

    def __init__(self, analysis: Analysis, regress: Regress, project: Project) -> None:
        self.analysis, self.regress, self.project = analysis, regress, project
        spec = analysis.spec
        self.sources = [*analysis.trial.studies[1:], *(e.name for e in spec.external_effects)]
        self.bounds = np.zeros(1 + len(self.sources))
        if spec.max_discrepancy is not None:
            self.bounds[1:] = read_bounds(spec.max_discrepancy, self.sources)
        self.variances: list[Variance] = []  # of each round
        self._row_terms: tuple[Any, list[Contribution]] | None = None
        self.summaries: list[Matched] = []
        self.summaries = [
            match_summary(analysis, e, self._internal_phi) for e in spec.external_effects
        ]

    def _internal_phi(self) -> Array:
        self.analysis.m  # noqa: B018  # its warnings belong to the analysis
        with silenced():
            return self.alone(0).phi

    def alone(self, study: int) -> Pooled:
        """Fit one study's rows, unweighted."""
        return self.fit(np.eye(len(self.analysis.all_studies) + len(self.summaries))[study])

    def row_terms(self, tau: Regression, precision: Array | None) -> list[Contribution]:
        """Return H_j and M_j of the studies with rows. For a difference they do not depend on τ."""
        key = tau.baseline or precision
        if self._row_terms is None or self._row_terms[0] is not key:
            analysis = self.analysis
            scale = tau.baseline if precision is None else lambda rows: rows.of(precision)
            found = [moments(analysis, analysis.s_level, [s], scale) for s in analysis.all_studies]
            self._row_terms = key, [Contribution(H, list(map(root_of, M))) for H, M in found]
        return self._row_terms[1]

    def summary_terms(self, precision: Array | None) -> list[Any]:
        """Return the summaries' contributions."""
        return [summary.contribution(precision is not None) for summary in self.summaries]

    def _unknown(self, studies: Sequence[int], penalty: Array | None) -> Array:
        """Find the directions of β_s that are left to studies with no weight."""
        trial, z = self.analysis.trial, self.analysis.f_s.design.columns
        n_arms = len(trial.arms.labels) - 1
        if len(studies) == len(trial.studies):
            return np.empty((n_arms * len(z), 0))
        gram = np.kron(
            np.eye(n_arms), sum(z[:, trial.spans[s]] @ z[:, trial.spans[s]].T for s in studies)
        )
        values, vectors = np.linalg.eigh(gram)
        null = vectors[:, values < 1e-11 * values[-1]]
        if penalty is None or not penalty.any() or not null.size:
            return null
        values, vectors = np.linalg.eigh(null.T @ penalty @ null)
        return null @ vectors[:, values < 1e-11 * np.abs(penalty).max()]

    def fit(
        self, weights: Array, precision: Array | None = None, start: Pooled | None = None
    ) -> Pooled:
        """Solve the equation with these weights on the sources and on the rows."""
        analysis, n_studies = self.analysis, len(self.analysis.all_studies)
        studies = [s for s in analysis.all_studies if weights[s]]
        terms = list(zip(weights[n_studies:], self.summary_terms(precision), strict=True))
        penalty: Any = sum(weight * term.H for weight, term in terms) if terms else None
        pull = sum(weight * term.pull for weight, term in terms)
        unknown = self._unknown(studies, penalty)
        if unknown.size:  # held at 0, which changes no fitted effect on the rows in use
            size = len(analysis.trial.y) * (1 if precision is None else precision.mean())
            penalty = size * unknown @ unknown.T + (0 if penalty is None else penalty)

        def weight(rows: Rows) -> Value:
            return weights[rows.study] * (1.0 if precision is None else rows.of(precision))

        is_even = precision is None and (weights[studies] == 1).all()
        weighting = Weighting(None if is_even else weight, penalty, pull)
        tau = self.regress(analysis, analysis.s_level, studies, weighting)
        return Pooled(self, tau, weights, precision, unknown, start)

    def _weighted_by_variance(self, fit: Pooled) -> Pooled:
        analysis = self.analysis
        model = VarianceModel(
            analysis.trial, analysis.clusters, analysis.spec.variance_model, analysis.f_s.encoder,
            analysis.fitter,
        )  # fmt: skip

        def on_rows(function: Callable[[Rows], Value]) -> Array:
            return analysis.clusters.collect(function, analysis.all_studies)

        spread = np.sqrt(on_rows(lambda rows: total([1 / p for p in analysis.p_h(rows)])))
        inverse_variance = on_rows(lambda rows: total([1 / p for p in analysis.s_level.p(rows)]))
        # A cross-fitted m does not change with the weights, so one round is enough.
        for _ in range(2 if analysis.m is None else 1):
            size = np.abs(on_rows(fit.tau.error)) * spread
            self.variances.append(model.fit(size, next(iter(self.variances), None)))
            fit = self.fit(fit.weights, inverse_variance / self.variances[-1].v, fit.first)
        return fit

    def solve(self) -> Pooled:
        """Fit with the variance model's weights, and the λ of the shortest intervals."""
        spec, fit = self.analysis.spec, self.fit(np.ones(len(self.bounds)))
        if spec.variance_model is not None:
            fit = self._weighted_by_variance(fit)
        if self.bounds.any():
            weights = fit.tradeoff.best_weights(fit.dispersion)
            fit = fit if (weights == 1).all() else self.fit(weights, fit.precision, fit.first)
        return fit
