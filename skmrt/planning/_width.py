"""The expected length of the interval for the mean effect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.borrowing.dispersion import least_log_variance
from skmrt.borrowing.sources import Summary
from skmrt.borrowing.summaries import Stated
from skmrt.borrowing.tables import scaled_to_even_rows
from skmrt.borrowing.tradeoff import Tradeoff
from skmrt.exceptions import PlanWarning
from skmrt.external.effect import ExternalEffect
from skmrt.external.file import NOISE_FACTOR
from skmrt.inference.bias import margin, worst_bias
from skmrt.inference.intervals import t_quantile
from skmrt.inference.scales import DIFFERENCE, LOG_RELATIVE_RISK
from skmrt.inputs.options import check_alpha, check_number, read_bound
from skmrt.planning._power import covariance, warn_if_arms_must_vary_alike
from skmrt.planning._schedule import Schedule


class Earlier(NamedTuple):
    """The four arguments that describe an earlier trial, as the user gave them."""

    external: Any = None
    max_discrepancy: Any = None
    outcome_sd: Any = None
    means: Any = None

    def check(self, schedule: Schedule) -> None:
        """Refuse what does not go together, or with the plan."""
        external, max_discrepancy, outcome_sd, means = self
        if outcome_sd is not None and schedule.risk is not None:
            raise ValueError(
                "outcome_sd is set, but `risk` already gives the outcome's variance. Leave it out."
            )
        if outcome_sd is not None and check_number("outcome_sd", outcome_sd) <= 0:
            raise ValueError(f"outcome_sd={outcome_sd!r} is not valid. Use a number above 0.")
        if external is None:
            if max_discrepancy is not None or means is not None:
                raise ValueError(
                    "max_discrepancy and means are about `external`, which is not given. Pass it."
                )
            return
        if not isinstance(external, ExternalEffect):
            raise TypeError(f"external is a {type(external).__name__}. Pass one ExternalEffect.")
        if len(schedule.coef) > 1:
            raise ValueError(
                "A plan with `external` is for two arms: with more, one weight serves every arm, "
                "and no formula gives it. Simulate it with make_data and skmrt.simulation.evaluate."
            )
        if external.scale != (DIFFERENCE if schedule.risk is None else LOG_RELATIVE_RISK).name:
            raise ValueError(
                f"external is on the scale {external.scale!r}, and the plan is not. A plan is "
                "for a log relative risk where it has `risk`, and otherwise for a difference."
            )


def _expected_columns(effect: ExternalEffect, means: Any) -> tuple[Array, int]:
    """Return the means of the summary's columns in the new trial, and the intercept's place."""
    names, intercepts = list(effect.coef.index), np.flatnonzero(effect._is_intercept)
    if len(intercepts) != 1 or len(effect._fields["arms"] or "ab") != 2:
        raise ValueError(
            "external must have two arms and an Intercept, as a Plan does. Use a summary that has."
        )
    if means is not None and not isinstance(means, Mapping | pd.Series):
        raise TypeError(f"means={means!r} is not a mapping. Key it by the columns of external.")
    given = {names[intercepts[0]]: 1, **({} if means is None else dict(means.items()))}
    if set(given) != set(names) or given[names[intercepts[0]]] != 1:
        wanted = np.delete(names, intercepts).tolist()
        raise ValueError(
            f"means must give the expected mean, in the new trial, of each moderator column of "
            f"external, and nothing else. Those columns are {listing(wanted, 30) or 'none'}."
        )
    return np.array([check_number(f"means[{n!r}]", given[n]) for n in names]), intercepts[0]


def _read_summary(effect: ExternalEffect, means: Any, mean_u: float) -> Summary:
    """Put a summary on centred, uncorrelated columns, whose first coefficient is the mean effect.

    `mean_u` scales a table, as the internal study does in a fit.
    """
    if effect.cov is None:
        raise ValueError(
            "external has correlation='internal', but a plan has no internal data yet. Give "
            "from_table a matrix as correlation."
        )
    centre, first = _expected_columns(effect, means)
    V = effect.cov.to_numpy()
    stated = Stated.of(effect, V, lambda: scaled_to_even_rows(effect, V, mean_u))
    others = np.arange(len(V)) != first
    moments = stated.H / stated.H[first, first]
    covariance = (moments - np.outer(moments[first], moments[first]))[np.ix_(others, others)]
    unit = np.eye(len(V))
    centred = (unit - np.outer(centre, unit[first]))[others]
    T = np.vstack([unit[first], np.linalg.solve(np.linalg.cholesky(covariance), centred)]).T
    return stated.source(T, stated.H)


@dataclass(frozen=True, eq=False)
class Borrowed:
    """A planned trial and the summary that it will borrow from, in the outcome's units."""

    source: Summary
    bound: float | None
    information: float  # a new participant's Σu
    dispersion: float  # the new trial's φ
    spread: float  # the variance of the effect between its participants

    @classmethod
    def of(cls, schedule: Schedule, earlier: Earlier) -> "Borrowed":
        """Read arguments that have been checked."""
        external, max_discrepancy, outcome_sd, means = earlier
        p = schedule.centring[0]
        u = p * (1 - p) * (1 if schedule.risk is None else schedule.risk)
        information = float(np.sum(schedule.availability * u))
        source = _read_summary(external, means, information / schedule.availability.sum())
        unit = (outcome_sd or 1) ** 2
        if outcome_sd is None and schedule.risk is None:
            unit = implied_variance(external)
        variance = covariance(schedule, np.ones((len(schedule.availability), 1))).item()
        spread = unit * schedule.effect_sd**2
        bound = None if max_discrepancy is None else read_bound("max_discrepancy", max_discrepancy)
        return cls(source, bound, information, information * (unit * variance - spread), spread)

    @property
    def estimate(self) -> float:
        """The summary's mean effect, at the new trial's means."""
        return float(np.linalg.solve(self.source.H, self.source.pull)[0])

    def fit(self, n: int, alpha: float, noise: Array) -> tuple[float, float, Array]:
        """Choose λ as a fit of n participants would.

        Return the new trial's share of the estimate, the variance that it gives the estimate, and
        the half-widths where that variance is estimated as `noise` times itself.
        """
        unit = np.eye(len(self.source.H))  # the moderators are taken to vary as they did before
        total = n * self.information
        variances = total * (self.dispersion + self.information * self.spread * unit[0])
        sources = [Summary("planned", n, total * unit, [], np.diag(variances**0.5)), self.source]
        tradeoff = Tradeoff(sources, np.array([0, self.bound or 0]), unit[:1])
        in_full = self.bound is None
        lambdas = np.ones(2) if in_full else tradeoff.best_lambdas(tradeoff.dispersions())
        K = tradeoff.K(lambdas)
        own, earlier = lambdas**2 * [np.sum((source.noise @ K.T) ** 2) for source in sources]
        bias = worst_bias(tradeoff.bias(lambdas, K), np.eye(1)).repeat(len(noise))
        variance = own * noise + earlier
        scatter = (own * noise) ** 2 / (n - 1) + earlier**2 / (self.source.n_participants - 1)
        return K[0, 0] * total, own, margin(np.sqrt(variance), bias, variance**2 / scatter, alpha)


