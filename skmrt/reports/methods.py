"""A methods paragraph, from what the fits themselves recorded."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from skmrt._messages import counted
from skmrt._storage import VERSION
from skmrt.reports.labels import Labels, in_a_list
from skmrt.results.references import REFERENCES, cite
from skmrt.results.reporting import final_estimator
from skmrt.results.result import Result

# By the start of a summary's title.
_SOURCES = {
    "WCLS": ["boruvka2018"], "EMEE": ["qian2021"], "P-EMEE": ["qian2021", "huch2025"],
    "DCEE": ["qian2025"], "MCEE": ["qian2025b"],
}  # fmt: skip
_SENTENCES = {
    "Exposure": "Counts were taken relative to the exposure {}.",
    "Sample weights": "Rows carried sample weights ({}).",
    "Missing outcomes": "Missing outcomes were allowed for: the observed ones were {}.",
    "Density ratio": "The other studies were weighted to resemble this one by {}.",
    "Variance model": "Rows were weighted by their precision, from {}.",
    "Outcome model": "The outcome model was {}.",
    "Treatment given the mediator": "The treatment given the mediator was modelled by {}.",
    "Weights": "The component estimates were combined with {} weights.",
    "Zeros of Γ": "These means of shared moderators were taken not to vary: {}.",
    "Links": "The shared moderators' means had the links {}.",
}


def _estimand(result: Result, labels: Labels) -> Iterator[str]:
    target, facts = result.target, result.description.facts
    treatment = labels(target.treatment) if target.treatment else "the treatment"
    outcome = labels(target.outcome) if target.outcome else "the outcome"
    reference, *arms = map(labels, target.arms)
    kind = {
        "proximal": "causal excursion effect",
        "distal": "distal causal excursion effect",
        "mediated": "direct and indirect causal excursion effects",
    }[target.estimand]
    scale = f"a {target.scale.back_name or 'difference in means'}"
    notes = " ".join(result.description.notes)
    among = ", at available decision points" * ("conditional on being available" in notes)
    among += ", counting unavailable decision points with no effect" * (
        "Unavailable rows count" in notes
    )
    yield (
        f"We estimated the {kind} of {treatment} ({in_a_list(arms)} against {reference}) on "
        f"{outcome}, as {scale}{among}."
    )
    if "Mediator" in facts:
        yield f"The mediator was {labels.formula(facts['Mediator'].removeprefix('0 + '))}."
    if facts["Moderators"] == "1":
        yield "The effect was averaged over decision points, with no moderator."
    else:
        yield f"The effect was moderated by {labels.formula(facts['Moderators'])}."


def _method(result: Result, labels: Labels) -> Iterator[str]:
    facts = result.description.facts
    short, _, name = result.description.title.partition(": ")
    members = {
        key.removeprefix("Member "): v for key, v in facts.items() if key.startswith("Member ")
    }
    if members:
        parts = " ".join(f"“{key}” was {text.rstrip('.')}." for key, text in members.items())
        cited = [key for text in members.values() for key in _SOURCES.get(text.split(":")[0], ())]
        yield f"We combined {len(members)} estimators ({cite(*cited, 'huch2025')}). {parts}"
        return
    article = "the estimator of the " if result.target.is_distal else "the " * ("estimator" in name)
    yield f"We used {article}{name} ({short}; {cite(*_SOURCES.get(short, ['huch2025']))})."
    controls, by_study, _ = facts["Controls"].partition(", by study")
    within = ", with coefficients for each study" * bool(by_study)
    yield "There was no control variable." if controls == "1" else (
        f"We controlled for {labels.formula(controls)}{within}."
    )  # fmt: skip
    known = facts["p_h"].removeprefix("known").removeprefix(", ")
    if known == facts["p_h"]:
        yield f"The probability of treatment was {known}."
    else:
        yield f"The probability of treatment was taken as known{f' ({known})' * bool(known)}."
    if "p_r" in facts:
        shared = f", and for the shared effect {facts['p_s']}" if "p_s" in facts else ""
        centring = facts["p_r"].replace("estimated constant", "an estimated constant")
        yield f"The probability that centres the treatment was {centring}{shared}."


def _size(row: Mapping[str, Any]) -> str:
    people = counted(row["participants"], "participant")
    return f"{people} and {counted(row['rows'], 'decision point')}"


def _source(row: Mapping[str, Any], labels: Labels) -> str:
    form = "a summary of the study" if row["role"] == "summary" else "the study"
    weight = f"; weight {row['weight']:.2g}" if "weight" in row else ""
    return f"{form} “{labels(row['study'])}” ({_size(row)}{weight})"


def _studies(result: Result, labels: Labels) -> Iterator[str]:
    facts, (own, *others) = result.description.facts, result.description.counts
    name = "" if result.target.internal is None else f" in the study “{labels(own['study'])}”"
    yield f"The analysis had {_size(own)}{name}."
    if others:
        sources = [_source(row, labels) for row in others]
        shared = facts.get("Shared moderators", "1")
        given = "" if shared == "1" else f", with {labels.formula(shared)} as shared moderators"
        yield f"We borrowed from {in_a_list(sources)}{given}."
    if "Max discrepancy" in facts:
        unit = result.target.scale.qualifier
        yield (
            "Given any shared moderators, each other study's effect was allowed to differ from "
            f"ours by a root mean square of {facts['Max discrepancy']}{unit}. The weights were "
            "chosen to shorten the intervals, and intervals and tests allow for the worst bias "
            f"within that bound ({cite('armstrong2018')}), if the model of the effect is right."
        )
    elif others:
        yield "They were borrowed in full, with no allowance for a difference in their effects."
    rows = result.description.counts
    if dropped := sum(row.get("dropped", 0) for row in rows):
        yield f"We left out {counted(dropped, 'decision point')} with missing values."
    if hidden := sum(row.get("no outcome", 0) for row in rows):
        yield f"The outcome was missing at {counted(hidden, 'decision point')}."
    elif not dropped and result.inference.imputations is None:
        yield "No value in use was missing."


def _nuisances(result: Result) -> Iterator[str]:
    facts = result.description.facts
    for key, sentence in _SENTENCES.items():
        if key in facts:
            yield sentence.format(facts[key])
    if any("cross-fitted by" in text for text in facts.values()):
        yield f"Cross-fitting followed {cite('chernozhukov2018', in_text=True)}."


def _inference(result: Result, alpha: float) -> Iterator[str]:
    if (imputations := result.inference.imputations) is not None:
        yield (
            f"Fits to {imputations.count} imputed data sets were pooled by Rubin's rules "
            f"({cite('rubin1987', 'barnard1999')})."
        )
    df = result.inference.table(alpha)["df"].round(1)
    degrees = f"{df.min():g}" + f" to {df.max():g}" * bool(df.max() > df.min())
    variance = "the sandwich estimator"
    if result.target.cov_type == "jackknife":
        variance = f"a one-step jackknife ({cite('mancl2001')})"
    if result.description.facts.get("Participants", "").startswith("not given"):
        yield f"Standard errors came from {variance}, with every row taken as independent."
    else:
        yield f"Standard errors came from {variance}, clustered by participant."
    yield f"Intervals and tests used the t distribution on {degrees} degrees of freedom."


def _caveats(result: Result, warnings: list[str]) -> Iterator[str]:
    for note in result.description.notes:
        # The bound has its own sentence, and the summary's adds advice that is no fact.
        if note.startswith("Assumes") and "root mean square" not in note:
            yield f"The analysis a{note[1:]}"
        elif note.startswith("Dropped for"):
            yield note
    for warning in warnings:
        yield f"The fit raised this warning: “{warning}”"


def _wrappers(fit: Any) -> Iterator[str]:
    if isinstance(fit, FrozenEstimator):
        yield from _wrappers(fit.estimator)
    elif isinstance(fit, Pipeline):
        if steps := [type(s).__name__ for _, s in fit.steps[:-1] if s not in (None, "passthrough")]:
            yield f"The terms are in columns that {in_a_list(steps)} had transformed."
        yield from _wrappers(fit[-1])
    elif hasattr(fit, "best_estimator_"):
        yield f"Cross-validation chose {in_a_list(list(fit.best_params_))}."
        yield from _wrappers(fit.best_estimator_)


def _led_by(lead: str, sentences: list[str]) -> list[str]:
    return [f"{lead}, {s[0].lower()}{s[1:]}" for s in sentences[:1]] + sentences[1:]


def write_methods(fits: Mapping[str, Any], alpha: float, labels: Labels) -> tuple[str, list[str]]:
    """Return the paragraph, which says once what all fits have in common, and what it cites."""
    by_fit = {}
    for title, fit in fits.items():
        model = final_estimator(fit)
        result = model._fitted()
        by_fit[title] = [
            *_estimand(result, labels), *_method(result, labels), *_studies(result, labels),
            *_nuisances(result), *_wrappers(fit), *_inference(result, alpha),
            *_caveats(result, model.warnings_),
        ]  # fmt: skip
    first = next(iter(by_fit.values()))
    common = [s for s in first if all(s in sentences for sentences in by_fit.values())]
    apart = []
    for title, sentences in by_fit.items():
        if own := [sentence for sentence in sentences if sentence not in common]:
            apart += _led_by(f"For “{title}”", own)
    # The estimand comes first, whether or not the fits share it.
    parts = [*common, *apart] if first[0] in common else [*apart, *_led_by("In every fit", common)]
    paragraph = " ".join([*parts, f"We used skmrt {VERSION}."])
    without_brackets = re.sub(r"[()]", "", paragraph)
    return paragraph, sorted(
        text for key, text in REFERENCES.items() if cite(key) in without_brackets
    )
