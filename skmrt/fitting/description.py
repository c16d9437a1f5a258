"""Put a fitted analysis into words, for the summary."""

from collections.abc import Mapping
from typing import Any

from skmrt._messages import listing
from skmrt.fitting.analysis import Analysis
from skmrt.inputs.terms import Terms
from skmrt.nuisance.density_ratio import effective_size
from skmrt.results.result import Description


def _model(model: Any, cross_fitted: bool) -> str:
    if isinstance(model, Terms):
        return f"logistic regression on {model}"
    steps = [step for _, step in getattr(model, "steps", [("", model)])]
    name = " > ".join(step if isinstance(step, str) else type(step).__name__ for step in steps)
    return f"{name}, " + ("cross-fitted by participant" if cross_fitted else "stacked")


def _centring(value: Any) -> str:
    if isinstance(value, Terms):
        return f"logistic regression on {value}" if value.variables else "estimated constant"
    return f"fixed at {dict(value) if isinstance(value, Mapping) else value}"


def _p_h(analysis: Analysis) -> str:
    trial, given, model = analysis.trial, analysis.source.p_h, analysis.spec.propensity_model
    if not trial.unknown_p_h:
        name = getattr(given, "name", None)
        detail = f", {given:g}" if isinstance(given, float) else f", column {name}" if name else ""
        return f"known{detail}"
    if model is None:
        return "estimated, one constant per study"
    how = _model(model, analysis.p_h.cross_fitted)
    if len(trial.unknown_p_h) == len(trial.studies):
        return f"estimated by {how}"
    studies = listing(trial.studies[s] for s in trial.unknown_p_h)
    return f"estimated in study {studies} by {how}; known elsewhere"


def describe(analysis: Analysis, title: str, assumes: str, extra: Mapping[str, str]) -> Description:
    """Say what was fitted, to which data, and what it rests on."""
    spec, trial, source = analysis.spec, analysis.trial, analysis.source
    reference, *arms = trial.arms.labels
    facts = {
        "Outcome": source.y.name or "y",
        "Treatment": f"{source.A.name or 'A'}: {listing(arms)} against {reference!r}",
        "Moderators": str(spec.moderators),
    }
    if spec.shared is not spec.moderators:
        facts["Shared moderators"] = str(spec.shared)
    facts["Controls"] = str(spec.controls) + (", by study" if spec.controls_by_study else "")
    facts["p_h"] = _p_h(analysis)
    facts["p_r"] = _centring(spec.p_r)
    if spec.p_s is not spec.p_r:
        facts["p_s"] = _centring(spec.p_s)
    if analysis.fitted("m") is not None:
        how = "linear" if spec.outcome_model is None else _model(spec.outcome_model, True)
        facts["Outcome model"] = f"{how}; orthogonal equations"
    counts = trial.counts()
    if tilts := analysis.fitted("tilts"):
        model = spec.shared if spec.density_ratio_model is None else spec.density_ratio_model
        facts["Density ratio"] = _model(model, tilts[1].cross_fitted)
        for s, row in enumerate(counts):
            row["effective rows"] = round(effective_size(tilts[s].weights)) if s else row["rows"]

    notes = [f"Assumes {assumes}"]
    if trial.unknown_p_h:
        notes.append(
            "Assumes also that the model for p_h is right, with no unmeasured confounding."
        )
    if trial.dropped.any():
        notes.append("Assumes also that treatment does not affect which rows are missing.")
    if source.availability is not None:
        notes.append("Effects are conditional on being available.")
    if source.study is not None and not spec.selection.external:
        notes.append("Only the internal study's rows are used.")
    for piece, argument in (("f_s", "shared moderators"), ("g", "controls")):
        if (columns := analysis.fitted(piece)) and columns.design.dropped:
            notes.append(
                f"Left out of the {argument} as collinear: {listing(columns.design.dropped)}."
            )
    return Description(title, {**facts, **extra}, counts, notes)
