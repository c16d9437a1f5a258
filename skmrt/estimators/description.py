"""Record the facts of a fitted analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

from skmrt._messages import listing
from skmrt._storage import VERSION
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.tilting import has_cross_fitted_tilt
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.terms import CONSTANT, Terms
from skmrt.inputs.centring import ProbabilityColumns
from skmrt.inputs.table import Column
from skmrt.inputs.values import is_missing
from skmrt.nuisance.density_ratio import effective_size
from skmrt.nuisance.learners import is_frozen, weight_argument
from skmrt.nuisance.logistic import looks_logistic
from skmrt.nuisance.propensity import Probabilities
from skmrt.results.facts import Facts, Fitting, Known, Model, OutcomeKind, Role, Source

_CONSTANT = Terms((CONSTANT,), "propensity_model", {})
# With nothing borrowed, an estimate rests on none of these.
_OF_OTHER_STUDIES = ("same effect", "same mean effect", "same effect given R", "within bound")
# With no shared moderator, these cannot fail.
_OF_SHARED_MODERATORS = ("linear", "log-linear", "overlap", "linear or density ratio")


def _model(analysis: Analysis, argument: str, model: Any, cross_fitted: bool) -> Model:
    if isinstance(model, Terms):
        return Model("logistic", model)
    inner = model.estimator if isinstance(model, FrozenEstimator) else model
    steps = [step for _, step in getattr(inner, "steps", [("", inner)])]
    names = tuple(type(step).__name__ for step in steps if step not in (None, "passthrough"))
    named = analysis.fitter.raw.get(argument, ())
    columns = tuple(name for name in named if name not in analysis.spec.controls.variables)
    gaps = tuple(n for n in columns if is_missing(analysis.trial.features.with_gaps(n)).any())
    found = Model("learner", names=names, columns=columns, gaps=gaps)
    if is_frozen(model):
        return replace(found, fitting="frozen")
    fitting: Fitting = "stacked"
    if cross_fitted:
        is_stackable = argument != "outcome_model" and looks_logistic(model)
        fitting = "unstackable" if is_stackable else "cross-fitted"
    ignored_weights = analysis.trial.weight is not None and not weight_argument(model)
    return replace(found, fitting=fitting, ignored_weights=ignored_weights)


def _known(given: Any) -> Known:
    by_arm = given if isinstance(given, Mapping) else {None: given}
    named: dict[Any, Any] = {
        arm: value.name if isinstance(value, Column) else value for arm, value in by_arm.items()
    }
    if not all(map(np.isscalar, named.values())):
        return Known()
    return Known({arm: v if isinstance(v, str) else float(v) for arm, v in named.items()})


def _centring(value: Any) -> Known | Model:
    if isinstance(value, Terms):
        return Model("logistic", value)
    return _known(value.given if isinstance(value, ProbabilityColumns) else value)


def _outcome_kind(y: Any) -> OutcomeKind:
    if y.min() < 0 or (y != y.round()).any():
        return "number"
    return "yes/no" if y.max() == 1 else "count"


def _in_use(analysis: Analysis, piece: str, terms: Terms) -> tuple[Terms, tuple[str, ...]]:
    """Return the terms that kept a column, and the columns that were dropped as collinear."""
    columns = analysis.fitted(piece)
    if columns is None:
        return terms, ()
    dropped, encoder = tuple(columns.design.dropped), columns.encoder
    kept = {
        t for name, t in zip(encoder.names, encoder.term_of, strict=True) if name not in dropped
    }
    return terms.having([t for t in terms.terms if not t.degree or str(t) in kept]), dropped


def _models(analysis: Analysis, used: list[int]) -> dict[Role, Model]:
    """Collect the models of the probability of treatment and of missingness."""
    spec, trial = analysis.spec, analysis.trial
    models: dict[Role, Model] = {}
    if set(trial.unknown_p_h) & set(used):
        given = _CONSTANT if spec.propensity_model is None else spec.propensity_model
        model = _model(analysis, "propensity_model", given, analysis.p_h.cross_fitted)
        is_apart = len(trial.unknown_p_h) > 1 and (spec.is_bounded or given is _CONSTANT)
        models["propensity"] = replace(model, studies="apart") if is_apart else model
    missingness = analysis.missingness
    if missingness is not None and not trial.seen[trial.in_studies(used)].all():
        given = spec.controls if spec.missingness_model is None else spec.missingness_model
        model = _model(analysis, "missingness_model", given, missingness.cross_fitted)
        models["missingness"] = replace(model, studies="apart") if analysis.external else model
    return models


def _common(
    analysis: Analysis, method: str, assumptions: Sequence[str], shared: SharedFit | None = None
) -> Facts:
    """Record what any method was given, what it left out, and what it assumes of its data."""
    spec, trial, data = analysis.spec, analysis.trial, analysis.data
    index, weights = data.table.index, data.sample_weight
    groups_column, is_indexed = data.groups and data.groups.name, False
    if data.groups is None and isinstance(index, pd.MultiIndex):
        groups_column, is_indexed = index.names[0], True
    # A study that a bound gave no weight has no part in the counts, models or assumptions.
    used = [s for s in analysis.all_studies if shared is None or shared.lambdas[s]]
    estimated_in = tuple(trial.studies[s] for s in trial.unknown_p_h if s in used)
    is_known_somewhere, models = len(estimated_in) < len(used), _models(analysis, used)
    holds = {
        "known p_h": is_known_somewhere,
        "estimated p_h": bool(estimated_in),
        **dict.fromkeys(assumptions, True),
        "dropped rows": trial.dropped[used].any(),
        "missing at random": "missingness" in models,
    }
    controls, collinear = _in_use(analysis, "g", spec.controls)
    notes = [
        f"The values given as {argument} are not those of the column {name!r} of X, though they "
        "go by its name here."
        for argument, name in data.namesakes.items()
    ]
    if (g := analysis.fitted("g")) and (splines := g.encoder.merged_knots):
        notes.append(f"{listing(splines)} had tied knots, and was fitted with the distinct knots.")
    # `window` marks its frame, and pandas hands the mark on to the column of weights.
    mark = getattr(data.arguments.get("sample_weight"), "attrs", {})
    is_window_weight = weights is not None and weights.name == "weight"
    return Facts(
        method=method,
        version=VERSION,
        sources=tuple(
            Source(**{key.replace(" ", "_"): value for key, value in row.items()})
            for row in trial.counts()
        ),
        outcome_kind=_outcome_kind(trial.outcomes),
        assumptions=tuple(key for key in holds if holds[key]),
        notes=tuple(dict.fromkeys(notes)),
        grouped_by="index" if is_indexed else "row" if data.groups is None else "groups",
        groups_column=None if groups_column is None else str(groups_column),
        study_column=None if data.study is None else data.study.name,
        taken_from_x=data.named_columns,
        has_column_names=data.table.has_names,
        has_availability=data.availability is not None,
        has_sample_weight=weights is not None,
        weight_column=None if weights is None else weights.name,
        window_length=mark.get("window_length") if is_window_weight else None,
        ignores_other_studies=data.study is not None and not spec.selection.external,
        n_weightless=int(trial.weightless[used].sum()),
        n_dropped_participants=int(trial.dropped_participants[used].sum()),
        controls=controls,
        controls_by_study=spec.controls_by_study and bool(analysis.external),
        collinear_controls=collinear,
        unmeasured=tuple(spec.unmeasured.items()),
        exposure=spec.exposure,
        mediator=spec.mediator,
        p_h=_known(data.p_h) if is_known_somewhere else None,
        p_h_estimated_in=estimated_in if is_known_somewhere else (),
        models=models,
        pooled=spec.pooled,
    )


def _with_borrowing(facts: Facts, shared: SharedFit) -> Facts:
    """Add the summaries, the bound and the variance model."""
    analysis = shared.equation.analysis
    spec, trial, sources = analysis.spec, analysis.trial, list(facts.sources)
    for effect in spec.external_effects:
        summary = Source(
            effect.name,
            "summary",
            effect.n_participants,
            effect.n_rows,
            outcome=effect._fields["outcome"],
            is_table=effect._sums is None,
            lacks_correlation=effect.cov is None,
        )
        sources.append(summary)
    if spec.is_bounded:
        bounds = [None, *map(float, analysis.bounds[1:])]
        sources = [
            replace(source, bound=bound, weight=float(weight))
            for source, bound, weight in zip(sources, bounds, shared.lambdas, strict=True)
        ]
        controls = shared.tau.controls
        facts = replace(
            facts,
            assumptions=tuple(
                "within bound" if a == "same effect" else a for a in facts.assumptions
            ),
            controls_by_study=facts.controls_by_study
            or bool(controls and controls.layout.shared is None),
        )
    if shared.rows is not None:
        given = spec.variance_model
        if isinstance(given, str | Terms):
            model = Model("gamma", given if isinstance(given, Terms) else None)
            if analysis.external:
                model = replace(model, studies="apart" if spec.is_bounded else "as a term")
        else:
            model = _model(analysis, "variance_model", given, True)
        size = effective_size(shared.rows.precision * shared.lambdas[trial.study], trial.weight)
        facts = replace(facts, models={**facts.models, "variance": model}, effective_rows=size)
    return replace(facts, sources=tuple(sources))


def _needed(facts: Facts) -> tuple[str, ...]:
    """Keep those of a method's assumptions that this fit rests on."""
    keys = list(facts.assumptions)
    if facts.shared is not None and not facts.shared.variables:
        keys = [key for key in keys if key not in _OF_SHARED_MODERATORS]
        keys = ["same mean effect" if key == "same effect" else key for key in keys]
    if not any(source.is_used for source in facts.sources[1:]):
        keys = [key for key in keys if key not in _OF_OTHER_STUDIES]
    return tuple(keys)


