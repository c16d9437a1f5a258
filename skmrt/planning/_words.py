"""A plan as a paragraph for a protocol."""

import textwrap
from typing import Any

from skmrt._messages import counted
from skmrt._typing import Array
from skmrt.planning._schedule import Schedule
from skmrt.planning._trends import in_words


def paragraph(plan: Any, schedule: Schedule) -> str:
    """Say what the plan assumes."""

    def by_arm(given: Any, values: Array) -> str:
        if schedule.arms is None:
            return in_words(given, values[0])
        pairs = zip(schedule.arms[1:], values, strict=True)
        return "; and ".join(f"for {arm!r}, {in_words(given[arm], own)}" for arm, own in pairs)

    if schedule.risk is None:
        outcome = "The effect on the proximal outcome, in its standard deviations, is"
        method = "weighted and centred least squares (Liao et al. 2016)"
    else:
        risk = in_words(plan.risk, schedule.risk)
        outcome = f"Without treatment, the outcome's probability is {risk}. "
        outcome += "The log relative risk is"
        method = "the estimator of the marginal excursion effect (Cohn, Qian and Murphy 2023)"
    reference = "" if schedule.arms is None else f" The reference arm is {schedule.arms[0]!r}."
    spread = "does not vary between participants"
    if schedule.effect_sd:
        spread = f"varies between participants with a standard deviation of {schedule.effect_sd:g}"
        if len(schedule.coef) > 1:
            spread += (
                ", and that a participant's effects are shifted alike in every arm, so that the "
                "differences between the arms other than the reference do not vary"
            )
    if schedule.risk is not None and schedule.risk.max() > schedule.risk.min():
        spread += ", and that the controls describe how the outcome's probability changes over time"
    days, per_day = schedule.availability.shape
    return textwrap.fill(
        f"The trial runs for {counted(days, 'day')}, with "
        f"{counted(per_day, 'decision point')} a day. The probability of being available is "
        f"{in_words(plan.availability, schedule.availability)}.{reference} For an available "
        f"participant, the probability of treatment is {by_arm(plan.p, schedule.p)}. {outcome} "
        f"{by_arm(plan.effect, schedule.effect)}. It is tested by an F test of "
        f"{counted(schedule.coef.size, 'effect coefficient')}, beside "
        f"{counted(schedule.n_controls, 'control coefficient')}, using {method}. The calculation "
        f"assumes that the effect {spread}.",
        96,
    )
