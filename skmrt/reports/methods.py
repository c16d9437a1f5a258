"""The methods of a paper, from the facts that the fits recorded."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from skmrt._messages import counted
from skmrt.reports.labels import Labels
from skmrt.reports.paragraphs import Paragraphs, Statement, Varying
from skmrt.results import wording
from skmrt.results.facts import Facts, Known, Model, Role, Source
from skmrt.results.references import REFERENCES, cite
from skmrt.results.reporting import final_estimator
from skmrt.results.result import Result
from skmrt.results.wording import in_a_list

_ESTIMANDS = {
    "proximal": "causal excursion effect",
    "distal": "distal causal excursion effect",
    "mediated": "direct and indirect causal excursion effects",
}
_MODELS: dict[Role, str] = {
    "propensity": "The probability of treatment was estimated by",
    "outcome": "The outcome was modelled by",
    "mediator": "The treatment given the mediator was modelled by",
    "missingness": "Observed outcomes were weighted by the inverse of their probability, from",
    "density ratio": "The other studies were weighted to resemble the trial by",
    "variance": "Rows were weighted by their precision, from",
}


def _points(n: int) -> str:
    return counted(n, "decision point")


@dataclass(frozen=True, eq=False)
class _Fit:
    """One method: a whole fit, or a member of the meta-estimator whose `result` it is."""

    warnings: list[str]
    result: Result
    facts: Facts
    labels: Labels
    is_one_of_a_series: bool  # of fits with different moderators

    def units(self, n: int) -> str:
        return f"{n:,} {self.labels.unit if n == 1 else self.labels.units}"

    def size(self, source: Source) -> str:
        rows = _points(source.rows)
        if others := self.labels.other_units(source):
            return f"{source.participants:,} {others} and {rows}"
        is_grouped = self.facts.grouped_by != "row" or source.role == "summary"
        return f"{self.units(source.participants)} and {rows}" if is_grouped else rows

    def study(self, source: Source) -> str:
        is_unnamed = source.role == "internal" and self.result.target.internal is None
        return "the trial" if is_unnamed else f"the study {self.labels.study(source.study)}"


def _estimand(fit: _Fit) -> Iterator[Statement]:
    target, facts, labels = fit.result.target, fit.result.facts, fit.labels
    treatment = labels.column(target.treatment) if target.treatment else "the treatment"
    outcome = labels.column(target.outcome) if target.outcome else "the outcome"
    reference, *arms = map(labels.arm, target.arms)
    among = ", at available decision points" if facts.has_availability else ""
    if facts.has_availability and target.is_distal:
        among = ", counting unavailable decision points with no effect"
    yield Varying(
        f"We estimated the {_ESTIMANDS[target.estimand]} of {treatment} ({in_a_list(arms)} against "
        f"{reference}) on",
        f"{outcome}, as a {wording.quantity_words(target.scale, facts)}{among}",
    )
    if facts.window_length:
        yield f"The effect is that of {wording.window_words(facts.window_length)}."
    if facts.exposure is not None:
        exposure = wording.exposure_words(facts.exposure, labels)
        yield Varying("Rates were taken relative to the exposure", exposure)
    if facts.mediator is not None:
        yield Varying("The mediator was", labels.formula(facts.mediator))
    if (moderators := target.moderators.terms).variables:
        no_intercept = "" if moderators.has_intercept else ", with no intercept"
        yield Varying(
            "We allowed the effect to vary with", labels.formula(moderators) + no_intercept
        )
    else:
        yield "The effect was averaged over decision points, with no moderator."


def _left_out(fit: _Fit) -> Iterator[Statement]:
    facts = fit.facts
    sources = [source for source in facts.sources if source.is_used]
    reasons = {
        "dropped": "We left out {} with missing values",
        "no_outcome": "The outcome was missing at {}",
    }
    if not fit.result.target.is_distal:
        reasons = {"unavailable": "We left out {} as unavailable", **reasons}
    for reason, sentence in reasons.items():
        counts = {s.study: n for s in sources if (n := getattr(s, reason))}
        each = in_a_list(f"{n:,} in {fit.labels.study(study)}" for study, n in counts.items())
        if counts:
            by_study = f" ({each})" if len(sources) > 1 else ""
            yield f"{sentence.format(_points(sum(counts.values())))}{by_study}."
    if facts.n_dropped_participants and facts.grouped_by != "row":
        yield f"Missing values left {fit.units(facts.n_dropped_participants)} with no data."
    if facts.n_weightless:
        why = ", as when a treatment followed within the window" if facts.window_length else ""
        yield f"We left out {_points(facts.n_weightless)} with a weight of 0{why}."


def _data(fit: _Fit) -> Iterator[Statement]:
    facts, labels, own = fit.facts, fit.labels, fit.result.facts.sources[0]
    name = "" if fit.result.target.internal is None else f" of {fit.study(own)}"
    yield Varying(f"The analysis{name} had", fit.size(own))
    if facts.groups_column:
        column = labels.column(facts.groups_column)
        yield Varying(f"We counted one {labels.unit} for each value of", f"“{column}”")
    yield from _left_out(fit)
    if facts.window_length:
        # The mark of a window survives a product with other weights, so there may be some.
        yield (
            "The decision points' weights included the inverse probability of no further "
            "treatment, and the effect is averaged by any other factor in them."
        )
    elif facts.has_sample_weight:
        column = f" ({labels.column(facts.weight_column)})" if facts.weight_column else ""
        yield f"Decision points carried sample weights{column}, which help to define the effect."
    whole, imputations = fit.result.facts, fit.result.inference.imputations
    for part in (whole, facts):  # a member has a pipeline of its own
        yield from wording.preparation_words(part, labels, is_imputed=imputations is not None)
    if imputations is not None:
        yield (
            f"Fits to {imputations.count} imputed data sets were pooled by Rubin's rules "
            f"({cite('rubin1987', 'barnard1999')})."
        )
    elif not any(map(_may_have_gaps, [whole, *(part for _, part in whole.parts())])):
        yield "No value in use was missing."


def _may_have_gaps(facts: Facts) -> bool:
    steps = facts.preparation  # a step of any kind may have filled them in
    lost = [s.dropped or s.no_outcome for s in facts.sources if s.is_used]
    gaps = [model.gaps for model in facts.models.values()]
    return any([steps.imputers, steps.has_transformer, facts.unmeasured, *lost, *gaps])


def _estimator(facts: Facts) -> str:
    name, reference = wording.METHODS[facts.method]
    if reference is None:
        return (
            f"the {name} ({facts.method}), a method of skmrt's own that builds on EMEE "
            f"({cite('qian2021')}) and P-WCLS ({cite('huch2025')})"
        )
    article = {"EMEE": "the ", "DCEE": "the estimator of the ", "MCEE": "the estimator of "}
    pooled = ", on the rows of all studies together" if facts.pooled else ""
    return f"{article.get(facts.method, '')}{name} ({facts.method}; {cite(reference)}){pooled}"


def _centring(p: Known | Model, fit: _Fit) -> str:
    if isinstance(p, Known):
        return wording.known_words(p, fit.labels) or "as given"
    return f"estimated by {wording.model_words(p, None, fit.facts, fit.labels)}"


def _method(fit: _Fit) -> Iterator[Statement]:
    facts, whole, labels = fit.facts, fit.result.facts, fit.labels
    if whole.members and whole.combined_by:
        members = in_a_list(f"“{name}”" for name in whole.members)
        yield (
            f"We combined {len(whole.members)} estimators, the members {members}, with "
            f"{whole.combined_by} weights ({cite('huch2025')})."
        )
    yield Varying("We used", _estimator(facts))
    if facts.omits_internal_estimate:
        yield "The estimate from the trial's own rows alone was not used."
    if facts.combined_by:
        yield Varying(
            "The method's component estimates were combined with", f"{facts.combined_by} weights"
        )
    if facts.controls is None or not facts.controls.variables:
        yield "There was no control variable."
    elif fit.is_one_of_a_series:  # so that one sentence can serve them all
        moderators = fit.result.target.moderators.terms.terms
        rest = facts.controls.having(t for t in facts.controls.terms if t not in moderators)
        yield Varying("We controlled for", in_a_list(["any moderators", *labels.terms(rest)]))
    else:
        yield Varying("We controlled for", labels.formula(facts.controls))
    yield from wording.unmeasured_words(facts, labels)
    if facts.controls_by_study:
        yield "Each study had its own intercept and coefficients for any controls."
    if facts.collinear_controls:
        yield "Further columns of the controls were collinear with the rest, and were left out."
    if chosen := dict.fromkeys([*whole.preparation.searched, *facts.preparation.searched]):
        yield f"Cross-validation chose {in_a_list(chosen)}; the intervals take that as fixed."


def _models(fit: _Fit) -> Iterator[Statement]:
    facts, labels = fit.facts, fit.labels
    if facts.p_h is not None:
        known = wording.known_words(facts.p_h, labels)
        ending = f"known ({known})" if known else "known"
        if facts.p_h_estimated_in:
            ending += f", except in {in_a_list(map(labels.study, facts.p_h_estimated_in))}"
        yield Varying("The probability of treatment was taken as", ending)
    for role, model in facts.models.items():
        words = wording.model_words(model, role, facts, labels)
        if role == "propensity" and facts.p_h_estimated_in:
            yield Varying("Where it was not known, the probability of treatment came from", words)
        else:
            yield Varying(_MODELS[role], words)
        if model.ignored_weights:
            yield f"The {role} model takes no sample weights, so it was trained without them."
    if any(model.fitting in ("cross-fitted", "unstackable") for model in facts.models.values()):
        yield f"Cross-fitting followed {cite('chernozhukov2018', in_text=True)}."
    if facts.p_r is not None:
        yield Varying("The probability that centres the treatment was", _centring(facts.p_r, fit))
    if facts.p_s is not None:
        yield Varying(
            "The centring probability of the shared effect was", _centring(facts.p_s, fit)
        )
    if facts.gamma_zeros:
        yield f"Given the moderators, we took it that {wording.zeros_words(facts, labels)}."
    if facts.links:
        yield f"The link of a shared moderator's mean was {wording.links_words(facts, labels)}."
    if facts.is_projected:
        yield wording.PROJECTED


def _percent(shares: Sequence[float]) -> str:
    low, high = (f"{share:z.0%}".replace("-", "−") for share in (min(shares), max(shares)))
    return low if low == high else f"{low} to {high}"


def _borrowing(fit: _Fit) -> Iterator[Statement]:
    whole, scale = fit.result.facts, fit.result.target.scale
    used = [source for source in whole.sources[1:] if source.is_borrowed]
    if used:
        forms = {"summary": "a summary of ", "external": ""}
        sized = (f"{forms[s.role]}{fit.study(s)} ({fit.size(s)})" for s in used)
        yield f"We borrowed from {in_a_list(sized)}."
    if (shared := fit.facts.shared) is not None and shared.variables:
        yield Varying("The shared moderators were", fit.labels.formula(shared))
    elif used and len(fit.facts.sources) > 1 and not fit.facts.pooled:
        yield "There was no shared moderator."
    if names := in_a_list(fit.labels.study(s.study) for s in used if s.is_borrowed_in_full):
        yield (
            f"The data of {names} were borrowed in full, with no allowance for a difference in the "
            "effect."
        )
    elif used and not whole.is_bounded:
        yield "No allowance was made for a difference in the other studies' effect."
    elif used:
        bounds = [f"{s.bound:g}{scale.qualifier}" for s in used]
        each = (f"{b} ({fit.labels.study(s.study)})" for b, s in zip(bounds, used, strict=True))
        yield Varying(
            "Given any shared moderators, each other study's effect was allowed to differ from the "
            "trial's by",
            f"a root mean square of {bounds[0] if len(set(bounds)) == 1 else in_a_list(each)}",
        )
        yield (
            "The studies' weights were chosen to shorten the intervals, and intervals and tests "
            f"allow for the worst bias within the bound ({cite('armstrong2018')})."
        )
        weights = [f"weight {s.weight:.2g} to {fit.study(s)}" for s in used if s.weight is not None]
        averaged = "" if fit.result.inference.imputations is None else ", averaged over imputations"
        if weights:
            yield Varying("Against 1 for the trial, we gave", in_a_list(weights) + averaged)
    if used and whole.sources[0].shares:
        shares = (f"{_percent(s.shares)} for {fit.study(s)}" for s in (whole.sources[0], *used))
        by_term = ", over its terms," if len(whole.sources[0].shares) > 1 else ""
        yield Varying(f"The shares of the estimate{by_term} were", in_a_list(shares))
    yield from wording.set_apart_words(whole, fit.labels)
    for source in (s for s in whole.sources[1:] if not (s.is_used or s.set_apart_by)):
        why = "its bound was infinite"
        if source.bound != float("inf"):
            why = f"its bound of {source.bound:g}{scale.qualifier} gave it a weight of 0"
        yield f"Nothing was borrowed from {fit.study(source)}, since {why}."


def _inference(fit: _Fit) -> Iterator[Statement]:
    result, variance = fit.result, "the sandwich estimator"
    if result.target.cov_type == "jackknife":
        variance = f"a one-step jackknife ({cite('mancl2001')})"
    clusters = f"clustered by {fit.labels.unit}"
    if fit.facts.grouped_by == "row":
        clusters = "with every row taken as independent"
    yield Varying("Standard errors came from", f"{variance}, {clusters}")
    df = result.inference.table(0.05)["df"].round(1)
    degrees = f"{df.min():g} to {df.max():g}" if df.max() > df.min() else f"{df.min():g}"
    yield Varying("Intervals and tests used the t distribution on", degrees, " degrees of freedom")
    if result.target.df_method == "effective":
        units = "rows" if fit.facts.grouped_by == "row" else fit.labels.units
        yield (
            "Each coefficient's degrees of freedom were limited by the effective number of "
            f"{units} behind it, after {cite('carter2017', in_text=True)}."
        )
    else:
        yield "The degrees of freedom followed skmrt's standard rule."
    if version := fit.facts.version:
        yield Varying("We used skmrt", version)
    else:
        yield "We used skmrt, in a version that the stored fit does not record."


def _assumptions(fit: _Fit) -> Iterator[Statement]:
    yield from wording.assumed(fit.facts, fit.labels)
    if fit.result.facts.members:
        yield from wording.assumed(fit.result.facts, fit.labels)


def _caveats(fit: _Fit) -> Iterator[Statement]:
    if fit.facts.mediator is not None:
        yield wording.UNTESTABLE
    yield from (f"The fit noted: “{note}”" for note in (*fit.facts.notes, *fit.result.facts.notes))
    for warning in dict.fromkeys([*fit.warnings, *fit.result.facts.preparation.warnings]):
        yield f"The fit raised this warning: “{warning}”"


_TOPICS: list[Callable[[_Fit], Iterator[Statement]]]
_TOPICS = [_estimand, _data, _method, _models, _borrowing, _assumptions, _inference, _caveats]


def write_methods(
    fits: Mapping[str, Any], results: Mapping[str, Result], labels: Labels
) -> tuple[str, list[str]]:
    """Return the paragraphs, with a blank line between them, and the works that they cite."""
    parts = {}
    is_series = len({str(result.target.moderators.terms) for result in results.values()}) > 1
    for title, result in results.items():
        warnings = final_estimator(fits[title]).warnings_
        for path, facts in result.facts.parts():
            parts[title, *path] = _Fit(warnings, result, facts, labels.of(result), is_series)
    writer, paragraphs = Paragraphs(parts), []
    for topic in _TOPICS:
        grouped = writer.by_scope({part: topic(fit) for part, fit in parts.items()})
        if topic is _assumptions:  # its statements are clauses
            grouped = {
                scope: [f"The analysis assumes {in_a_list((f'that {c}' for c in clauses), '; ')}."]
                for scope, clauses in grouped.items()
            }
        # A line break in a user's name must not pass for the end of a paragraph.
        paragraphs += [paragraph.replace("\n", " ") for paragraph in writer.write(grouped)]
    text = "\n\n".join(paragraphs)
    without_brackets = re.sub(r"[()]", "", text)
    return text, sorted(work for key, work in REFERENCES.items() if cite(key) in without_brackets)
