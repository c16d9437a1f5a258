"""Render a fit's facts as the lines, counts and notes of its printout."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from skmrt._messages import counted, listing
from skmrt._storage import stored
from skmrt.inference.printout import WORDS
from skmrt.inputs.checks import names_a_person
from skmrt.results import wording
from skmrt.results.facts import Facts, Known, Model, Role
from skmrt.results.target import Target

MODEL_KEYS: dict[Role, str] = {
    "outcome": "Outcome model",
    "mediator": "Treatment given the mediator",
    "missingness": "Missing outcomes",
    "density ratio": "Density ratio",
    "variance": "Variance model",
}
_COUNTS = ("participants", "rows", "unavailable", "dropped", "no_outcome", "effective_rows")


@stored("Description")
@dataclass(frozen=True, eq=False)
class Description:
    """The words and counts of a printout. Fits of skmrt 0.3 and earlier stored nothing else."""

    title: str
    facts: Mapping[str, str]
    counts: Sequence[Mapping[str, Any]]
    notes: Sequence[str]


def plain_names(facts: Facts) -> wording.Names:
    """Call the groups participants only where their column does: they may be sites."""
    names = wording.Names()
    if names_a_person(facts.groups_column) or str(facts.groups_column).casefold() == "id":
        names.unit = "participant"
    return names


def _title(facts: Facts) -> str:
    name = wording.METHODS[facts.method][0]
    title = f"{facts.method}: {name}" if name else facts.method
    return f"{title}, pooled naively" if facts.pooled else title


def _groups(facts: Facts) -> str:
    column = facts.groups_column
    if facts.grouped_by == "row":
        return "not given: each row counts as one"
    if facts.grouped_by == "index":
        return "the first level of X's index" + (f", {column}" if column else "")
    return f"column {column}" if column else "as given in `groups`"


def _p_h(facts: Facts, names: wording.Names) -> str:
    if "propensity" not in facts.models:
        assert facts.p_h is not None
        return f"known, {wording.known_words(facts.p_h, names)}".removesuffix(", ")
    how = wording.model_words(facts.models["propensity"], "propensity", facts, names)
    if facts.p_h_estimated_in:
        return f"estimated in study {listing(facts.p_h_estimated_in)} by {how}; known elsewhere"
    return f"estimated by {how}"


def _centring(p: Known | Model, facts: Facts, names: wording.Names) -> str:
    if isinstance(p, Model):
        return f"estimated by {wording.model_words(p, None, facts, names)}"
    return f"fixed at {wording.known_words(p, names) or 'given values'}"


def _bounds(facts: Facts) -> str:
    bounds = {source.study: source.bound for source in facts.sources[1:]}
    if len(set(bounds.values())) == 1:
        return f"{facts.sources[1].bound:g}"
    return ", ".join(f"{bound:g} in {study!r}" for study, bound in bounds.items())


def _method_lines(facts: Facts, names: wording.Names) -> Iterator[tuple[str, str]]:
    """Say how one method was set up."""
    if not facts.has_column_names:
        yield "Columns", "taken by position, as x0, x1 and so on, since X has no names"
    if facts.shared is not None:
        yield "Shared moderators", str(facts.shared)
    yield "Controls", f"{facts.controls}{', by study' if facts.controls_by_study else ''}"
    if facts.mediator is not None:
        yield "Mediator", str(facts.mediator)
    if facts.exposure is not None:
        yield "Exposure", wording.exposure_words(facts.exposure, names)
    if facts.has_sample_weight:
        yield "Sample weights", f"column {facts.weight_column}" if facts.weight_column else "given"
    yield "p_h", _p_h(facts, names)
    for key, p in (("p_r", facts.p_r), ("p_s", facts.p_s)):
        if p is not None:
            yield key, _centring(p, facts, names)
    for role, key in MODEL_KEYS.items():
        if role in facts.models:
            words = wording.model_words(facts.models[role], role, facts, names)
            yield key, f"weighted by {words}" if role == "missingness" else words
    yield from ((f"Outcome of {s.study}", s.outcome) for s in facts.sources if s.outcome)
    if facts.is_bounded:
        yield "Max discrepancy", _bounds(facts)
    if facts.effective_rows is not None:
        n_rows = sum(s.rows for s in facts.sources if s.is_used and s.role != "summary")
        yield "Effective rows", f"{facts.effective_rows:,.0f} of {n_rows:,}"
    if facts.weighting_test is not None:
        yield "Weighting test", str(facts.weighting_test)
    if facts.gamma_zeros:
        yield "Zeros of Γ", wording.zeros_words(facts, names)
    if facts.links:
        yield "Links", wording.links_words(facts, names)


def _lines(facts: Facts, names: wording.Names) -> dict[str, str]:
    """Set out a method, or each member with whatever it does not share with all the others."""
    own = {name: _lines(member, names) for name, member in facts.members.items()}
    first, *others = list(own.values()) or [dict(_method_lines(facts, names))]
    lines = {k: v for k, v in first.items() if all(other.get(k) == v for other in others)}
    common = set(lines)
    for name, member in facts.members.items():
        lines[f"Member {name}"] = _title(member)
        lines |= {f"{name}: {WORDS.get(k, k)}": v for k, v in own[name].items() if k not in common}
    return lines if facts.combined_by is None else {**lines, "Weights": facts.combined_by}


def _notes(facts: Facts, target: Target, names: wording.Names, is_imputed: bool) -> Iterator[str]:
    """Say what a fit assumes, and what it left out."""
    for j, clause in enumerate(wording.assumed(facts, names)):
        yield f"Assumes also that {clause}." if j else f"Assumes that {clause}."
    yield from wording.preparation_words(facts, names, is_imputed)
    if facts.members:
        own = {
            name: list(_notes(m, target, names, is_imputed)) for name, m in facts.members.items()
        }
        for name, notes in own.items():
            for note in notes:
                yield note if all(note in other for other in own.values()) else f"{name}: {note}"
        yield from facts.notes
        return
    if facts.mediator is not None:
        yield wording.UNTESTABLE
    if facts.is_projected:
        yield wording.PROJECTED
    if "within bound" in facts.assumptions:
        yield (
            "Intervals and tests allow for every difference within the bound, which is on the "
            "scale of the effect and must be fixed before the fit."
        )
    elif others := [source.study for source in facts.sources[1:] if source.is_borrowed_in_full]:
        yield (
            f"With no bound, {listing(others)} is borrowed in full, and the intervals allow for no "
            "difference in its effect. To allow for one, set max_discrepancy on PWCLS or PEMEE."
        )
    yield from wording.set_apart_words(facts, names)
    if "variance" in facts.models:
        yield (
            "Weighting by the variance leans on the quiet rows, so it relies more on the model of "
            "the effect."
        )
    if facts.n_dropped_participants:
        people = counted(facts.n_dropped_participants, names.unit)
        yield f"Dropped for missing values, with no row left: {people}."
    if facts.window_length:
        yield f"The effect is that of {wording.window_words(facts.window_length)}."
    if facts.n_weightless:
        yield f"Left out for a sample weight of 0: {counted(facts.n_weightless, 'row')}."
    for role, model in facts.models.items():
        if model.ignored_weights:
            yield f"The {role} model takes no sample weights, so it was trained without them."
    if facts.has_availability and target.is_distal:
        yield "Unavailable rows count, with an effect of zero."
    elif facts.has_availability:
        yield "Effects are conditional on being available."
    if facts.ignores_other_studies:
        yield "Only the internal study's rows are used."
    yield from wording.unmeasured_words(facts, names)
    collinear = {"shared moderators": facts.collinear_shared, "controls": facts.collinear_controls}
    for argument, columns in collinear.items():
        if columns:
            yield f"Left out of the {argument} as collinear: {listing(columns)}."
    yield from facts.notes


def describe_facts(facts: Facts, target: Target) -> Description:
    """Put the facts into a printout's words."""
    names, (reference, *arms) = plain_names(facts), target.arms
    lines = {
        "Outcome": target.outcome or "y",
        "Treatment": f"{target.treatment or 'A'}: {listing(arms)} against {reference!r}",
        "Participants": _groups(facts),
        "Moderators": str(target.moderators.terms),
        **_lines(facts, names),
    }
    counts = []
    for source in facts.sources:
        row = {name.replace("_", " "): getattr(source, name) for name in _COUNTS}
        row["weight"] = None if source.weight is None else round(source.weight, 4)
        known = {name: value for name, value in row.items() if value is not None}
        counts.append({"study": source.study, "role": source.role, **known})
    is_imputed = "imputations" in facts.assumptions
    notes = list(dict.fromkeys(_notes(facts, target, names, is_imputed)))
    return Description(_title(facts), lines, counts, notes)
