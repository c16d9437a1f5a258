"""The base of the methods for an outcome at the end of the trial."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import pandas as pd

from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.dual import Value
from skmrt.equations.solve import solve_linear
from skmrt.equations.stack import Block, Unknown
from skmrt.estimators.description import describe_distal
from skmrt.estimators.method import SingleMethod, estimator
from skmrt.estimators.record import target_of
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.carriers import distal_people, warn_of_heavy_users
from skmrt.fitting.requirements import require_participants
from skmrt.fitting.scoring import Scorer
from skmrt.fitting.specification import specify
from skmrt.inference.degrees import residual_df
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.distal import DistalModels
from skmrt.nuisance.means import Mean
from skmrt.nuisance.outcome import by_arm_received
from skmrt.nuisance.propensity import Probabilities
from skmrt.results.facts import Fitting
from skmrt.results.result import Result

GIVEN_MEDIATOR = "given the mediator"  # the key of that outcome model
# Gives each effect's pseudo-outcome, from the rows and their Y, A and p_h.
Contrasts = Callable[[Rows, Any, Any, Value], Sequence[Value]]


@dataclass(frozen=True, eq=False)
class DistalSolution:
    """The solved equations, and the nuisances behind them."""

    estimate: Estimate
    by_arm: tuple[Mean, Mean]  # untreated and treated, for the score
    fitting: Fitting  # of the outcome models
    more: Mapping[str, Mean] = field(default_factory=dict)  # further outcome models, by name
    given_mediator: Probabilities | None = None


def project_contrasts(analysis: Analysis, contrasts: Contrasts, count: int) -> Estimate:
    """Solve ``(I · contrast − f'β) f`` for each: an unavailable row has an effect of zero."""
    trial = analysis.trial
    betas = [Unknown(analysis.f_r.design, effect=True) for _ in range(count)]

    def equation(rows: Rows) -> list[Value]:
        available = rows.of(trial.randomized)
        p = analysis.p_h(rows)[1] * available + 0.5 * ~available  # any value serves where I = 0
        values = contrasts(rows, rows.of(trial.y), rows.of(trial.received[1]), p)
        return [value * available - beta(rows) for value, beta in zip(values, betas, strict=True)]

    solve_linear(Block(analysis.clusters, [0], betas, equation, analysis.name([0])))
    return Estimate.of(betas)


@estimator
class Distal(SingleMethod):
    """A method for a distal outcome. A subclass adds its own parameters and writes `_solve`."""

    _parts: ClassVar[tuple[str, ...]] = ()  # of the effect, where it is split

    def _solve(self, analysis: Analysis, models: DistalModels) -> DistalSolution:
        raise NotImplementedError

    def _fitted_state(self, data: UserData) -> dict[str, Any]:
        if isinstance(self.missing, str) and self.missing == "weight":
            raise ValueError(
                "missing='weight' weights rows, but a distal outcome is missing for a whole "
                "participant. Use missing='drop', or impute it and use pool_imputations."
            )
        analysis = Analysis(specify(self._parameters(), data, self._scale, is_distal=True), data)
        require_participants(analysis, [0])
        with analysis.spec.blaming_defaults():
            models = DistalModels(analysis.trial, analysis.clusters, analysis.fitter)
            solution = self._solve(analysis, models)

        estimate, q = solution.estimate.take(analysis.trial.label_order), solution.given_mediator
        target = replace(target_of(analysis), parts=self._parts, is_distal=True)
        facts = describe_distal(analysis, self._name, self._assumes, solution.fitting, q)
        df = residual_df(analysis.clusters.n_participants, len(estimate.coef))
        result = Result(estimate, target, facts, df)
        people = distal_people(analysis, len(target.effects))
        result.count_people(people, people, {})
        result.warn_of_few_people()
        warn_of_heavy_users(analysis.trial, [0])
        result.controls = "each arm has its own model of the distal outcome"
        mean = partial(by_arm_received, [own.recipe for own in solution.by_arm])
        scorer = Scorer.of(analysis, mean, None)
        if q is not None:
            mu = solution.more[GIVEN_MEDIATOR]
            scorer = replace(scorer, given_mediator=q.recipe, mean_given_mediator=mu.recipe)
        return {"_result": result, "_scorer": scorer, **_learners(analysis, solution)}


def _learners(analysis: Analysis, solution: DistalSolution) -> dict[str, Any]:
    """Collect the fitted learners, and the folds if any was cross-fitted."""
    trial, q = analysis.trial, solution.given_mediator
    means = {**dict(zip(trial.arms.labels, solution.by_arm, strict=True)), **solution.more}
    found: dict[str, Any] = {
        "propensity_model_": list(analysis.p_h.learners),
        "outcome_model_": {name: list(m.learners) for name, m in means.items() if m.learners},
        "mediator_model_": list(q.learners) if q else [],
    }
    found = {name: learners for name, learners in found.items() if learners}
    if "outcome_model_" in found or analysis.p_h.cross_fitted or (q and q.cross_fitted):
        fold = analysis.fitter.folds.fold[trial.label_order]
        found["folds_"] = pd.Series(fold, trial.participants, name="fold")
    return found
