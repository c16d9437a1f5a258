"""Each participant's P_i = Σ w u ⊗ ff', and the check that a few do not supply most rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.design import interact
from skmrt.equations.regression import RowFunction
from skmrt.equations.stack import Unknown
from skmrt.exceptions import FewParticipantsWarning
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Regression
from skmrt.fitting.information import RowInformation, row_information
from skmrt.inference.people import Carriers, Moments, People
from skmrt.inputs.trial import Trial

_ENOUGH_PARTICIPANTS = 30


@dataclass(frozen=True, eq=False)
class _Batches:
    """The P_i of one study, a batch at a time. A missing outcome counts for nothing."""

    analysis: Analysis
    study: int
    size: int
    columns: Callable[[Rows], Array]
    u: RowInformation

    def __iter__(self) -> Iterator[Moments]:
        analysis, weight = self.analysis, self.analysis.trial.weight
        for rows in analysis.clusters.batches([self.study], width=self.size):
            f, parts = self.columns(rows), np.empty((len(rows.lengths), self.size, self.size))
            w = analysis.observed(rows) * (1.0 if weight is None else rows.of(weight))
            for k, u_k in enumerate(self.u(rows)):
                arm = slice(k * len(f), (k + 1) * len(f))
                rows.products(interact(u_k * w, f), f, parts[:, :, arm])
            yield Moments.of(parts)


def effect_moments(
    analysis: Analysis, f: Array, u: RowInformation, n_effects: int, study: int
) -> Iterable[Moments]:
    """Return one study's P_i for some effects on the columns f."""
    batches = _Batches(analysis, study, n_effects * len(f), lambda rows: rows.of(f), u)
    return tuple(batches) if analysis.clusters.can_hold(batches.size) else batches


def level_moments(
    analysis: Analysis, level: Level, study: int, scale: RowFunction | None
) -> Iterable[Moments]:
    """Return one study's P_i for the arms' effects at a level, where u is σ² times `scale`."""
    n_arms, u = len(analysis.trial.arms.labels) - 1, row_information(level, scale)
    return effect_moments(analysis, level.f.design.columns, u, n_arms, study)


def total_of(moments: Iterable[Moments]) -> Array:
    """Return Σ P_i."""
    return np.sum([batch.total for batch in moments], axis=0)


def people_of(
    moments: Sequence[Iterable[Moments]], lambdas: Array | float = 1.0, ratios: Array | float = 1.0
) -> People:
    """Say who carries the solution of Σ λ_j (source j's equations), with the dispersions ρ_j."""
    lambdas = lambdas * np.ones(len(moments))
    totals = list(map(total_of, moments))
    inverse = np.linalg.pinv(np.tensordot(lambdas, totals, 1), 1e-12, hermitian=True)
    factors = zip(lambdas * np.sqrt(ratios), moments, strict=True)
    return People([Carriers(factor * inverse, batches) for factor, batches in factors])


def people_in(analysis: Analysis, studies: Sequence[int], scale: RowFunction | None) -> People:
    """Say who carries the effect given R, were it fitted to these studies' rows."""
    moments = [level_moments(analysis, analysis.r_level, study, scale) for study in studies]
    n_arms = len(analysis.trial.arms.labels) - 1
    return people_of(moments).through(np.kron(np.eye(n_arms), analysis.f_r.design.to_raw))


def distal_people(analysis: Analysis, n_effects: int) -> People:
    """Say who carries some distal effects, whose equations give every row the same weight."""
    design, unit = analysis.f_r.design, np.eye(n_effects)
    moments = effect_moments(analysis, design.columns, lambda rows: unit[:, :, None], n_effects, 0)
    return people_of([moments]).through(np.kron(unit, design.to_raw))


def control_people(analysis: Analysis, fit: Regression, lambdas: Array) -> People:
    """Say who carries the coefficients of a fit's linear controls, on their designs' basis."""
    alpha, block, sources = fit.controls, fit.block, []
    assert alpha is not None
    size = sum(unknown.design.rank for unknown in alpha.unknowns)  # they lead the block

    def u(rows: Rows) -> Array:
        return np.reshape(1.0 if fit.baseline is None else fit.baseline(rows), (1, 1, -1))

    for study in block.studies:
        active = [unknown for unknown in alpha.unknowns if unknown.study in (None, study)]

        def columns(rows: Rows, active: Sequence[Unknown] = active) -> Array:
            return np.concatenate([rows.of(unknown.design.columns) for unknown in active])

        gain = np.hstack([block.inverse.matrix[:size, block.parts[own]] for own in active])
        batches = _Batches(analysis, study, gain.shape[1], columns, u)
        sources.append(Carriers(lambdas[study] * gain, batches))
    return People(sources)


def warn_of_heavy_users(trial: Trial, studies: Iterable[int]) -> None:
    """Warn where a few participants supply most of a study's rows: its mean is a skewed ratio."""
    rows = trial.lengths if trial.weight is None else trial.sum_by_participant(trial.weight)
    for study in studies:
        own = rows[trial.participant_study == study].astype(float)
        effective = own.sum() ** 2 / (own @ own)
        if effective < min(_ENOUGH_PARTICIPANTS, len(own) / 2):
            where = f"of study {trial.studies[study]!r}" if len(trial.studies) > 1 else "in use"
            share = own.max() / own.sum()
            weighted = "" if trial.weight is None else " weighted"
            warn(
                f"A few participants supply most of the{weighted} rows {where}: one has "
                f"{share:.0%} of them, and the {len(own):,} count as {effective:.1f}. The effect "
                "is a mean over rows, so if those few respond differently its interval is too "
                "short, and df_method='effective' does not cure that. For the mean over "
                "participants, pass a sample_weight of 1 over each one's number of rows in use, "
                "provided that treatment does not affect that number.",
                FewParticipantsWarning,
            )
