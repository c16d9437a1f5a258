"""A plan as a paragraph for a protocol."""

import textwrap
from collections.abc import Sequence
from typing import Any

from skmrt._messages import counted
from skmrt._typing import Array
from skmrt.inputs.options import check_count
from skmrt.planning._rates import read_rates
from skmrt.planning._trends import in_words
from skmrt.planning._width import Earlier


def percent(chance: float) -> str:
    """Write two digits, but never 0% or 100%."""
    if 0.001 <= chance < 0.995:
        return f"{100 * chance:.2g}%"
    return "over 99%" if chance > 0.5 else "under 0.1%"


def paragraph(plan: Any, more: Sequence[str] = (), borrows: bool = False) -> str:
    """Say what the plan assumes, and then `more`."""
    schedule = plan._schedule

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
    test = f"It is tested by an F test of {counted(schedule.coef.size, 'effect coefficient')}"
    if borrows:
        test = "The test is whether the interval for the mean effect excludes zero"
    days, per_day = schedule.availability.shape
    design = (
        f"The trial runs for {counted(days, 'day')}, with "
        f"{counted(per_day, 'decision point')} a day. The probability of being available is "
        f"{in_words(plan.availability, schedule.availability)}.{reference} For an available "
        f"participant, the probability of treatment is {by_arm(plan.p, schedule.p)}. {outcome} "
        f"{by_arm(plan.effect, schedule.effect)}. {test}, beside "
        f"{counted(schedule.n_controls, 'control coefficient')}, using {method}. The calculation "
        f"assumes that the effect {spread}."
    )
    return textwrap.fill(" ".join([design, *more]), 96, break_on_hyphens=not more)


def protocol(plan: Any, n: Any, power: float, alpha: float, earlier: Earlier) -> str:
    """Add the size needed, and the rates at that size and at n."""
    schedule, sd, means = plan._schedule, earlier.outcome_sd, earlier.means
    rates = read_rates(schedule, None, alpha, earlier)
    needed = rates.size(power)
    sizes = dict.fromkeys([needed if n is None else check_count("n", n, rates.fewest), needed])
    level = f"{100 * alpha:g}%"
    goal = f"At the {level} level, a power of {100 * power:g}% needs {needed:,} participants"
    units = [] if sd is None else [f"The outcome's standard deviation is taken as {sd:g}."]
    found = {k: f"With {k:,} participants the power is {percent(rates.power(k))}" for k in sizes}
    if (borrowed := rates.borrowed) is None:
        own = [f"{text}, and the false-positive rate {level}." for text in found.values()]
        return paragraph(plan, [*units, f"{goal}.", *own])
    # The same test of the mean effect, so that the figures differ by the borrowing alone.
    alone = read_rates(schedule.with_constant(schedule.mean_effect), None, alpha, Earlier())
    scale = "in the outcome's units" if schedule.risk is None else "as a log relative risk"
    at = " and ".join(f"{k} = {v:g}" for k, v in ({} if means is None else means).items())
    bound = "" if borrowed.bound is None else f", to within a bound of {borrowed.bound:g}"
    slopes = " The moderators' spread, and the slopes, are planned as the earlier trial's."
    sentences = [
        f"The planned mean effect, {scale}, is {schedule.mean_effect * (sd or 1):.3g}. The "
        f"analysis borrows from the earlier trial “{borrowed.source.name}”, whose estimate"
        f"{at and ' at '}{at} is {borrowed.estimate:.3g}. It assumes that the effect given the "
        f"shared moderators is the same in both{bound}.{at and slopes}",
        f"{goal} with borrowing, and {alone.size(power):,} without.",
        *(
            f"{text} with borrowing and {percent(alone.power(k))} without, and the false-positive "
            f"rate with borrowing is {percent(rates.false_positives(k))}."
            for k, text in found.items()
        ),
        "That rate is the chance of finding an effect if the new trial's mean effect is zero, "
        f"given the earlier result. The {level} level holds over repeats of both trials, under "
        "that assumption, and not given that result.",
    ]
    return paragraph(plan, [*units, *sentences], borrows=True)
