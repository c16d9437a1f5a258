"""The check that an estimated p_h balances the covariates between the arms."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters
from skmrt.equations.dual import dot
from skmrt.equations.regression import ArmFunction
from skmrt.exceptions import BalanceWarning
from skmrt.inputs.adherence import covariate_z
from skmrt.inputs.trial import Trial

IMBALANCE = 0.1  # the customary limit on a standardised mean difference
_LEVEL = 0.01  # for all columns and studies together


def compare_arms(weights: Array, values: Array) -> tuple[Array, Array]:
    """Return each arm's weighted mean, and each other arm's standardised gap from the reference.

    `weights` is (arms, rows), and 0 where the row is of another arm.
    """
    means = weights @ values / weights.sum(axis=1)
    return means, (means[1:] - means[0]) / max(values.std(), 1e-300)


def _with_squares(name: str, column: Array) -> Iterator[tuple[str, Array]]:
    if np.ptp(column) <= 1e-9 * np.abs(column).max():
        return
    centred = column - column.mean()
    yield name, centred
    if not np.isin(column, (column.min(), column.max())).all():  # else it says the same
        yield f"{name}²", centred**2


def warn_unbalanced(
    trial: Trial, clusters: Clusters, p_h: ArmFunction, columns: Mapping[str, Array]
) -> None:
    """Warn where a study's columns or their squares differ by arm after weighting by 1/p_h."""
    found = {}
    for study in trial.unknown_p_h:
        span = trial.spans[study]
        received = clusters.collect(lambda r: dot(list(r.of(trial.received)), p_h(r)), [study])
        weights = trial.received[:, span] * trial.randomized[span] / received
        weights *= 1 if trial.weight is None else trial.weight[span]
        weights /= weights.sum(axis=1, keepdims=True)
        for name, column in columns.items():
            for label, values in _with_squares(name, column[span]):
                means, gaps = compare_arms(weights, values)
                own_mean = means[trial.arm[span]]
                z = [covariate_z(values, w - weights[0], fitted=own_mean) for w in weights[1:]]
                found[study, label] = np.abs(gaps).max(), np.abs(z).max()
    critical = -special.ndtri(_LEVEL / 2 / max(len(found) * (len(trial.received) - 1), 1))
    flagged = {key: size for key, (size, z) in found.items() if size > IMBALANCE and z > critical}
    if not flagged:
        return
    studies, labels = (dict.fromkeys(part) for part in zip(*flagged, strict=True))
    where = advice = ""
    if len(trial.unknown_p_h) > 1:
        where = f" in study {listing(trial.studies[s] for s in studies)}"
        advice = " If the studies differ in that dependence, interact the term with the study."
    warn(
        f"Weighted by the estimated p_h, {listing(labels)} still differs by arm{where}, by up to "
        f"{max(flagged.values()):.2f} standard deviations. So propensity_model misses how "
        "treatment depends on it, and the estimate may be biased. Add that term to the model "
        f"and to `controls`, or use a more flexible learner.{advice}",
        BalanceWarning,
    )
