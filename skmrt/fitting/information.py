"""H and M: what a study's rows tell about an effect, and how far a discrepancy can move it."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.design import interact
from skmrt.equations.regression import RowFunction
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Regression, times_variance
from skmrt.results.information import Information

RowInformation = Callable[[Rows], Iterable[Array]]  # u, column by column, as (arms, rows)


def row_information(level: Level, scale: RowFunction | None) -> RowInformation:
    """Return u, which is σ² times `scale`."""

    def u(rows: Rows) -> Iterator[Array]:
        p, factor = level.p(rows), None if scale is None else scale(rows)
        for unit in np.eye(len(p) - 1).tolist():
            u_k = np.array(np.broadcast_arrays(*times_variance(p, unit))).reshape(len(unit), -1)
            yield u_k if factor is None else u_k * factor

    return u


def moments(
    analysis: Analysis, level: Level, studies: Sequence[int], scale: RowFunction | None
) -> tuple[Array, list[Array]]:
    """Return Σ u ⊗ ff' and, for each arm, n Σ u_k u_k' ⊗ ff', where u is σ² times `scale`."""
    trial, design = analysis.trial, level.f.design
    n_arms = len(trial.arms.labels) - 1
    H, *M = np.zeros((1 + n_arms, n_arms * design.rank, n_arms * design.rank))
    for rows in analysis.clusters.batches(studies):
        f = rows.of(design.columns)
        for k, u_k in enumerate(row_information(level, scale)(rows)):
            moved = interact(u_k, f)
            weighted = moved if trial.weight is None else moved * rows.of(trial.weight)
            H[:, k * design.rank : (k + 1) * design.rank] += weighted @ f.T
            M[k] += weighted @ moved.T
    size = sum(map(trial.size, studies))
    return H, [size * matrix for matrix in M]


def _support(analysis: Analysis) -> dict[str, int]:
    """Count the participants behind each column, and behind each category's reference level."""
    trial, encoder = analysis.trial, analysis.f_r.encoder
    starts, columns = np.cumsum(trial.lengths) - trial.lengths, analysis.f_r.recipe(trial)
    marks = dict(zip(encoder.names, columns != 0, strict=True))
    for term in dict.fromkeys(encoder.term_of[encoder.terms.has_intercept :]):
        own = columns[[t == term for t in encoder.term_of]]
        if ((own == 0) | (own == 1)).all() and (rest := ~own.any(axis=0)).any():
            marks[f"the reference level of {term}"] = rest
    return {name: int(np.logical_or.reduceat(mark, starts).sum()) for name, mark in marks.items()}


def _noise_factor(analysis: Analysis) -> float | None:
    """Return Σ w² u² / u_h over Σ w u, which is 1 where the centring probability is p_h.

    It lets a plan recover the outcome's variance, and plans borrow a difference of two arms.
    """
    trial, sums = analysis.trial, np.zeros(2)
    if len(trial.arms.labels) > 2 or not analysis.spec.scale.has_units:
        return None
    for rows in analysis.clusters.batches(analysis.all_studies):
        p, p_h = analysis.r_level.p(rows), analysis.p_h(rows)
        weight = np.ones(len(rows.of(trial.y))) if trial.weight is None else rows.of(trial.weight)
        u = weight * p[0] * p[1]
        sums += np.sum(u**2 / (p_h[0] * p_h[1])), np.sum(u)
    return float(sums[0] / sums[1])


def information_of(analysis: Analysis, fit: Regression) -> Information:
    """Keep what a summary needs of a fit on the moderators."""
    H, M = moments(analysis, analysis.r_level, analysis.all_studies, fit.baseline)
    loadings = np.kron(np.eye(len(M)), analysis.f_r.design.loadings)
    H, *M = (loadings.T @ matrix @ loadings for matrix in (H, *M))
    return Information(H, M, _support(analysis), _noise_factor(analysis))
