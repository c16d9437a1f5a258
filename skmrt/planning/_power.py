"""The variance of a planned trial's estimate, and the power that follows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.exceptions import PlanWarning
from skmrt.inference.testing import noncentral_f_tail
from skmrt.planning._schedule import Schedule

_TOLERATED_COST = 1.1  # in participants, for the test of all arms


def _terms_by_day(schedule: Schedule) -> tuple[Array, Array]:
    """Return each day's terms of M and S, the bread and the meat, as (arms, arms, days)."""
    p, centring, available = schedule.p, schedule.centring, schedule.availability
    unit = np.eye(len(p))[:, :, None, None]
    variance = unit * centring - centring[:, None] * centring  # σ² = diag(p) − pp'
    noise, weight, scale = np.ones((len(p) + 1, 1, 1)), available, np.ones(1)
    if (risk := schedule.risk) is not None:
        noise = (
            np.exp(-np.concatenate([np.zeros_like(schedule.effect[:1]), schedule.effect])) - risk
        )
        scale = np.exp(np.sum(centring * schedule.effect, axis=0))
        weight = available * risk * scale
    # An arm is drawn with the probability p, and its rows have the weight centring / p.
    reference = (1 - centring.sum(axis=0)) ** 2 / (1 - p.sum(axis=0))
    meat = reference * noise[0] * centring[:, None] * centring
    for k, centred in enumerate(unit - centring):
        meat = meat + centring[k] ** 2 / p[k] * noise[k + 1] * centred[:, None] * centred
    return (weight * variance).sum(axis=-1), (weight * scale * meat).sum(axis=-1)


def covariance(schedule: Schedule, f: Array, independent: bool = False) -> Array:
    """Return n times the covariance of the effects on the columns f, arm by arm.

    f is (days, columns), with the constant first. A person's effects are shifted alike in every
    arm, unless they are `independent`.
    """
    size = len(schedule.p) * f.shape[1]
    M, S = (
        np.einsum("abd,di,dj->aibj", terms, f, f).reshape(size, size)
        for terms in _terms_by_day(schedule)
    )
    # A person's own effect shifts the intercepts, however long they are followed.
    intercepts = 1.0 * (np.arange(size) % f.shape[1] == 0)
    shifts = np.diag(intercepts) if independent else np.outer(intercepts, intercepts)
    return np.linalg.solve(M, np.linalg.solve(M, S).T) + schedule.effect_sd**2 * shifts


def warn_if_arms_must_vary_alike(cost: float, between: Any) -> None:
    """`cost` is the ratio of participants needed, were a person's effects independent by arm."""
    if cost > (1 + 1e-9 if between is not None else _TOLERATED_COST):
        warn(
            "effect_sd shifts a participant's effects alike in every arm, so it cancels between "
            "two arms other than the reference. If their effects in the arms are independent, "
            f"this comparison needs about {cost:.2f} times the participants. Allow for that, or "
            "simulate the spread that you expect with skmrt.simulation.evaluate.",
            PlanWarning,
        )


def power_by_size(schedule: Schedule, between: Any, alpha: float) -> Callable[[Any], Any]:
    """Return the power of the F test as a function of the number of participants."""
    n_days, n_columns = schedule.effect.shape[1], schedule.coef.shape[1]
    f = np.vander(np.linspace(-1, 1, n_days), n_columns, increasing=True)
    beta = np.linalg.lstsq(f, schedule.effect[:, :, 0].T, rcond=None)[0].T.ravel()
    C = np.kron(schedule.contrast(between), np.eye(n_columns))
    noncentrality, if_independent = (
        C @ beta @ np.linalg.solve(C @ covariance(schedule, f, independent) @ C.T, C @ beta)
        for independent in (False, True)
    )
    if if_independent > 0:
        warn_if_arms_must_vary_alike(noncentrality / if_independent, between)

    def power(n: Any) -> Any:
        df = n - schedule.n_coefficients
        critical = special.fdtri(len(C), df, 1 - alpha)
        return noncentral_f_tail(critical, len(C), df, n * noncentrality)

    return power
