"""The effect in standard deviations of the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone

from skmrt._frames import readable_in_r
from skmrt._typing import Array
from skmrt.diagnostics._members import methods_of
from skmrt.equations.combine import Estimate, covariance_root
from skmrt.estimators.meta import MetaEstimator
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.by_arm import log_variance
from skmrt.formulas.domain import labelled
from skmrt.inference.curve import LinearShape
from skmrt.inference.frame import WideFrame
from skmrt.inference.intervals import Inference
from skmrt.inputs.user_data import UserData
from skmrt.results.result import Result


def _distinct_moderators(analysis: Analysis) -> tuple[pd.Index, Array]:
    """Return the moderators' distinct values in the internal study, in order, and f_r at each."""
    trial, variables = analysis.trial, analysis.spec.moderators.variables
    span = trial.spans[0]
    values = pd.DataFrame({n: trial.features.get(n, c)[span] for n, c in variables.items()})
    values = values.drop_duplicates().sort_values(list(variables))
    rows = values.index.to_numpy() if variables else [0]
    return labelled(values).index, analysis.f_r.recipe(trial)[:, rows]


def _with_log_variance(result: Result, gamma: Estimate) -> Inference:
    """Put β_r and the coefficients of the log variance end to end."""
    beta, cov_type, size = result.inference, result.target.cov_type, len(gamma.coef)
    n_summary_rows = len(result.estimate.phi(cov_type)) - len(gamma.phi(cov_type))
    both = Estimate.join([result.estimate, gamma.with_rows(np.zeros((n_summary_rows, size)))])
    # The bias and the degrees of freedom are the effect's alone.
    padded = np.eye(len(both.coef), len(beta.coef))
    return replace(
        beta,
        coef=both.coef,
        root=covariance_root(both.phi(cov_type)),
        bias=None if beta.bias is None else [root @ padded.T for root in beta.bias],
        people=tuple(people.through(padded) for people in beta.people),
    )


@readable_in_r
def effect_size(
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
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Estimate the effect in standard deviations of the outcome (after Luers et al. 2019).

    The standard deviation is that within the arms, given the moderators and no control, in the
    internal study. With ``moderators="1"`` it is one number, and with a spline in time a curve.
    Where the probability of treatment varies, the rows are weighted as if it had not. The
    intervals allow for estimating it.

    Parameters
    ----------
    estimator : estimator of a difference in a proximal outcome
        A copy is fitted.
    X, y, A, study, groups, p_h, availability, sample_weight
        As in `fit`.
    alpha : float, default=0.05
        The intervals have level ``1 - alpha``.

    Returns
    -------
    pandas.DataFrame
        The columns of ``summary().table``, and outcome_sd, for each distinct value of the
        moderators. With three or more arms, the arm is an outer level of the index.

    Examples
    --------
    >>> from skmrt import WCLS
    >>> from skmrt.planning import Plan
    >>> data = Plan(days=30, effect=0.2).make_data(500)(random_state=0)
    >>> effect_size(WCLS(), **data.arguments)["estimate"].round(1).tolist()
    [0.2]
    """
    method = methods_of(estimator)[0]
    if isinstance(estimator, MetaEstimator):
        raise TypeError("estimator is a MetaEstimator, whose members may differ in rows. Pass one.")
    if not method._scale.has_units:
        raise TypeError(
            f"estimator is a {type(method).__name__}, whose relative risk has no unit already. "
            "For a difference in standard deviations, pass WCLS."
        )
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
        result, analysis = clone(method)._fit(data)._result, method._analyse(data)
        if not isinstance(result.curve.shape, LinearShape):
            raise ValueError("estimator has `links`, so its effect is not linear. Leave them out.")
        gamma = log_variance(analysis).take(analysis.trial.label_order)
        index, f = _distinct_moderators(analysis)

    joint = _with_log_variance(result, gamma)
    with_intercept = np.vstack([np.ones(f.shape[1]), f])
    sd, frames = np.exp(gamma.coef @ with_intercept / 2), []
    for arm in range(len(result.curve.arms)):
        effect, by_beta = result.curve.shape(f, arm)
        gradient = np.hstack([by_beta, -effect[:, None] / 2 * with_intercept.T]) / sd[:, None]
        table = joint.tabulate(effect / sd, gradient, index, joint.scale, alpha)
        frames.append(table.assign(outcome_sd=sd))
    sizes = WideFrame(result.curve.stack(frames))
    sizes.attrs["alpha"] = alpha
    return sizes
