"""Residuals of the model for the effect given S."""

from typing import Any

import numpy as np
import pandas as pd

from skmrt._frames import readable_in_r
from skmrt.diagnostics._members import methods_of
from skmrt.inputs.user_data import UserData


@readable_in_r
def residuals(
    estimator: Any,
    X: Any,
    y: Any,
    A: Any,
    study: Any = None,
    *,
    groups: Any = None,
    p_h: Any = None,
    availability: Any = None,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Return residuals that show whether the formula for the shared moderators fits.

    Each is a row's own noisy estimate of the effect, minus the fitted effect. If the formula is
    right and the effect is shared, they average zero at every value of those moderators, in every
    study. `skmrt.plotting.plot_residuals` averages them in bins. On the relative-risk scale they
    are relative to the fitted untreated risk. A study that `max_discrepancy` gives no weight is
    left out.

    Parameters
    ----------
    estimator : estimator
        As in `shared_effects_test`.
    X, y, A, study, groups, p_h, availability, sample_weight
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        Columns fitted and residual, for each row in use and arm but the reference. The index has
        the levels row (the position in X), study, participant and arm. With `sample_weight` there
        is a column weight, scaled to a mean of 1, by which any mean of them must be weighted.

    Examples
    --------
    >>> from skmrt import PWCLS
    >>> from skmrt.datasets import make_mrt
    >>> residuals(PWCLS("x1", "x1 + x2"), **make_mrt(10, 10, random_state=0).arguments).shape
    (400, 2)
    """
    method = methods_of(estimator)[0]
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
        analysis = method._analyse(data, all_studies=True)
        shared = method._solve(analysis).shared if analysis.spec.is_bounded else None
        tau, trial = (shared or method._shared_effect(analysis)).tau, analysis.trial
        used = trial.in_studies(tau.block.studies)
        fitted, residual = np.empty((2, len(trial.arms.labels) - 1, len(trial.y)))
        for rows in analysis.clusters.batches(analysis.all_studies):
            for k, values in enumerate(zip(tau(rows), tau.residual(rows), strict=True)):
                fitted[k, rows.span], residual[k, rows.span] = values
    who = trial.participants[np.repeat(np.argsort(trial.label_order), trial.lengths)]
    frames = []
    for k, arm in enumerate(trial.arms.labels[1:]):
        frame = who.to_frame(index=False).assign(
            row=trial.positions, arm=arm, fitted=fitted[k], residual=residual[k]
        )
        if trial.weight is not None:
            frame["weight"] = trial.weight
        frames.append(
            frame[used].sort_values("row").set_index(["row", "study", "participant", "arm"])
        )
    found = pd.concat(frames)
    found.attrs["studies"] = data.studies  # for the colours of plots
    return found
