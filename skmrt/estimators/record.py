"""Turn solved equations into the attributes of a fitted estimator, which hold no rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skmrt._messages import silenced
from skmrt._typing import Array
from skmrt.borrowing import shares
from skmrt.borrowing.equation import SharedEquation, SharedFit
from skmrt.borrowing.projection import Projection, project_fit
from skmrt.borrowing.row_precision import weigh_rows
from skmrt.borrowing.variance_check import weighting_test
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Combination, covariance_root
from skmrt.equations.dual import Value
from skmrt.estimators.solution import Solution
from skmrt.exceptions import EstimationError
from skmrt.fitting.analysis import Analysis, ConstantNuisances
from skmrt.fitting.blocks import UNWEIGHTED
from skmrt.fitting.by_arm import outcome_means
from skmrt.fitting.carriers import control_people, people_in, warn_of_heavy_users
from skmrt.fitting.scales import equations_of
from skmrt.fitting.scoring import Scorer
from skmrt.formulas.domain import domains_of
from skmrt.inference.intervals import Inference
from skmrt.inference.people import People
from skmrt.results.facts import Facts
from skmrt.results.result import Result, infer
from skmrt.results.target import Target, numeric_variables


def record(analysis: Analysis, solution: Solution, facts: Facts) -> dict[str, Any]:
    """Return every attribute that a method's fit sets."""
    target, shared = target_of(analysis), solution.shared
    order = np.append(
        analysis.trial.label_order, np.arange(len(target.sums), len(target.sources[0]))
    )
    curve = solution.curve and (solution.curve[0], solution.curve[1].take(order))
    bias = solution.projection.bias if solution.projection else None
    result = Result(solution.estimate.take(order), target, facts, solution.df, curve, bias=bias)
    _count_people(result, analysis, solution)
    _apportion(result, analysis, solution)
    result.outcome_means = outcome_means(analysis)
    result.controls = _controls(analysis, solution, result.inference.df)
    result.information = solution.information
    by_row = shared.rows if shared else None
    state = {
        "_result": result,
        "_scorer": _scorer(analysis, solution),
        **({} if shared is None else _shared_coefficients(shared, target)),
        **_learners(analysis, target, by_row is not None and isinstance(by_row.model, list)),
        **solution.attributes,
    }
    if shared and by_row:
        test = weighting_test(shared, result.inference)
        state |= {"variance_model_": by_row.model, "weighting_test_": test}
        result.facts = replace(result.facts, weighting_test=test)
    if shared and solution.projection and target.summaries:
        result.studies = _each_alone(shared, solution.projection, target, order)
    return state


def _count_people(result: Result, analysis: Analysis, solution: Solution) -> None:
    """Work out who carries the estimate, and warn where they are few."""
    shared, found = solution.shared, solution.estimate
    baseline = (shared.tau if shared else solution.outcome).baseline
    own = internal = people_in(analysis, analysis.internal, baseline)
    studies: Sequence[int] = analysis.all_studies
    of_curve, of_components = None, {}
    if shared is not None and solution.gradient is not None:
        of_shared = shared.people
        own, studies = of_shared.through(solution.gradient), shared.tau.block.studies
        if solution.curve_gradient is not None:
            of_curve = of_shared.through(solution.curve_gradient)
    elif isinstance(found, Combination):
        # The internal rows stand for a combination, which errs on the safe side. A tilted
        # component rests on its own study's rows, as they are weighted.
        def odds(rows: Rows) -> Value:
            return analysis.tilts[rows.study].odds(rows)

        if "internal" not in found.components:
            own = people_in(analysis, analysis.external, odds)
        for study in analysis.external if analysis.spec.df_method == "effective" else ():
            of_components[analysis.component_name(study)] = people_in(analysis, [study], odds)
    elif analysis.external:
        own = people_in(analysis, studies, baseline)
    result.count_people(own, internal, of_components, of_curve)
    result.warn_of_few_people()
    warn_of_heavy_users(analysis.trial, studies)


def _apportion(result: Result, analysis: Analysis, solution: Solution) -> None:
    """Work out each source's share of the estimate, and warn where S leaves them none."""
    shared, found, projected = solution.shared, solution.estimate, None
    gradient = solution.projection.gradient if solution.projection else solution.gradient
    if shared is not None and gradient is not None:
        projected = shares.of_projection(shared, gradient)
        if any(apart := shares.set_apart_by(shared)):
            pairs = zip(result.facts.sources, apart, strict=True)
            sources = tuple(replace(source, set_apart_by=names) for source, names in pairs)
            result.facts = replace(result.facts, sources=sources)
    if isinstance(found, Combination):
        result.apportion(shares.of_combination(analysis, found.weights, projected))
    elif projected is not None:
        result.apportion(projected)
    else:
        result.apportion(shares.of_unshared(analysis, solution.outcome))


