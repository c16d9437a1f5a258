"""The outcome's mean and variance by arm, in the internal study.

Where p_h varies, the arms' rows differ in whatever it follows. So a row has the weight
p̄(A) / p_h(A), p̄ being the mean of p_h, as if every row had been randomized alike.
"""

import numpy as np
import pandas as pd

from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.design import constant_design, orthonormalise
from skmrt.equations.dual import Value, dot
from skmrt.equations.regression import RowFunction, glm
from skmrt.equations.stack import Unknown
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import inverse_probability
from skmrt.formulas.terms import INTERCEPT


def outcome_means(analysis: Analysis) -> pd.Series:
    """Return each arm's mean outcome. p̄ is the same on all of an arm's rows, so cancels."""
    trial, span = analysis.trial, analysis.trial.spans[0]
    weight = analysis.clusters.collect(lambda rows: inverse_probability(analysis, rows, 1.0), [0])
    if trial.weight is not None:
        weight = weight * trial.weight[span]
    received = trial.received[:, span]
    means = received @ (weight * trial.y[span]) / (received @ weight)
    arms = pd.Index(list(trial.arms.labels), name="arm", tupleize_cols=False)
    return pd.Series(means, arms, name=analysis.data.y.name)


def log_variance(analysis: Analysis) -> Estimate:
    """Fit the log of Y's variance within the arms, on an intercept and then f_r."""
    trial, clusters, span = analysis.trial, analysis.clusters, analysis.trial.spans[0]
    # Without an intercept, the residuals would hold the outcome's distance from zero.
    raw = np.vstack([np.ones(span.stop), analysis.f_r.recipe(trial)[:, span]])
    design = orthonormalise(raw, [INTERCEPT, *analysis.f_r.design.names])
    unit = float(trial.y[span][trial.seen[span]].var()) or 1.0  # so that the solver starts near

    def mean_p_h(arm: int) -> Unknown:
        def p_h(rows: Rows) -> Value:
            return analysis.p_h(rows)[arm]

        return glm(clusters, [0], constant_design(span.stop), p_h, lambda rows: 1.0, "p_h's mean")

    arms = range(len(trial.arms.labels))
    p_bar = [mean_p_h(arm) for arm in arms]

    def received(values: list[Unknown], rows: Rows) -> Value:
        return dot(list(rows.of(trial.received)), [value(rows) for value in values])

    def weight(rows: Rows) -> Value:
        return inverse_probability(analysis, rows, received(p_bar, rows))

    def outcome(rows: Rows) -> Value:
        return rows.of(trial.y)

    def in_arm(arm: int) -> RowFunction:
        return lambda rows: weight(rows) * rows.of(trial.received[arm])

    means = [glm(clusters, [0], design, outcome, in_arm(arm), "the arms' means") for arm in arms]

    def squared_residual(rows: Rows) -> Value:
        error = outcome(rows) - received(means, rows)
        return error * error * (1 / unit)

    gamma = glm(clusters, [0], design, squared_residual, weight, "the variance", "log")
    found = Estimate.of([gamma])
    return Estimate(found.coef + np.log(unit) * np.eye(1, len(found.coef))[0], found.influence)
