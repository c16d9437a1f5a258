"""The variance of a planned trial's estimate, and the power that follows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from skmrt._typing import Array
from skmrt.inference.testing import noncentral_f_tail
from skmrt.planning._design import Design


def _terms_by_day(design: Design) -> tuple[Array, Array]:
    """Return each day's terms of M and S, the bread and the meat, as (arms, arms, days)."""
    p, available = design.p, design.availability
    unit = np.eye(len(p))[:, :, None, None]
    variance = unit * p - p[:, None] * p  # σ² = diag(p) − pp'
    if design.risk is None:
        return ((available * variance).sum(axis=-1),) * 2
    risk, scale = design.risk, np.exp(np.sum(p * design.effect, axis=0))
    meat = (1 - p.sum(axis=0)) * (1 - risk) * p[:, None] * p  # from the reference arm
    for k, centred in enumerate(unit - p):
        meat += p[k] * (np.exp(-design.effect[k]) - risk) * centred[:, None] * centred
    weight = available * risk * scale
    return (weight * variance).sum(axis=-1), (weight * scale * meat).sum(axis=-1)


def covariance(design: Design, f: Array) -> Array:
    """Return n times the covariance of the effects on the columns f, arm by arm.

    f is (days, columns), with the constant first.
    """
    size = len(design.p) * f.shape[1]
    M, S = (
        np.einsum("abd,di,dj->aibj", terms, f, f).reshape(size, size)
        for terms in _terms_by_day(design)
    )
    # A person's own effect shifts the intercept of every arm alike, however long they are followed.
    intercepts = np.arange(size) % f.shape[1] == 0
    between_people = design.effect_sd**2 * np.outer(intercepts, intercepts)
    return np.linalg.solve(M, np.linalg.solve(M, S).T) + between_people


def power_by_size(design: Design, between: Any, alpha: float) -> Callable[[Any], Any]:
    """Return the power of the F test as a function of the number of participants."""
    n_days, n_columns = design.effect.shape[1], design.coef.shape[1]
    f = np.vander(np.linspace(-1, 1, n_days), n_columns, increasing=True)
    beta = np.linalg.lstsq(f, design.effect[:, :, 0].T, rcond=None)[0].T.ravel()
    C = np.kron(design.contrast(between), np.eye(n_columns))
    noncentrality = C @ beta @ np.linalg.solve(C @ covariance(design, f) @ C.T, C @ beta)

    def power(n: Any) -> Any:
        df = n - design.n_coefficients
        critical = special.fdtri(len(C), df, 1 - alpha)
        return noncentral_f_tail(critical, len(C), df, n * noncentrality)

    return power
