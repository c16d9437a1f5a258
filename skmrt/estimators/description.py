"""Put a fitted analysis into words, for the summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skmrt._messages import counted, listing
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.tilting import has_cross_fitted_tilt
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.terms import Terms
from skmrt.inputs.centring import ProbabilityColumns
from skmrt.nuisance.density_ratio import effective_size
from skmrt.nuisance.learners import is_frozen, weight_argument
from skmrt.nuisance.logistic import looks_logistic
from skmrt.nuisance.propensity import Probabilities
from skmrt.results.result import Description

_LEARNERS = (
    "propensity_model",
    "outcome_model",
    "density_ratio_model",
    "missingness_model",
    "variance_model",
    "mediator_model",
)


def _model(model: Any, cross_fitted: bool, stackable: bool = True) -> str:
    if isinstance(model, Terms):
        return f"logistic regression on {model}"
    steps = [step for _, step in getattr(model, "steps", [("", model)])]
    name = " > ".join(step if isinstance(step, str) else type(step).__name__ for step in steps)
    if is_frozen(model):
        return f"{name}, trained beforehand"
    if not cross_fitted:
        return f"{name}, stacked"
    unconfirmed = ", since its fit does not solve a ridge logistic score, so cannot be stacked"
    return f"{name}, cross-fitted by participant" + unconfirmed * (
        stackable and looks_logistic(model)
    )


def _centring(value: Any) -> str:
    if isinstance(value, Terms):
        return f"logistic regression on {value}" if value.variables else "estimated constant"
    if isinstance(value, ProbabilityColumns):
        return f"column {', '.join(value.variables)}"
    return f"fixed at {dict(value) if isinstance(value, Mapping) else value}"


def _p_h(analysis: Analysis) -> str:
    trial, given, model = analysis.trial, analysis.data.p_h, analysis.spec.propensity_model
    if not trial.unknown_p_h:
        name = getattr(given, "name", None)
        detail = f", {given:g}" if isinstance(given, float) else f", column {name}" if name else ""
        return f"known{detail}"
    if model is None:
        return "estimated, one constant per study"
    how = _model(model, analysis.p_h.cross_fitted)
    if analysis.spec.is_bounded and len(trial.unknown_p_h) > 1:
        how += ", within each study"
    if len(trial.unknown_p_h) == len(trial.studies):
        return f"estimated by {how}"
    studies = listing(trial.studies[s] for s in trial.unknown_p_h)
    return f"estimated in study {studies} by {how}; known elsewhere"


def _describe_borrowing(
    shared: SharedFit, facts: dict[str, str], counts: list[dict[str, Any]], notes: list[str]
) -> None:
    """Add the summaries, the bound and the variance model."""
    analysis, sources = shared.equation.analysis, shared.equation.sources
    spec, trial = analysis.spec, analysis.trial
    for effect in spec.external_effects:
        sizes = {"participants": effect.n_participants, "rows": effect.n_rows}
        counts.append({"study": effect.name, "role": "summary", **sizes})
        if outcome := effect._fields["outcome"]:
            facts[f"Outcome of {effect.name}"] = outcome
        if effect.cov is None:
            notes.append(
                f"Assumes also that the coefficients of {effect.name!r} have the internal study's "
                "correlation."
            )
    if spec.max_discrepancy is not None:
        bounds = dict(zip(sources.names[1:], sources.bounds[1:], strict=True))
        each = ", ".join(f"{bound:g} in {name!r}" for name, bound in bounds.items())
        facts["Max discrepancy"] = bound = (
            each if np.ptp(sources.bounds[1:].clip(max=1e100)) else f"{sources.bounds[1]:g}"
        )
        for row, weight in zip(counts, shared.lambdas, strict=True):
            row["weight"] = round(float(weight), 4)
        controls = shared.tau.controls
        if controls and controls.layout.shared is None and not spec.controls_by_study:
            facts["Controls"] += ", by study"
        form = spec.scale.form
        notes[0] = (
            f"Assumes that the internal effect given the shared moderators is {form} in their "
            f"terms, and that each external study's effect ({spec.scale}) differs from it by at "
            f"most {bound}, as a root mean square over that study's rows. Intervals and tests "
            "hold for every difference within that bound, which must be fixed before the fit."
        )
    if shared.rows is not None:
        model = spec.variance_model
        if isinstance(model, str | Terms):
            terms = "splines of the shared moderators" if isinstance(model, str) else model
            study = "within each study" if spec.is_bounded else "and the study"
            facts["Variance model"] = f"Gamma regression on {terms}, {study}"
        else:
            facts["Variance model"] = _model(model, True)
        size = effective_size(shared.rows.precision * shared.lambdas[trial.study], trial.weight)
        facts["Effective rows"] = f"{size:,.0f} of {len(trial.y):,}"
        notes.append(
            "Weighting by the variance leans on the quiet rows, so it relies more on the model "
            "of the effect."
        )


def _facts(analysis: Analysis) -> dict[str, str]:
    """Say what any method was given."""
    spec, trial, data = analysis.spec, analysis.trial, analysis.data
    reference, *arms = trial.arms.labels
    facts = {
        "Outcome": data.y.name or "y",
        "Treatment": f"{data.A.name or 'A'}: {listing(arms)} against {reference!r}",
        "Participants": data.participants_from,
        "Moderators": str(spec.moderators),
    }
    if not data.table.has_names:
        facts["Columns"] = "taken by position, as x0, x1 and so on, since X has no names"
    if spec.shared is not spec.moderators:
        facts["Shared moderators"] = str(spec.shared)
    facts["Controls"] = str(spec.controls) + (", by study" if spec.controls_by_study else "")
    if spec.exposure is not None:
        facts["Exposure"] = str(spec.exposure).removeprefix("0 + ")
    if data.sample_weight is not None:
        name = data.sample_weight.name
        facts["Sample weights"] = f"column {name}" if name else "given"
    facts["p_h"] = _p_h(analysis)
    return facts


def _notes(analysis: Analysis) -> list[str]:
    """Say what any method assumes of its data, and what it left out."""
    spec, trial, notes = analysis.spec, analysis.trial, []
    if trial.unknown_p_h:
        notes.append(
            "Assumes also that the model of the probability of treatment is right, with no "
            "unmeasured confounding."
        )
    if trial.dropped.any():
        notes.append("Assumes also that treatment does not affect which rows are missing.")
    if trial.n_dropped_participants:
        people = counted(trial.n_dropped_participants, "participant")
        notes.append(f"Dropped for missing values, with no row left: {people}.")
    if trial.observed is not None:
        notes.append(
            "Assumes also that, given the arm and the terms of missingness_model, whether an "
            "outcome is observed does not depend on its value."
        )
    if trial.n_weightless:
        notes.append(f"{trial.n_weightless:,} rows have a sample weight of 0 and are left out.")
    for name in _LEARNERS if trial.weight is not None else ():
        if hasattr(learner := getattr(spec, name), "fit") and not weight_argument(learner):
            notes.append(f"{name} takes no sample weights, so it was trained without them.")
    if analysis.data.availability is not None:
        notes.append(
            "Unavailable rows count, with an effect of zero."
            if spec.selection.is_distal
            else "Effects are conditional on being available."
        )
    if analysis.data.study is not None and not spec.selection.external:
        notes.append("Only the internal study's rows are used.")
    for piece, argument in (("f_s", "shared moderators"), ("g", "controls")):
        if (columns := analysis.fitted(piece)) and columns.design.dropped:
            notes.append(
                f"Left out of the {argument} as collinear: {listing(columns.design.dropped)}."
            )
    if (controls := analysis.fitted("g")) and (splines := controls.encoder.merged_knots):
        notes.append(f"{listing(splines)} had tied knots, and was fitted with the distinct knots.")
    return list(dict.fromkeys(notes + analysis.notes))


def describe_distal(
    analysis: Analysis, title: str, assumes: str, how: str, given_mediator: Probabilities | None
) -> Description:
    """Describe a fit to a distal outcome. `how` is about its linear outcome models."""
    spec, facts = analysis.spec, _facts(analysis)
    learner = spec.outcome_model
    facts["Outcome model"] = how if learner is None else _model(learner, True, stackable=False)
    if given_mediator is not None:
        assert spec.mediator is not None
        model = (
            spec.controls | spec.mediator if spec.mediator_model is None else spec.mediator_model
        )
        facts["Mediator"] = str(spec.mediator)
        facts["Treatment given the mediator"] = _model(model, given_mediator.cross_fitted)
    notes = [f"Assumes {assumes}", *_notes(analysis)]
    return Description(title, facts, analysis.trial.counts(), notes)


def describe(
    analysis: Analysis, title: str, assumes: str, extra: Mapping[str, str], shared: SharedFit | None
) -> Description:
    """Say what was fitted, to which data, and what it rests on."""
    spec, facts, counts = analysis.spec, _facts(analysis), analysis.trial.counts()
    facts["p_r"] = _centring(spec.p_r)
    if spec.p_s is not spec.p_r:
        facts["p_s"] = _centring(spec.p_s)
    if analysis.fitted("m") is not None:
        learner = spec.outcome_model
        how = "linear" if learner is None else _model(learner, True, stackable=False)
        facts["Outcome model"] = f"{how}; orthogonal equations"
    if (missingness := analysis.missingness) is not None:
        model = spec.controls if spec.missingness_model is None else spec.missingness_model
        how = _model(model, missingness.cross_fitted)
        study = ", within each study" if missingness.apart else " and the study"
        facts["Missing outcomes"] = (
            f"weighted by {how}, with the arm{study * bool(analysis.external)}"
        )
    if tilts := analysis.fitted("tilts"):
        model = spec.shared if spec.density_ratio_model is None else spec.density_ratio_model
        facts["Density ratio"] = _model(model, has_cross_fitted_tilt(analysis))
        for s, row in enumerate(counts):
            row["effective rows"] = round(tilts[s].size) if s else row["rows"]

    notes = [f"Assumes {assumes}"]
    if shared is not None:
        _describe_borrowing(shared, facts, counts, notes)
    others = [row["study"] for row in counts[1:]]
    if others and not spec.is_bounded:
        notes.append(
            f"With no bound, {listing(others)} is borrowed in full, and the intervals allow for no "
            "difference in its effect. To allow for one, set max_discrepancy on PWCLS or PEMEE."
        )
    return Description(title, {**facts, **extra}, counts, notes + _notes(analysis))
