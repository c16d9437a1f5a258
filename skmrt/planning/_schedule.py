"""A plan's arguments, checked and laid out over its decision points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmrt._messages import listing, suggestion, warn
from skmrt._typing import Array
from skmrt.exceptions import PlanWarning
from skmrt.inputs.options import check_count, check_number
from skmrt.inputs.treatment import MOST_ARMS
from skmrt.planning._trends import Trend, over_time, refuse_where

_MOST_POINTS = 10_000_000
_MOST_CONTROLS = 100_000
_SUM_TOLERANCE = 1e-6
_TOLERATED_COST = 1.05  # in participants
_PROBABILITY_FIX = "but must be strictly between 0 and 1. Write 60% as 0.6, and check any trend."


@dataclass(frozen=True, eq=False)
class Schedule:
    """Values over time are (days, per_day). Those by arm leave the reference out."""

    arms: tuple[Any, ...] | None  # the reference and then in sorted order; None if not named
    coef: Array  # of 1, day and day², as (arms, columns)
    effect: Array
    p: Array
    availability: Array
    risk: Array | None
    effect_sd: float
    n_controls: int

    @property
    def n_coefficients(self) -> int:
        """The effect and control coefficients together."""
        return self.coef.size + self.n_controls

    @property
    def centring(self) -> Array:
        """Each arm's mean probability, at which a fit centres it however p varies."""
        shares = self.availability / self.availability.sum()
        return np.sum(self.p * shares, axis=(1, 2), keepdims=True)

    @property
    def mean_effect(self) -> float:
        """What a fit of two arms with no moderator estimates: the effect over available rows."""
        if self.risk is None:
            return float(np.average(self.effect[0], weights=self.availability))
        weights = self.availability * self.risk
        return float(np.log(np.average(np.exp(self.effect[0]), weights=weights)))

    def with_constant(self, effect: float) -> "Schedule":
        """Return the same trial of two arms, with this effect throughout."""
        return replace(self, coef=np.array([[effect]]), effect=np.full(self.effect.shape, effect))

    def contrast(self, between: Any) -> Array:
        """Return the combinations of the arms' effects that are compared with zero."""
        unit = np.eye(len(self.coef))
        if between is None:
            return unit
        if self.arms is None:
            raise ValueError("between names arms, but the plan's have no names. Leave it out.")
        if not isinstance(between, list | tuple) or len(between) != 2 or between[0] == between[1]:
            raise ValueError(
                f"between={between!r} is not two arms. Write it like {self.arms[1::-1]}."
            )
        for arm in between:
            if arm not in self.arms:
                raise ValueError(
                    f"between names {arm!r}, which is not an arm.{suggestion(arm, self.arms)} Use "
                    f"two of {listing(self.arms)}."
                )
        with_reference = np.vstack([np.zeros(len(unit)), unit])
        first, second = (with_reference[self.arms.index(arm)] for arm in between)
        return (first - second)[None]


def _is_by_arm(value: Any) -> bool:
    return isinstance(value, Mapping)


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or not np.iterable(value)


def _name_arms(effect: Any, p: Any) -> tuple[Any, ...] | None:
    """Find the reference: the arm of `p` that `effect` leaves out, or gives as 0."""
    if not _is_by_arm(effect) and not _is_by_arm(p):
        return None
    if not (_is_by_arm(effect) and _is_by_arm(p)):
        raise ValueError(
            "With named arms, both p and effect map arms to values, as in p={'none': 0.4, 'walk': "
            "0.3, 'stand': 0.3}, effect={'walk': 0.15, 'stand': 0.05}."
        )
    if unknown := [arm for arm in effect if arm not in p]:
        raise ValueError(
            f"effect names {listing(unknown)}, which is not an arm of p."
            f"{suggestion(unknown[0], p)} The arms are {listing(p)}."
        )
    without = [arm for arm in p if arm not in effect]
    without = without or [arm for arm in p if _is_single(effect[arm]) and effect[arm] == 0]
    if len(without) != 1 or len(p) < 2:
        raise ValueError(
            f"effect must leave out exactly one of p's arms, the reference, but it names "
            f"{listing(effect) or 'none'} of {listing(p)}. Give every other arm its effect, if "
            "only 0."
        )
    others = [arm for arm in p if arm != without[0]]
    is_sortable = len({isinstance(arm, str) for arm in others}) == 1
    return (without[0], *(sorted(others) if is_sortable else others))


def _by_arm(argument: str, value: Any, arms: tuple[Any, ...] | None) -> dict[str, Any]:
    """Return each arm's value, under the words that an error calls it by."""
    return {argument: value} if arms is None else {f"{argument}[{a!r}]": value[a] for a in arms}


def _coefficients(effects: Mapping[str, Any], days: int) -> Array:
    """Put each arm's curve on the columns of the most flexible one."""
    rows = []
    for name, effect in effects.items():
        if not _is_single(effect):
            raise ValueError(
                f"{name} is a list, which gives no model to test. Use a number, linear or "
                "quadratic."
            )
        is_trend = isinstance(effect, Trend)
        rows.append(effect.coef(name, days) if is_trend else [check_number(name, effect)])
    return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])