def _excess_beyond_chance(ratio: float, log_variance: float) -> float:
    """Shrink a ratio of two variances towards 1, by the sampling variance of its log."""
    return float(np.exp(max(np.log(ratio) - log_variance / np.log(ratio), 0))) if ratio > 1 else 1.0


def implied_variance(effect: ExternalEffect) -> float:
    """Return the outcome's variance in a summary's own trial, and warn that it is used."""
    fields, first = effect._fields, effect._is_intercept.argmax()
    V = np.array(fields["cov"])
    H = np.linalg.inv(V) if effect._sums is None else effect._sums[0]
    # V is about φH⁻¹. Effects that vary between people add to the mean effect's φ alone, so what
    # it exceeds the slopes' by, beyond chance, is not the outcome's noise.
    n, n_slopes, total = effect.n_participants, len(H) - 1, np.trace(V @ H)
    of_mean, excess = H[first] @ V @ H[first] / H[first, first], 1.0
    if n_slopes:
        log_variance = least_log_variance(n, 1) + least_log_variance(n, n_slopes)
        excess = _excess_beyond_chance(of_mean * n_slopes / (total - of_mean), log_variance)
    # With p_h unknown, take the one that tells most, so that the variance is not too small.
    factor = fields.get(NOISE_FACTOR) or H[first, first] / (effect.n_rows * 0.5 * 0.5)
    variance = float(total / (n_slopes + excess) / factor)
    unknown_p_h = (
        " The summary does not record how its trial randomized, so that is taken as half and "
        "half; otherwise the true value is smaller."
    )
    warn(
        f"outcome_sd is not given, so it is taken as {np.sqrt(variance):.4g}, which the summary "
        f"{effect.name!r} implies. That is a rough figure, and too large where effects vary "
        "between people. Widths and bounds are then in the outcome's units, and not in "
        f"standard deviations as without `external`.{'' if NOISE_FACTOR in fields else unknown_p_h}"
        " Pass the same outcome_sd with and without `external` to compare them.",
        PlanWarning,
    )
    return variance


def fewest_for_width(schedule: Schedule) -> int:
    """Return the size that leaves the mean effect one degree of freedom."""
    return len(schedule.coef) + schedule.n_controls + 1


def width_by_size(
    schedule: Schedule, between: Any, alpha: float, earlier: Earlier
) -> Callable[[int], float]:
    """Return the expected length as a function of the number of participants."""
    alpha, contrast = check_alpha(alpha), schedule.contrast(between)
    if len(contrast) > 1:
        assert schedule.arms is not None
        raise ValueError(
            "With several arms, a width is for one pair. Name it, as in "
            f"between={schedule.arms[1::-1]}."
        )
    earlier.check(schedule)
    if earlier.external is not None:
        borrowed = Borrowed.of(schedule, earlier)
        return lambda n: 2 * borrowed.fit(n, alpha, np.ones(1))[2].item()
    constant = np.ones((len(schedule.availability), 1))
    variance, if_independent = (
        (contrast @ covariance(schedule, constant, independent) @ contrast.T).item()
        for independent in (False, True)
    )
    warn_if_arms_must_vary_alike(if_independent / variance, between)
    unit = (earlier.outcome_sd or 1) ** 2
    used = fewest_for_width(schedule) - 1
    return lambda n: 2 * t_quantile(n - used, alpha) * float(np.sqrt(unit * variance / n))
