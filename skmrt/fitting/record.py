"""Turn solved equations into the attributes of a fitted estimator, which hold no rows."""

from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Regression
from skmrt.fitting.scoring import Scorer
from skmrt.fitting.solution import Solution
from skmrt.inputs.domain import Domain
from skmrt.results.result import Description, Result
from skmrt.results.target import Target, numeric_variables


def record(
    analysis: Analysis, solution: Solution, description: Description, scale: str
) -> dict[str, Any]:
    """Return every attribute that a method's fit sets."""
    target, order = target_of(analysis, scale), analysis.trial.label_order
    curve = solution.curve and (solution.curve[0], solution.curve[1].take(order))
    return {
        "_result": Result(solution.estimate.take(order), target, description, solution.df, curve),
        "_scorer": Scorer.of(analysis, solution.outcome.mean),
        **_shared_coefficients(solution.shared, target),
        **_learners(analysis, target),
        **solution.attributes,
    }


def target_of(analysis: Analysis, scale: str) -> Target:
    """Say what a fit estimates, and whose data it rests on."""
    trial, source, levels = analysis.trial, analysis.source, analysis.f_r.encoder.levels
    squares = [trial.features.get(name) ** 2 for name in numeric_variables(analysis.f_r.encoder)]
    sums = [trial.sum_by_participant(v) for v in (trial.y, trial.y**2, trial.arm, *squares)]
    return Target(
        outcome=source.y.name,
        treatment=source.A.name,
        arms=trial.arms.labels,
        scale=scale,
        moderators=analysis.f_r.encoder,
        domain={
            name: Domain.of(trial.features.get(name, True)[trial.spans[0]], name in levels)
            for name in analysis.spec.moderators.variables
        },
        internal=None if source.study is None else trial.studies[0],
        cov_type=analysis.spec.cov_type,
        participants=trial.participants,
        sums=np.column_stack([trial.lengths, *sums])[trial.label_order],
        complete=not trial.dropped.any(),
    )


def _shared_coefficients(shared: Regression | None, target: Target) -> dict[str, Array]:
    if shared is None:
        return {}
    design = shared.unknowns[0].design
    return {
        "shared_coef_": np.concatenate([beta.coef[design.kept] for beta in shared.unknowns]),
        "shared_coef_names_": np.array(target.names(design.kept_names), dtype=object),
    }


def _learners(analysis: Analysis, target: Target) -> dict[str, Any]:
    """Collect the fitted learners, and the folds if any was cross-fitted."""
    trial, m, tilts = analysis.trial, analysis.fitted("m"), analysis.fitted("tilts") or {}
    found = {
        "propensity_model_": list(analysis.p_h.learners),
        "outcome_model_": m and m.learners,
        "density_ratio_model_": {
            trial.studies[s]: list(t.learners) for s, t in tilts.items() if t.learners
        },
    }
    found = {name: learners for name, learners in found.items() if learners}
    if m is not None or any(tilt.cross_fitted for tilt in tilts.values()):
        fold = analysis.fitter.folds.fold[trial.label_order]
        found["folds_"] = pd.Series(fold, target.participants, name="fold")
    return found
