"""The check that an estimated p_h balances the controls between the arms."""

import numpy as np
from scipy import special

from skmrt._messages import listing, warn
from skmrt.equations.clusters import Clusters
from skmrt.equations.dual import dot
from skmrt.equations.regression import ArmFunction
from skmrt.exceptions import BalanceWarning
from skmrt.inputs.trial import Trial
from skmrt.nuisance.columns import Columns

IMBALANCE = 0.1  # the customary limit on a standardised mean difference
_LEVEL = 0.01  # for all columns together


def warn_unbalanced(trial: Trial, clusters: Clusters, p_h: ArmFunction, controls: Columns) -> None:
    """Warn where the controls or their squares differ by arm after weighting by 1/p_h(A)."""
    rows = trial.in_studies(trial.unknown_p_h)
    inverse = 1 / clusters.collect(
        lambda r: dot(list(r.of(trial.received)), p_h(r)), trial.unknown_p_h
    )
    weights = (
        trial.received[:, rows] * inverse * (1 if trial.weight is None else trial.weight[rows])
    )
    weights /= weights.sum(axis=1, keepdims=True)
    found = {}
    for name, column in zip(controls.design.names, controls.recipe(trial)[:, rows], strict=True):
        centred = column - column.mean()
        for label, values in ((name, centred), (f"{name}²", centred**2)):
            if (spread := values.std()) <= 1e-9 * np.abs(values).max():
                continue
            means = weights @ values
            # Given the history the terms are martingale differences, however rows depend.
            variances = np.sum((weights * (values - means[:, None])) ** 2, axis=1)
            gaps = np.abs(means[1:] - means[0])
            error = np.sqrt(variances[1:] + variances[0])
            found[label] = (gaps.max() / spread, (gaps / np.maximum(error, 1e-12 * spread)).max())
            if np.isin(column, (column.min(), column.max())).all():
                break  # its square says the same
    critical = -special.ndtri(_LEVEL / 2 / max(len(found) * (len(weights) - 1), 1))
    flagged = {
        label: size for label, (size, z) in found.items() if size > IMBALANCE and z > critical
    }
    if flagged:
        warn(
            f"Weighted by the estimated p_h, {listing(flagged)} still differs by arm, by up to "
            f"{max(flagged.values()):.2f} standard deviations. So propensity_model misses how "
            "treatment depends on it, and the estimate may be biased. Add that term to the model "
            "and to `controls`, or use a more flexible learner.",
            BalanceWarning,
        )
