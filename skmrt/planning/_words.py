"""A plan as a paragraph for a protocol."""

import textwrap
from typing import Any

from skmrt._messages import counted
from skmrt._typing import Array
from skmrt.planning._design import Design
from skmrt.planning._trends import in_words


def paragraph(plan: Any, design: Design) -> str:
    """Say what the plan assumes."""

    def by_arm(given: Any, values: Array) -> str:
        if design.arms is None:
            return in_words(given, values[0])
        pairs = zip(design.arms[1:], values, strict=True)
        return "; and ".join(f"for {arm!r}, {in_words(given[arm], own)}" for arm, own in pairs)

    if design.risk is None:
        outcome = "The effect on the proximal outcome, in its standard deviations, is"
        method = "weighted and centred least squares (Liao et al. 2016)"
    else:
        outcome = (
            f"Without treatment, the outcome's probability is {in_words(plan.risk, design.risk)}. "
            "The log relative risk is"
        )
        method = "the estimator of the marginal excursion effect (Cohn, Qian and Murphy 2023)"
    reference = "" if design.arms is None else f" The reference arm is {design.arms[0]!r}."
    spread = "does not vary between participants"
    if design.effect_sd:
        spread = f"varies between participants with a standard deviation of {design.effect_sd:g}"
    return textwrap.fill(
        f"The trial runs for {counted(plan.days, 'day')}, with "
        f"{counted(plan.per_day, 'decision point')} a day. The probability of being available is "
        f"{in_words(plan.availability, design.availability)}.{reference} For an available "
        f"participant, the probability of treatment is {by_arm(plan.p, design.p)}. {outcome} "
        f"{by_arm(plan.effect, design.effect)}. It is tested by an F test of "
        f"{counted(design.coef.size, 'effect coefficient')}, beside "
        f"{counted(design.n_controls, 'control coefficient')}, using {method}. The calculation "
        f"assumes that the effect {spread}.",
        96,
    )