def _scorer(analysis: Analysis, solution: Solution) -> Scorer:
    """Keep each nuisance for `score`, as it is when no other one has shaped it."""
    outcome, shared = solution.outcome, solution.shared
    if analysis.trial.unknown_p_h or analysis.missingness is not None:
        plain = ConstantNuisances(analysis)
        with silenced():
            if shared is not None and outcome is shared.unweighted:
                shared = weigh_rows(SharedEquation(plain).in_full())
                outcome = shared.unweighted
            else:
                regress = equations_of(plain).regress
                outcome = regress(plain, plain.r_level, plain.all_studies, UNWEIGHTED)
    if shared is not None and not (in_use := np.isfinite(analysis.bounds)).all():
        with silenced():  # the unweighted fit has every source in it
            outcome = shared.equation.solve(in_use.astype(float)).tau
    return Scorer.of(analysis, outcome.mean, shared.rows.size if shared and shared.rows else None)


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
    alpha, block = fit.controls, fit.block
    size = sum(unknown.design.rank for unknown in alpha.unknowns)  # they lead the block
    phi = getattr(block.influence, analysis.spec.cov_type)[:, :size]
    if solution.shared and solution.shared.tau is fit and solution.shared.summaries:
        phi = np.vstack([phi, solution.shared.summary_noise @ block.inverse.matrix[:size, size:].T])
    # A study with no weight has no coefficients, so its rows of this map are zero.
    to_raw = linalg.block_diag(
        *(u.design.to_raw[:, : None if u in block.parts else 0] for u in alpha.every)
    )
    scale = np.linalg.norm(to_raw, axis=1)
    loose = np.linalg.norm(to_raw @ block.inverse.null[:, :size].T, axis=1) > 1e-6 * scale
    blank = np.where(loose | (scale == 0), np.nan, 1)
    names = tuple(name for unknown in alpha.every for name in alpha.names(unknown))
    coef, root = to_raw @ block.theta[:size], covariance_root(phi) @ to_raw.T
    found = Inference(names, coef * blank, root * blank, df, analysis.spec.scale)
    if analysis.spec.df_method == "standard":
        return found
    lambdas = solution.shared.lambdas if solution.shared else np.ones(len(analysis.all_studies))
    counts = control_people(analysis, fit, lambdas).through(to_raw).count()
    return replace(found, people=(People.from_counts(np.where(np.isnan(blank), np.inf, counts)),))


def _each_alone(
    shared: SharedFit, projection: Projection, target: Target, order: Array
) -> dict[Any, Inference]:
    """Estimate β_r from each source that determines it, for a forest plot."""
    equation, found = shared.equation, {}
    gradient = projection.gradient
    for s, label in enumerate(equation.analysis.trial.studies):
        with silenced(), suppress(EstimationError):
            alone = equation.alone(s)
            if np.allclose(gradient @ alone.unknown, 0):
                own = project_fit(alone)
                people = alone.people.through(own.gradient)
                found[label] = infer(own.estimate.take(order), target, people=people)
    for effect, summary in zip(target.summaries, equation.summaries, strict=True):
        term = summary.source(by_precision=False)
        K = gradient @ np.linalg.pinv(term.H, 1e-10, hermitian=True)
        if np.allclose(K @ term.H, gradient, atol=1e-6 * np.abs(gradient).max()):
            coef = projection.estimate.coef + K @ term.pull - gradient @ shared.tau.theta
            df = max(effect.n_participants - len(effect.coef), 1)
            found[effect.name] = Inference(target.names(), coef, term.noise @ K.T, df, target.scale)
    return found


def target_of(analysis: Analysis) -> Target:
    """Say what a fit estimates, and whose data it rests on."""
    trial, data = analysis.trial, analysis.data
    squares = [trial.features.get(name) ** 2 for name in numeric_variables(analysis.f_r.encoder)]
    sums = [trial.sum_by_participant(v) for v in (trial.y, trial.y**2, trial.arm, *squares)]
    return Target(
        outcome=data.y.name,
        treatment=data.A.name,
        arms=trial.arms.labels,
        scale=analysis.spec.scale,
        moderators=analysis.f_r.encoder,
        domain=domains_of(analysis.f_r.encoder, trial.features, trial.spans[0]),
        internal=None if data.study is None else trial.studies[0],
        cov_type=analysis.spec.cov_type,
        df_method=analysis.spec.df_method,
        participants=trial.participants,
        sums=np.column_stack([trial.lengths, *sums])[trial.label_order],
        complete=not trial.dropped.any(),
        summaries=analysis.spec.external_effects,
        studies_in_data=data.studies,
        checksums=_checksums(analysis),
    )


def _checksums(analysis: Analysis) -> dict[str, Array]:
    """Summarise the internal study's weights and mediators, in numbers that have no units."""
    trial, mediator, own = analysis.trial, analysis.spec.mediator, analysis.trial.spans[0]
    if trial.weight is None and mediator is None:
        return {"weights": np.array([1.0, 0, 0])}

    def standard(values: Array) -> Array:
        return (values - values.mean()) / (values.std() or 1)

    against = np.array([standard(trial.y[own]), standard(trial.arm[own])]) / len(trial.y[own])
    weight = np.ones(len(trial.y[own])) if trial.weight is None else trial.weight[own]
    weight = weight / weight.mean()
    found = {"weights": np.array([np.mean(weight**2), *against @ weight])}
    if mediator is not None:
        columns = [trial.features.get(*item)[own] for item in mediator.variables.items()]
        # A category is numbered by its levels' counts, which no renaming changes.
        numbers = [np.bincount(c.codes)[c.codes] if hasattr(c, "codes") else c for c in columns]
        found["mediator"] = np.sort(np.abs([against @ standard(c) for c in numbers]), axis=None)
    return found


def _shared_coefficients(shared: SharedFit, target: Target) -> dict[str, Any]:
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