def describe(
    analysis: Analysis, method: str, assumptions: Sequence[str], shared: SharedFit | None
) -> Facts:
    """Record the facts of a fit to a proximal outcome."""
    spec, facts = analysis.spec, _common(analysis, method, assumptions, shared)
    models, sources = dict(facts.models), facts.sources
    if analysis.fitted("m") is not None:
        models["outcome"] = Model("linear")
        if spec.outcome_model is not None:
            models["outcome"] = _model(analysis, "outcome_model", spec.outcome_model, True)
    if tilts := analysis.fitted("tilts"):
        given = spec.shared if spec.density_ratio_model is None else spec.density_ratio_model
        models["density ratio"] = _model(
            analysis, "density_ratio_model", given, has_cross_fitted_tilt(analysis)
        )
        sources = tuple(
            replace(source, effective_rows=round(tilts[s].size) if s else source.rows)
            for s, source in enumerate(sources)
        )
    p_s = None if spec.p_s is spec.p_r else _centring(spec.p_s)
    facts = replace(facts, sources=sources, models=models, p_r=_centring(spec.p_r), p_s=p_s)
    if spec.shared is not spec.moderators:
        terms, collinear = _in_use(analysis, "f_s", spec.shared)
        facts = replace(facts, shared=terms, collinear_shared=collinear)
    if shared is not None:
        facts = _with_borrowing(facts, shared)
    return replace(facts, assumptions=_needed(facts))


def describe_distal(
    analysis: Analysis,
    method: str,
    assumptions: Sequence[str],
    fitting: Fitting,
    given_mediator: Probabilities | None,
) -> Facts:
    """Record the facts of a fit to a distal outcome. `fitting` is that of its outcome models."""
    spec, facts = analysis.spec, _common(analysis, method, assumptions)
    models: dict[Role, Model] = {**facts.models, "outcome": Model("linear", fitting=fitting)}
    if spec.outcome_model is not None:
        models["outcome"] = _model(analysis, "outcome_model", spec.outcome_model, True)
    if given_mediator is not None:
        assert spec.mediator is not None
        default = spec.controls | spec.mediator
        given = default if spec.mediator_model is None else spec.mediator_model
        models["mediator"] = _model(analysis, "mediator_model", given, given_mediator.cross_fitted)
    return replace(facts, models=models)
