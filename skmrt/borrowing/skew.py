"""The bias that comes of weighting several studies by their own noise.

With a skewed outcome and arms of unequal size, a study whose rare arm drew a few large outcomes has
both a high estimate and a high variance, so it is marked down. That bias is the same however many
studies there are, while the standard error falls.
"""

from functools import partial

import numpy as np

from skmrt._messages import warn
from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value
from skmrt.exceptions import OutcomeWarning

_TOLERATED_BIAS = 0.35  # standard errors, by the rule below; simulated biases are 0.6 of it


def _row_skewness(fit: SharedFit, study: int) -> Array:
    """Return, by arm, the skewness of a row's term in the estimate, over its randomization."""
    analysis = fit.equation.analysis
    trial = analysis.trial
    span = trial.spans[study]
    weight = None if trial.weight is None else trial.weight[span]

    def probability(rows: Rows, arm: int) -> Value:
        return analysis.p_h(rows)[arm]

    error = analysis.clusters.collect(fit.tau.error, [study]) * trial.seen[span]
    if fit.rows is not None:
        error = error * fit.rows.precision[span]
    arms = range(len(trial.arms.labels))
    p = np.array([analysis.clusters.collect(partial(probability, arm=k), [study]) for k in arms])
    # The term is the error times 1/p in the arm, and times −1/p in the reference.
    second = np.average(error**2 * (1 / p[1:] + 1 / p[0]), axis=1, weights=weight)
    third = np.average(error**3 * (1 / p[1:] ** 2 - 1 / p[0] ** 2), axis=1, weights=weight)
    return third / np.maximum(second, 1e-200) ** 1.5


def bias_of_weighting(fit: SharedFit) -> float:
    """Return the bias, in standard errors, were every weight the inverse of a variance."""
    analysis, n_studies = fit.equation.analysis, fit.equation.sources.n_studies
    sizes = [analysis.trial.size(study) for study in range(n_studies)]
    rows = np.array(sizes + [effect.n_rows for effect in analysis.spec.external_effects])
    share = fit.lambdas * rows / (fit.lambdas @ rows)
    # The median passes over one study's wild outcome, and stands in for the summaries' rows.
    with_rows = np.flatnonzero(fit.lambdas[:n_studies]).tolist()
    skewness = np.abs(np.median([_row_skewness(fit, study) for study in with_rows], axis=0)).max()
    return float(skewness * np.sum(share * (1 - share) / rows) / np.sqrt(np.sum(share**2 / rows)))


def warn_of_skew(fit: SharedFit) -> None:
    """Warn where the weights of two or more external studies may bias a difference."""
    n_external = np.count_nonzero(fit.lambdas[1:])
    if n_external < 2 or fit.equation.analysis.spec.scale.follows_baseline:
        return
    if bias_of_weighting(fit) > _TOLERATED_BIAS:
        warn(
            f"The outcome is skewed, the arms differ in size, and {n_external} external studies "
            "are each weighted by their own noise. A study that drew extreme outcomes in the rarer "
            "arm then counts for less. The bound does not allow for that bias, so the intervals "
            "may be too short. Analyse a less skewed outcome, such as its log. Where you have the "
            "rows, giving the external studies one label, with distinct ids, lessens the bias.",
            OutcomeWarning,
        )
