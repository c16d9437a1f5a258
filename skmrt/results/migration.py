"""Recover the facts of a fit that an earlier release stored, which kept only its summary's words.

No other code may read English to learn a fact.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from formulaic.parser.types import Factor, Term

from skmrt.formulas.terms import CONSTANT, Terms
from skmrt.inference.printout import WORDS
from skmrt.results.facts import Facts, Known, Model, Role, Source
from skmrt.results.printing import MODEL_KEYS, Description
from skmrt.results.target import Target

_KEYS = {words: key for key, words in WORDS.items()}
# What follows an assumption in its note.
_REMARKS = r"\. (?:The [\w ]+ need not be|Intervals and tests hold|Randomization does not).*|\.$"


def _terms(text: str | None, left_out: Sequence[str] = ()) -> Terms | None:
    if text is None:
        return None
    written = [term for term in re.split(r" \+ (?![^(]*\))", text) if term not in left_out]
    names = [term for term in written if term not in ("0", "1")]
    terms = [Term([Factor(name, eval_method="lookup")]) for name in names]
    constant = [] if written[:1] == ["0"] and terms else [CONSTANT]
    # A column is any name that is neither called nor a keyword.
    columns = re.findall(r"(?<![\w.'\"])[^\W\d][\w.]*+(?![(=])", " ".join(names))
    return Terms((*constant, *terms), "", dict.fromkeys(columns, False))


def _model_words(text: str) -> str:
    text = text.removeprefix("weighted by ").removesuffix("; orthogonal equations")
    return re.sub("^linear", "linear regression", text)


def _probability(text: str | None) -> Known | Model | None:
    if text is None:
        return None
    if given := re.fullmatch(r"fixed at ([\d.e-]+)|column ([^,]+)", text):
        return Known({None: given[2] or float(given[1])})
    if text.startswith(("fixed at", "column")):
        return Known()
    return (
        Model("logistic", _terms("1"))
        if text == "estimated constant"
        else Model("worded", names=(text,))
    )


def _source(row: Mapping[str, Any], bounds: str | None) -> Source:
    bound = None
    if bounds is not None and row["role"] != "internal":
        own = re.search(rf"(\S+) in {re.escape(repr(row['study']))}", bounds)
        bound = float(own[1] if own else bounds)
    return Source(**{key.replace(" ", "_"): value for key, value in row.items()}, bound=bound)


def _member(name: str, text: str, whole: Description) -> Description:
    """Take apart "Title. Key: value; Key: value"."""
    title, _, listed = text.partition(". ")
    pairs = (item.partition(": ") for item in re.split(r"; (?=(?:[A-Z][^:;]+|p_\w): )", listed))
    lines = {_KEYS.get(key, key): value for key, _, value in pairs}
    notes = [note.removeprefix(f"{name}: ") for note in whole.notes if note.startswith(f"{name}: ")]
    borrows = "Shared moderators" in lines or title.endswith("naively")
    return Description(title, lines, whole.counts if borrows else whole.counts[:1], notes)


def recover_facts(about: Description, target: Target, is_combined: bool, is_imputed: bool) -> Facts:
    """Read a stored summary. `is_imputed` is for pooled imputations."""
    lines, notes = about.facts, "\n".join(about.notes)

    def noted(pattern: str) -> str:
        found = re.search(pattern, notes, re.MULTILINE)
        return found[1] if found else ""

    models: dict[Role, Model] = {
        role: Model("worded", names=(_model_words(lines[key]),))
        for role, key in MODEL_KEYS.items()
        if key in lines
    }
    p_h, known = lines.get("p_h", "known"), Known()
    if not p_h.startswith("known"):
        models["propensity"] = Model("worded", names=(re.sub("^estimated(,| by)? ", "", p_h),))
    elif given := re.fullmatch(r"known, (?:column (.+)|(.+))", p_h):
        known = Known({None: given[1] or float(given[2])})

    sources = [_source(row, lines.get("Max discrepancy")) for row in about.counts]
    if is_imputed:  # it kept only the first imputation's weights
        sources = [replace(source, weight=None) for source in sources]
    collinear = tuple(re.findall("'(.*?)'", noted("^Left out of the controls as collinear(.*)")))
    controls, by_study, _ = lines.get("Controls", "1").partition(", by study")
    groups, weights = lines.get("Participants", ""), lines.get("Sample weights", "")
    # The first releases said nothing of the groups, but without them each row was one.
    is_by_row = groups.startswith("not given") or not (groups or (target.sums[:, 0] > 1).any())
    assumptions = re.findall("^Assumes (?:also )?that,? (.*)", notes, re.MULTILINE)
    members = {
        name: recover_facts(_member(name, text, about), target, True, False)
        for key, text in lines.items()
        if (name := key.removeprefix("Member ")) != key
    }
    first = next(iter(members.values()), None)
    # Σy equals Σy² in every participant only for zeros and ones.
    is_binary = np.array_equal(target.sums[:, 1], target.sums[:, 2])
    facts = Facts(
        method=about.title.partition(":")[0],
        version=None,
        sources=tuple(sources),
        outcome_kind="yes/no" if is_binary else "number",
        worded_assumptions=tuple(re.sub(_REMARKS, "", clause) for clause in assumptions),
        grouped_by="row" if is_by_row else "groups",
        groups_column=groups.removeprefix("column ") if groups.startswith("column") else None,
        has_availability=bool(noted("(conditional on being available|Unavailable rows count)")),
        has_sample_weight=bool(weights),
        weight_column=weights.removeprefix("column ") if weights.startswith("column") else None,
        n_weightless=int(noted(r"^([\d,]+) rows have a sample weight of 0").replace(",", "") or 0),
        n_dropped_participants=int(noted(r"^Dropped .* left: ([\d,]+)").replace(",", "") or 0),
        shared=_terms(lines.get("Shared moderators")),
        controls=_terms(controls, collinear),
        controls_by_study=bool(by_study),
        collinear_controls=collinear,
        exposure=_terms(lines.get("Exposure")),
        mediator=_terms(lines.get("Mediator")),
        p_h=None if "propensity" in models else known,
        p_r=_probability(lines.get("p_r")),
        p_s=_probability(lines.get("p_s")),
        models=models,
        pooled=about.title.endswith("naively"),
        combined_by=lines.get("Weights") if is_combined else None,
        gamma_zeros=_mapping(lines.get("Zeros of Γ")),
        links=_mapping(lines.get("Links")),
        members=members,
    )
    return facts if first is None else replace(facts, grouped_by=first.grouped_by)


def _mapping(text: str | None) -> dict[str, Any]:
    """Read the dict that was printed for `gamma_zeros` or `links`."""
    pairs = re.findall(r"'([^']*)': (?:'([^']*)'|[\[({](.*?)[])}])", text or "")
    return {key: one or tuple(re.findall("'(.*?)'", several)) for key, one, several in pairs}
