"""A plan as a paragraph for a protocol."""

import textwrap
from collections.abc import Sequence
from typing import Any

from skmrt._messages import counted
from skmrt._typing import Array
from skmrt.planning._rates import Rates, read_rates
from skmrt.planning._trends import in_words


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


def protocol(
    plan: Any, rates: Rates, sizes: list[int], power: float, alpha: float, sd: Any, means: Any
) -> str:
    """Add the size needed, and the rates at that size and at `sizes`."""
    schedule, borrowed = plan._schedule, rates.borrowed
    needed = rates.size(power)
    sizes = list(dict.fromkeys([*sizes, needed]))
    level = f"{100 * alpha:g}%"
    goal = f"At the {level} level, a power of {100 * power:g}% needs {needed:,} participants"
    units = [] if sd is None else [f"The outcome's standard deviation is taken as {sd:g}."]
    if borrowed is None:
        found = [f"With {n:,} participants the power is {percent(rates.power(n))}." for n in sizes]
        return paragraph(plan, [*units, f"{goal}.", *found, f"The false-positive rate is {level}."])
    # The same test of the mean effect, so that the figures differ by the borrowing alone.
    alone = read_rates(schedule.with_constant(schedule.mean_effect), None, alpha)
    scale = "in the outcome's units" if schedule.risk is None else "as a log relative risk"
    at = [f"{name} = {mean:g}" for name, mean in ({} if means is None else means).items()]
    shared, premise = "exactly the same in both", "if they share that effect"
    if borrowed.bound is not None:
        shared = f"the same in both to within a bound of {borrowed.bound:g} (root mean square)"
        premise = "within the bound"
    sentences = [
        f"The planned mean effect, {scale}, is {schedule.mean_effect * (sd or 1):.3g}. The analysis "
        f"borrows from the earlier trial “{borrowed.source.name}”, whose estimate"
        f"{' at ' + ', '.join(at) if at else ''} is {borrowed.estimate:.3g}. The effect given the "
        f"shared moderators is assumed to be {shared}.",
        *["Its slopes are planned as the earlier trial's."] * (len(borrowed.source.H) > 1),
        f"{goal} with borrowing, and {alone.size(power):,} without.",
        *(
            f"With {n:,} participants the power is {percent(rates.power(n))} with borrowing and "
            f"{percent(alone.power(n))} without, and the false-positive rate with borrowing is "
            f"{percent(rates.false_positives(n))}."
            for n in sizes
        ),
        "That rate is the chance of finding an effect if the new trial's mean effect is zero, given "
        f"the earlier result. The {level} level holds over repeats of both trials, {premise}, and "
        "not given that result (Kopp-Schneider, Calderazzo and Wiesenfarth 2020).",
    ]
    return paragraph(plan, [*units, *sentences], borrows=True)
