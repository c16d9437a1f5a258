"""Search over the number of participants."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np

_MOST = 1_000_000
_N_STEPS = 100  # about 14% apart; power turns only as fast as the two trials' shares change


def least(
    suffices: Callable[[int], bool], low: int, goal: str, suspect: str, high: int = _MOST
) -> int:
    """Bisect for the smallest size that suffices."""
    if not suffices(high):
        raise ValueError(
            f"No trial of up to a million participants reaches {goal}. Check {suspect} and "
            "its units, or add decision points."
        )
    while low < high:
        middle = int(np.sqrt(low * high))
        low, high = (low, middle) if suffices(middle) else (middle + 1, high)
    return high


def least_lasting(by_size: Callable[[int], float], power: float, fewest: int) -> int:
    """Walk down to the last size that misses a power, since power may fall before it rises."""
    at = cache(by_size)
    steps = [_MOST, *np.unique(np.geomspace(fewest, _MOST, _N_STEPS).round().astype(int))[::-1]]
    for above, size, below in zip(steps, steps[1:], [*steps[2:], fewest], strict=False):
        if power <= at(size) < at(above) and at(size) <= at(below):  # a dip may hide a miss
            size = below + bisect_left(range(below, above), True, key=lambda n: at(n) <= at(n + 1))
        if at(size) < power:
            goal = f"power={power:g}"
            return least(lambda n: at(n) >= power, int(size), goal, "the effect", int(above))
    return fewest
