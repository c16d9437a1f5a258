"""Turn solved equations into the attributes of a fitted estimator, which hold no rows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import silenced
from skmrt._typing import Array
from skmrt.borrowing.equation import Pooled
from skmrt.borrowing.precision import weighting_test
from skmrt.equations.combine import covariance_root
from skmrt.estimators.solution import Solution
from skmrt.exceptions import EstimationError
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.scoring import Scorer
from skmrt.formulas.domain import Domain
from skmrt.inference.intervals import Inference
from skmrt.results.result import Description, Result, infer
from skmrt.results.target import Target, numeric_variables


def record(analysis: Analysis, solution: Solution, description: Description) -> dict[str, Any]:
    """Return every attribute that a method's fit sets."""
    target, shared = target_of(analysis), solution.shared
    order = np.append(
        analysis.trial.label_order, np.arange(len(target.sums), len(target.sources[0]))
    )
    curve = solution.curve and (solution.curve[0], solution.curve[1].take(order))
    result = Result(
        solution.estimate.take(order), target, description, solution.df, curve,
        bias=None if shared is None else shared.bias,
    )  # fmt: skip
    result.controls = _controls(analysis, solution, result.inference.df)
    result.information = solution.information
    variances = shared.pooling.variances if shared else []
    state = {
        "_result": result,
        "_scorer": Scorer.of(
            analysis, solution.outcome.mean, variances[0].recipe if variances else None
        ),
        **({} if shared is None else _shared_coefficients(shared, target)),
        **_learners(analysis, target, bool(variances) and isinstance(variances[0].model, list)),
        **solution.attributes,
    }
    if shared and variances:
        test = weighting_test(shared, result.inference.df)
        state |= {"variance_model_": variances[-1].model, "weighting_test_": test}
        result.description = replace(
            description, facts={**description.facts, "Weighting test": str(test)}
        )
    if shared and target.summaries:
        result.studies = _each_alone(shared, target, order)
    return state


def _controls(analysis: Analysis, solution: Solution, df: float) -> Inference | str:
    """Return α, or the reason that there is none."""
    fit = solution.controls
    if fit is None:
        return "each external study has controls of its own. Set include_internal=True"
    if fit.controls is None:
        return (
            "with a cross-fitted learner the controls are fitted within each arm, beside its "
            "prediction. For the usual table, fit without learners"
        )
    design, part, inverse = fit.controls.design, fit.block.parts[fit.controls], fit.block.inverse
    phi = getattr(fit.controls.influence(), analysis.spec.cov_type)
    if solution.shared and solution.shared.tau is fit and len(noise := solution.shared.noise):
        phi = np.vstack([phi, noise @ inverse.matrix[part, part.stop :].T])
    scale = np.linalg.norm(design.to_raw, axis=1)
    loose = np.linalg.norm(design.to_raw @ inverse.null[:, part].T, axis=1) > 1e-6 * scale
    blank = np.where(loose | ~design.kept, np.nan, 1)
    root = covariance_root(phi) @ design.to_raw.T * blank
    return Inference(design.names, fit.controls.coef * blank, root, df, analysis.spec.scale)


def _each_alone(shared: Pooled, target: Target, order: Array) -> dict[Any, Inference]:
    """Estimate β_r from each source that determines it, for a forest plot."""
    pooling, found = shared.pooling, {}
    for s, label in enumerate(pooling.analysis.trial.studies):
        with silenced(), suppress(EstimationError):
            alone = pooling.alone(s)
            if np.allclose(shared.tradeoff.gradient @ alone.unknown, 0):
                found[label] = infer(alone.estimate.take(order), target)
    theta = np.concatenate([b.theta for b in shared.tau.unknowns])
    gradient = shared.tradeoff.gradient
    for effect, term in zip(target.summaries, pooling.summary_terms(None), strict=True):
        K = gradient @ np.linalg.pinv(term.H, 1e-10, hermitian=True)
        if np.allclose(K @ term.H, gradient, atol=1e-6 * np.abs(gradient).max()):
            coef = shared.estimate.coef + K @ term.pull - gradient @ theta
            df = max(effect.n_participants - len(effect.coef), 1)
            found[effect.name] = Inference(target.names(), coef, term.noise @ K.T, df, target.scale)
    return found


def target_of(analysis: Analysis) -> Target:
    """Say what a fit estimates, and whose data it rests on."""
    trial, data, levels = analysis.trial, analysis.data, analysis.f_r.encoder.levels
    squares = [trial.features.get(name) ** 2 for name in numeric_variables(analysis.f_r.encoder)]
    sums = [trial.sum_by_participant(v) for v in (trial.y, trial.y**2, trial.arm, *squares)]
    return Target(
        outcome=data.y.name,
        treatment=data.A.name,
        arms=trial.arms.labels,
        scale=analysis.spec.scale,
        moderators=analysis.f_r.encoder,
        domain={
            name: Domain.of(trial.features.get(name, True)[trial.spans[0]], name in levels)
            for name in analysis.spec.moderators.variables
        },
        internal=None if data.study is None else trial.studies[0],
        cov_type=analysis.spec.cov_type,
        participants=trial.participants,
        sums=np.column_stack([trial.lengths, *sums])[trial.label_order],
        complete=not trial.dropped.any(),
        summaries=analysis.spec.external_effects,
    )


def _shared_coefficients(shared: Pooled, target: Target) -> dict[str, Any]:
    betas = shared.tau.unknowns
    design = betas[0].design
    to_raw = np.kron(np.eye(len(betas)), design.to_raw[design.kept])
    unknown = np.linalg.norm(to_raw @ shared.unknown, axis=1) > 1e-6 * np.linalg.norm(
        to_raw, axis=1
    )
    coef = np.concatenate([beta.coef[design.kept] for beta in betas])
    return {
        "shared_coef_": np.where(unknown, np.nan, coef),
        "shared_coef_names_": np.array(target.names(design.kept_names), dtype=object),
    }


def _learners(analysis: Analysis, target: Target, has_variance_learner: bool) -> dict[str, Any]:
    """Collect the fitted learners, and the folds if any was cross-fitted."""
    trial, m, tilts = analysis.trial, analysis.fitted("m"), analysis.fitted("tilts") or {}
    found = {
        "propensity_model_": list(analysis.p_h.learners),
        "missingness_model_": analysis.missingness and list(analysis.missingness.learners),
        "outcome_model_": m and m.learners,
        "density_ratio_model_": {
            trial.studies[s]: list(t.learners) for s, t in tilts.items() if t.learners
        },
    }
    found = {name: learners for name, learners in found.items() if learners}
    if m is not None or has_variance_learner or any(tilt.cross_fitted for tilt in tilts.values()):
        fold = analysis.fitter.folds.fold[trial.label_order]
        found["folds_"] = pd.Series(fold, target.participants, name="fold")
    return found