def _warn_of_a_change_of_sign(name: str, effect: Any, values: Array) -> None:
    if not isinstance(effect, Trend) or effect.turning_day is None:
        return
    by_day, turn = values[:, 0], min(int(effect.turning_day), len(values))
    reversed_days = turn + np.flatnonzero(by_day[turn:] * by_day[turn - 1] < 0)
    if len(reversed_days):
        day = reversed_days[0]
        warn(
            f"{name} is {by_day[day]:.3g} on day {day + 1}, so it changes sign after it turns. The "
            "plan counts that as an effect to detect. If it is not meant, use a later turning_day.",
            PlanWarning,
        )


def _warn_of_an_unmodelled_risk(risk: Array, effect: Array, p: Array, available: Array) -> None:
    """The formula takes the controls to describe the risk, and an intercept follows no trend."""

    def variances(fitted: Array | float) -> Array:
        """Return each arm's variance, up to a factor, where the controls give this risk."""
        off = fitted**2 - 2 * fitted * risk
        by_point = (risk * np.exp(-effect) + off) / p + (risk + off) / (1 - p.sum(axis=0))
        return np.sum(available * by_point, axis=(1, 2))

    cost = np.max(variances(float(np.average(risk, weights=available))) / variances(risk))
    if cost > _TOLERATED_COST:
        warn(
            "risk varies over time, and the plan takes the controls to describe that, which one "
            f"coefficient cannot. With an intercept alone you would need about {cost:.2f} times "
            "the participants. Put the time among the controls, and count it in n_controls.",
            PlanWarning,
        )


def _read_effect_sd(value: Any, has_risk: bool) -> float:
    if check_number("effect_sd", value) < 0:
        raise ValueError(f"effect_sd={value!r} is not valid. Use a number of 0 or more.")
    if value and has_risk:
        raise ValueError(
            "effect_sd is for a difference, and the plan has `risk`. A normal spread of log "
            "relative risks would move their mean effect too, and take some risks above 1. "
            "Simulate the spread that you expect, with skmrt.simulation.evaluate."
        )
    return float(value)


def _refuse_oversized(plan: Any, n_points: int) -> None:
    """Refuse by the sizes alone, before anything is laid out."""
    n_arms = max(len(value) if _is_by_arm(value) else 2 for value in (plan.p, plan.effect))
    if n_arms > MOST_ARMS:
        raise ValueError(f"p or effect has {n_arms:,} arms. Keep to the limit of {MOST_ARMS}.")
    most = _MOST_POINTS // max(n_arms - 1, 1) ** 2  # each point has a covariance of the arms
    if n_points > most:
        raise ValueError(
            f"days × per_day is above {most:,} decision points, the limit for {n_arms} arms. "
            "Check both."
        )
    if plan.n_controls is not None and check_count("n_controls", plan.n_controls) > _MOST_CONTROLS:
        raise ValueError(f"n_controls is above the limit of {_MOST_CONTROLS:,}. Check it.")


def read_schedule(plan: Any) -> Schedule:
    """Check a plan's arguments."""
    days, per_day = check_count("days", plan.days), check_count("per_day", plan.per_day)
    _refuse_oversized(plan, days * per_day)
    arms = _name_arms(plan.effect, plan.p)

    def probability(name: str, value: Any) -> Array:
        values = over_time(name, value, days, per_day)
        refuse_where((values <= 0) | (values >= 1), values, name, _PROBABILITY_FIX)
        return values

    effects = _by_arm("effect", plan.effect, arms and arms[1:])
    coef = _coefficients(effects, days)
    effect = np.array([over_time(name, value, days, per_day) for name, value in effects.items()])
    p = np.array([probability(*item) for item in _by_arm("p", plan.p, arms).items()])
    if arms is not None:
        total, p = p.sum(axis=0), p[1:]
        fix = "but must be 1. Give every arm's probability, the reference's too, unrounded."
        refuse_where(np.abs(total - 1) > _SUM_TOLERANCE, total, "The sum of p over the arms", fix)

    available = over_time("availability", plan.availability, days, per_day)
    fix = _PROBABILITY_FIX.replace("strictly ", "")
    refuse_where((available < 0) | (available > 1), available, "availability", fix)
    if np.count_nonzero(available.any(axis=1)) < coef.shape[1]:
        raise ValueError(
            "availability is above 0 on too few days to estimate the effect. Raise it."
        )
    if not (effect * available).any():
        raise ValueError(
            "effect is zero throughout, so no trial can detect it. State the effect to detect."
        )
    risk = None if plan.risk is None else probability("risk", plan.risk)
    if risk is not None:
        treated = risk * np.exp(np.minimum(effect.max(axis=0), 100))
        fix = "above 1. Lower risk or effect, which is a log."
        refuse_where(treated > 1, treated, "The treated risk, risk × exp(effect),", fix)
    effect_sd = _read_effect_sd(plan.effect_sd, risk is not None)
    n_controls = coef.shape[1] if plan.n_controls is None else int(plan.n_controls)
    for (name, value), values in zip(effects.items(), effect, strict=True):
        _warn_of_a_change_of_sign(name, value, values)
    # An effect's trend puts the time among a fit's controls, whatever n_controls says.
    if risk is not None and n_controls == coef.shape[1] == 1:
        _warn_of_an_unmodelled_risk(risk, effect, p, available)
    return Schedule(arms, coef, effect, p, available, risk, effect_sd, n_controls)
