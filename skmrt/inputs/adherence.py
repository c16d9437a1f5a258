"""Whether the treatments of a group of rows can have been drawn with p_h."""

import numpy as np
from scipy import special

from skmrt._typing import Array


def tally(group: Array, n_groups: int, arm: Array, p_h: Array) -> tuple[Array, Array, Array]:
    """Count each group's rows, and as (arms, groups) its treatments and their expectation.

    The reference arm is left out.
    """
    rows = np.bincount(group, minlength=n_groups)
    observed = [np.bincount(group, arm == k, n_groups) for k in range(1, len(p_h))]
    return rows, np.array(observed), np.array([np.bincount(group, p, n_groups) for p in p_h[1:]])


def contradicted(rows: Array, observed: Array, expected: Array, level: float) -> Array:
    """Mark the counts that chance would give so rarely that all of them together have this level.

    A binomial count with the mean probability varies at least as much as one whose probabilities
    differ or adapt (Hoeffding 1956). Its tails are exact, so they hold for rare treatments too.
    """
    n, found = np.broadcast_to(rows, observed.shape), np.zeros(observed.shape, dtype=bool)
    p = expected / np.maximum(n, 1)
    # Within two standard deviations no tail is small, and the others are few.
    far = (observed - expected) ** 2 > 4 * expected * (1 - p)
    count, size = observed[far].round().astype(int), n[far]
    tail = np.minimum(special.bdtr(count, size, p[far]), special.bdtrc(count - 1, size, p[far]))
    found[far] = 2 * tail < level / max(int(np.count_nonzero(n)), 1)
    return found
