"""A plan's power and false-positive rate, given the result of any trial that it borrows from."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skmrt.inputs.options import check_alpha, check_count, check_number
from skmrt.planning._power import power_by_size
from skmrt.planning._schedule import Schedule
from skmrt.planning._sizes import least, least_lasting
from skmrt.planning._width import Borrowed, Earlier, fewest_for_width

_NODES, _WEIGHTS = special.roots_sh_legendre(64)  # on (0, 1); they give a t test's power to 1e-5


def _chance(borrowed: Borrowed, effect: float, alpha: float, n: int) -> float:
    """Return the chance that the interval excludes zero, where only the new trial is random.

    The estimate is Normal(K (H_0 β + λ H_1 b), K S_0 K'), and β differs from b in its mean alone.
    The new trial's estimated variance is χ² on n − 1 degrees of freedom.
    """
    share, variance, half_widths = borrowed.fit(n, alpha, special.chdtri(n - 1, _NODES) / (n - 1))
    mean = share * effect + (1 - share) * borrowed.estimate
    tails = special.ndtr((np.array([[mean], [-mean]]) - half_widths) / np.sqrt(variance))
    return min(float(tails.sum(axis=0) @ _WEIGHTS), 1.0)


class Rates(NamedTuple):
    """The chances that the planned test rejects, at one size or at an array of sizes."""

    power: Callable[[Any], Any]
    false_positives: Callable[[Any], Any]
    fewest: int
    borrowed: Borrowed | None = None

    def size(self, power: Any) -> int:
        """Return the least size from which this power stays reached."""
        if not 0 < check_number("power", power) < 1:
            raise ValueError(f"power={power!r} is not strictly between 0 and 1. Write 80% as 0.8.")
        if self.borrowed is None:  # then power only rises
            goal = f"power={power:g}"
            return least(lambda n: self.power(n) >= power, self.fewest, goal, "the effect")
        return least_lasting(self.power, power, self.fewest)


def one_by_one(by_size: Callable[[int], float]) -> Callable[[Any], Any]:
    """Let a function of one size take an array of them."""
    return lambda n: np.vectorize(by_size, otypes=[float])(n)[()]


def at_sizes(by_size: Callable[[Any], Any], n: Any, fewest: int) -> Any:
    """Evaluate a function at the user's number of participants, or at each of several."""
    sizes = np.array(n, dtype=object)
    found = by_size(np.array([check_count("n", size, fewest) for size in sizes.flat], dtype=int))
    return found.reshape(sizes.shape) if sizes.ndim else found.item()


def read_rates(schedule: Schedule, between: Any, alpha: float, earlier: Earlier) -> Rates:
    """Test the whole curve, or with `external` the mean effect."""
    alpha = check_alpha(alpha)
    earlier.check(schedule)
    if earlier.external is None:
        power = power_by_size(schedule, between, alpha)
        return Rates(power, lambda n: np.full(np.shape(n), alpha)[()], schedule.n_coefficients + 1)
    schedule.contrast(between)  # the only pair there is, in either order, has the same test
    if earlier.outcome_sd is None and schedule.risk is None:
        raise ValueError(
            "outcome_sd is not given, but the plan's effect is in standard deviations and that of "
            "`external` in the outcome's units. Pass the outcome's standard deviation, given the "
            "controls."
        )
    if schedule.arms and earlier.external._fields["arms"] == list(map(str, schedule.arms[::-1])):
        raise ValueError(
            f"external has the reference arm {schedule.arms[1]!r} and the plan {schedule.arms[0]!r}"
            ", so their effects have opposite signs. Give the plan the same reference."
        )
    # With `risk`, the variance follows the effect, and so λ and the half-width do too.
    planned, null = (Borrowed.of(own, earlier) for own in (schedule, schedule.with_constant(0.0)))
    effect = schedule.mean_effect * (earlier.outcome_sd or 1)
    power = one_by_one(partial(_chance, planned, effect, alpha))
    false_positives = one_by_one(partial(_chance, null, 0.0, alpha))
    return Rates(power, false_positives, fewest_for_width(schedule), planned)
