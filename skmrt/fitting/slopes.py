"""Whether studies can share the slopes of their controls at no cost to the internal one.

Controls cannot bias an effect. But slopes that suit another study add noise to the internal rows,
and borrowing would then start from a wider interval than not borrowing.
"""

from collections.abc import Sequence

import numpy as np

from skmrt._typing import Array
from skmrt.equations.design import Design
from skmrt.inputs.trial import Trial

_TOLERATED = 1.1  # ratio of residual variances


def centred_sums(trial: Trial, controls: Design, study: int) -> Array:
    """Return the sums of products of [1, controls, Y] in one study, the last two centred."""
    span = trial.spans[study]
    values = np.vstack([controls.columns[:, span], trial.y[span]])
    weight = None if trial.weight is None else trial.weight[span]
    if trial.observed is not None:
        weight = trial.observed[span] * (1.0 if weight is None else weight)
    values -= np.average(values, axis=1, weights=weight)[:, None]
    sums = np.zeros((len(values) + 1, len(values) + 1))
    sums[0, 0] = values.shape[1] if weight is None else weight.sum()
    sums[1:, 1:] = (values if weight is None else values * weight) @ values.T
    return sums


def shared_slopes_add_noise(sums: Sequence[Array], studies: Sequence[int]) -> bool:
    """Compare the internal residual variance under these studies' slopes and under its own."""
    inside, n_rows = sums[0][1:, 1:], sums[0][0, 0]

    def squares_inside(fitted_on: Array) -> float:
        slopes = np.linalg.lstsq(fitted_on[:-1, :-1], fitted_on[:-1, -1], rcond=1e-10)[0]
        residual = np.append(-slopes, 1)
        return float(residual @ inside @ residual)

    shared = squares_inside(np.sum([sums[study] for study in studies], axis=0)[1:, 1:])
    spare = max(n_rows - len(inside), 1) / n_rows  # its own slopes fit some of its noise
    return shared > _TOLERATED * squares_inside(inside) / spare
