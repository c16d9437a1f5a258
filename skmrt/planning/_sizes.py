"""Search over the number of participants."""

from collections.abc import Callable
from functools import cache

import numpy as np

_MOST_PARTICIPANTS = 1_000_000
_N_STEPS = 100  # about 14% apart; power turns only as fast as the two trials' shares change
_NEAR = 0.05  # of power; it cannot dip by this much between steps


def least(suffices: Callable[[int], bool], low: int, high: int = _MOST_PARTICIPANTS) -> int:
    """Bisect for the smallest size that suffices, given that `high` does."""
    while low < high:
        middle = int(np.sqrt(low * high))
        low, high = (low, middle) if suffices(middle) else (middle + 1, high)
    return high


def require_reach(suffices: Callable[[int], bool], goal: str, suspect: str) -> None:
    """Refuse a goal that the largest trial misses."""
    if not suffices(_MOST_PARTICIPANTS):
        raise ValueError(
            f"No trial of up to a million participants reaches {goal}. Check {suspect} and "
            "its units, or add decision points."
        )


def least_lasting(by_size: Callable[[int], float], power: float, fewest: int) -> int:
    """Return the size from which a power stays reached, though it may fall before it rises."""
    at = cache(by_size)
    require_reach(lambda n: at(n) >= power, f"power={power:g}", "the effect")
    steps = np.geomspace(_MOST_PARTICIPANTS, fewest, _N_STEPS).round().astype(int).tolist()
    steps = [*dict.fromkeys(steps), fewest]
    for above, size, below in zip(steps, steps[1:], steps[2:], strict=False):
        if power <= at(size) <= min(at(above), at(below), power + _NEAR):
            size = least(lambda n: at(n) <= at(n + 1), below, above)  # the bottom of this dip
        if at(size) < power:
            return least(lambda n: at(n) >= power, size, above)
    return fewest
