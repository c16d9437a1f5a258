"""Models of a distal outcome, and of the treatment given a mediator.

A distal outcome is the same on all of a participant's rows, so a model that is fitted on those rows
learns it by heart. Each kind of fit here says how far it guards against that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from skmrt._messages import counted, listing, warn
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.dual import Value, clip
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block, Unknown
from skmrt.exceptions import BoundedProbabilityWarning, FewParticipantsWarning, ProbabilityWarning
from skmrt.formulas.terms import Terms
from skmrt.inputs.trial import Trial
from skmrt.nuisance.classifier import Task, fit_classifier, fit_formula, recalibrate
from skmrt.nuisance.columns import Columns, formula_columns
from skmrt.nuisance.crossfit import CrossFitter, FoldAverage
from skmrt.nuisance.learners import predict_mean
from skmrt.nuisance.means import Mean, regress_in_arm
from skmrt.nuisance.predictor import Layout
from skmrt.nuisance.propensity import SMALLEST, Probabilities

_RIDGE = 1e-8  # per row
_MOST_LEVERAGE = 0.1
_MOST_CERTAIN = 0.05  # share of the rows
_MOST_UNEXPLAINED = 0.1  # of p_h's log odds; 0.475 in one stratum and 0.525 in another
_CLEAR_BIAS = 2.58  # in its own standard errors
_TOLERATED_BIAS = 0.25  # in the split's standard errors


@dataclass(frozen=True, eq=False)
class DistalModels:
    """Fits the regressions of one trial, on some columns and the rows that are marked."""

    trial: Trial
    clusters: Clusters
    fitter: CrossFitter

    def stacked(self, columns: Columns, marked: Array, of: Mean | None = None) -> Mean:
        """Regress Y, or another model's predictions, linearly on all participants."""
        layout = Layout(columns)
        return regress_in_arm(self.trial, self.clusters, layout, lambda rows: rows.of(marked), of)

    def left_out(self, columns: Columns, marked: Array) -> Mean:
        """Predict for each participant from the others' linear regression, held fixed."""
        trial, z, theta = self.trial, columns.design.columns, Unknown(columns.design)

        def equation(rows: Rows) -> list[Value]:
            return [rows.of(marked) * (rows.of(trial.y) - theta(rows))]

        # The others' rows may lack a level, such as one that this participant alone has. A faint
        # ridge towards the mean outcome settles it, whatever the origin of y or of a control.
        theta.theta = columns.design.constant() * trial.mean(trial.y)
        ridge = _RIDGE * (z if trial.weight is None else z * trial.weight) @ z.T
        pull = ridge @ theta.theta
        solve_linear(Block(self.clusters, [0], [theta], equation, "the controls", ridge, pull))
        without = theta.theta - theta.influence().jackknife  # exact, as the equation is linear
        predicted = self.clusters.collect(
            lambda rows: np.sum(rows.spread(without) * rows.of(columns.design.columns), axis=0), [0]
        )
        return Mean(lambda rows: rows.of(predicted), columns.fitted([theta]))

    def learned(
        self, learner: Any, columns: Columns, marked: Array, of: Mean | None = None
    ) -> Mean:
        """Cross-fit a learner of Y, or of the predictions of another one's same fold.

        The predictions are not recalibrated: a regression on them would find each fold's own mean.
        """
        trial, learner_input = self.trial, self.fitter.input_of("outcome_model", columns.encoder)
        y_of_model = None
        if of is not None:
            assert isinstance(of.recipe, FoldAverage)
            inputs, earlier = of.recipe.learner_input(trial), of.learners

            def y_of_model(number: int) -> Array:
                return predict_mean(earlier[number], inputs)[0]

        X, every_row = learner_input(trial), np.ones_like(marked)
        models, predicted = self.fitter.cross_fit(
            "outcome_model", learner, X, trial.y, marked, predict_mean, every_row, y_of_model
        )
        recipe = FoldAverage(learner_input, models, predict_mean)
        return Mean(lambda rows: rows.of(predicted[0]), recipe, models)

    def given_mediator(self, model: Any, columns: Columns) -> Probabilities:
        """Model the treatment on the available rows, given the controls and the mediator."""
        trial = self.trial
        task = Task(
            trial, self.clusters, (0,), trial.received[1:], "mediator_model", trial.available
        )
        if model is None or isinstance(model, Terms):
            fit = fit_formula(task, columns if model is None else formula_columns(trial, model))
        else:
            learner_input = self.fitter.input_of(task.argument, columns.encoder)
            fit = fit_classifier(task, model, learner_input, self.fitter)
            fit = recalibrate(task, fit, columns, SMALLEST)
        q = self.clusters.collect(lambda rows: fit.probabilities(rows)[1], [0])[trial.randomized]
        # Only a treated row has the weight (1 − q)/q, so only there does the floor bite.
        floored = np.count_nonzero(q[trial.arm[trial.randomized] == 1] < SMALLEST)
        certain = np.mean((q < SMALLEST) | (q > 1 - SMALLEST))
        if floored or certain > _MOST_CERTAIN:
            warn(
                f"Given the mediator, the probability of treatment is within {SMALLEST} of 0 or 1 "
                f"on {certain:.0%} of the rows, and was bounded on {floored:,} treated ones. Few "
                "treated rows then resemble the untreated, so the split into direct and indirect "
                "effects rests on the outcome model. Check that the mediator is not a record of "
                "the treatment.",
                BoundedProbabilityWarning,
            )
        elif fit.separated:
            warn(
                f"In mediator_model, {listing(fit.separated)} determines the treatment on some "
                "rows. A ridge penalty keeps the fit finite. Merge rare levels, or give "
                "mediator_model a formula without that term.",
                BoundedProbabilityWarning,
            )

        def bounded(rows: Rows) -> list[Value]:
            treated = clip(fit.probabilities(rows)[1], SMALLEST, 1)
            return [1 - treated, treated]

        return Probabilities(bounded, fit.recipe, fit.learners, fit.cross_fitted)

    def warn_of_hidden_strata(
        self, p_h: Probabilities, q: Probabilities, mu: Mean, columns: Columns
    ) -> None:
        """Warn where p_h follows something that the model given the mediator has not seen.

        The weights set q's odds against p_h's, and take all of the difference for the mediator's.
        """
        trial, rows = self.trial, self.trial.randomized

        def log_odds(p: Probabilities) -> Array:
            treated = self.clusters.collect(lambda batch: p(batch)[1], [0])[rows]
            return logit(np.clip(treated, 1e-9, 1 - 1e-9))

        if p_h.cross_fitted or not np.ptp(wanted := log_odds(p_h)):  # a learner sees the controls
            return
        given = log_odds(q)
        seen = np.vstack([columns.design.columns[:, rows], given, np.ones(len(wanted))]).T
        hidden = wanted - seen @ np.linalg.lstsq(seen, wanted)[0]

        # A slight variation biases a large trial too, if it goes with the outcome's residual.
        residual = trial.received[1] * (trial.y - self.clusters.collect(mu, [0]))
        if trial.weight is not None:
            residual *= trial.weight
        residual[rows] /= expit(wanted)

        def shifts(errors: Array) -> Array:
            """Return how far each participant moves the split, were q's log odds off by these."""
            by_row = np.zeros(len(residual))
            by_row[rows] = errors * residual[rows]
            return trial.sum_by_participant(by_row)

        bias, split = shifts(hidden), shifts(given - wanted)
        least = max(_CLEAR_BIAS * bias.std(), _TOLERATED_BIAS * split.std()) * np.sqrt(len(bias))
        if hidden.std() > _MOST_UNEXPLAINED or abs(bias.sum()) > least:
            warn(
                "p_h varies in a way that the controls do not describe (by a standard deviation of "
                f"{hidden.std():.2g} in log odds). If what it follows also affects the outcome, "
                "the split into direct and indirect effects is biased, though their sum is not. "
                "Add that to `controls`, or add a column of p_h's log odds.",
                ProbabilityWarning,
            )

    def warn_of_shrinkage(self, columns: Columns, fix: str) -> None:
        """Warn where a regression on all participants fits much of each one's own outcome."""
        trial = self.trial
        sums = np.add.reduceat(columns.design.columns, np.cumsum(trial.lengths) - trial.lengths, 1)
        # The columns are orthonormal, so this counts those that vary between participants alone.
        baseline = np.sum(sums**2 / trial.lengths) / len(trial.y)
        share = baseline / len(trial.lengths)
        if share > _MOST_LEVERAGE:
            controls = counted(max(round(baseline - 1), 0), "baseline control")
            warn(
                f"With {len(trial.lengths)} participants and about {controls}, "
                f"the outcome model fits {share:.0%} of each participant's own outcome, "
                f"and shrinks the effects towards 0 by about as much. {fix}",
                FewParticipantsWarning,
            )
