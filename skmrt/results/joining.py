"""Combine finished fits of one target, matching their participants."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmrt._typing import Array
from skmrt.equations.combine import Estimate, combine
from skmrt.external.effect import read_effects
from skmrt.inference.printout import WORDS
from skmrt.results.result import Description, Result
from skmrt.results.target import Target, index_of

BOUNDED = (
    "The member {!r} has max_discrepancy. A MetaEstimator takes every member to be unbiased, so "
    "its intervals would ignore the bias that the bound allows. Report that member on its own."
)


def combine_results(results: Mapping[str, Result], weights: str) -> Result:
    """Combine the members of a meta-estimator."""
    for name, result in results.items():
        if result.inference.bias is not None:
            raise ValueError(BOUNDED.format(name))
    for (a, first), (b, second) in itertools.combinations(results.items(), 2):
        if difference := first.target.difference(second.target):
            raise ValueError(
                f"The members {a!r} and {b!r} differ in {difference}. Only estimates of one "
                "target can be combined: fit them alike, or leave one out."
            )
    target, places = _join([result.target for result in results.values()])
    target = replace(target, summaries=_summaries(results, target))
    estimates = {
        name: _aligned(results[name], target, own)
        for name, own in zip(results, places, strict=True)
    }
    combination = combine(
        estimates, weights, target.cov_type, np.arange(len(target.index)) < len(target.sums)
    )
    df = {name: result.inference.df for name, result in results.items()}
    joined = Result(
        combination, target, _describe(results, weights),
        df=None if combination.rank else next(iter(df.values())), component_df=df,
    )  # fmt: skip
    joined.controls = "each member has its own. Ask one of named_estimators_"
    return joined


def _summaries(results: Mapping[str, Result], joint: Target) -> tuple[Any, ...]:
    """Collect the members' summaries, each once."""
    used = dict.fromkeys(e for result in results.values() for e in result.target.summaries)
    for effect in used:
        if joint.internal is not None and effect.name in map(str, joint.participants.levels[0]):
            raise ValueError(
                f"One member has the rows of study {effect.name!r} and another its summary, which "
                "would count its participants twice. Use one or the other in every member."
            )
    return read_effects(list(used))


def _join(targets: Sequence[Target]) -> tuple[Target, list[Any]]:
    """Return the target with all of the members' participants, and where each member's are."""
    if all(target.participants is targets[0].participants for target in targets):
        return targets[0], [slice(None)] * len(targets)
    internal = next((t.internal for t in targets if t.internal is not None), None)
    sums: dict[tuple[Any, Any], Array] = {}
    for target in sorted(targets, key=lambda target: -len(target.sums)):
        for key, row in zip(target.keys(internal), target.sums, strict=True):
            sums.setdefault(key, row)
    joint = replace(
        targets[0],
        internal=internal,
        participants=index_of(list(sums)),
        sums=np.array(list(sums.values())),
        complete=all(target.complete for target in targets),
    )
    place = {key: i for i, key in enumerate(sums)}
    return joint, [[place[key] for key in target.keys(internal)] for target in targets]


def _aligned(result: Result, joint: Target, places: Any) -> Estimate:
    """Put a member's influence on all participants, with zeros for those that it did not use."""
    study, sizes = joint.sources
    number = dict(zip(joint.summaries, sizes, strict=True))
    rows = [np.arange(len(joint.sums))[places]]
    rows += [np.flatnonzero(study == number[effect]) for effect in result.target.summaries]

    def widen(phi: Array) -> Array:
        wide = np.zeros((len(study), phi.shape[1]))
        wide[np.concatenate(rows)] = phi
        return wide

    estimate = result.estimate.select([result.inference.names.index(n) for n in joint.names()])
    return Estimate(estimate.coef, estimate.influence.map(widen))


def _describe(results: Mapping[str, Result], weights: str) -> Description:
    parts = {name: result.description for name, result in results.items()}
    first = next(iter(parts.values()))
    facts = {key: first.facts[key] for key in ("Outcome", "Treatment", "Moderators")}
    common = set(facts)
    for name, part in parts.items():
        own = "; ".join(f"{WORDS.get(k, k)}: {v}" for k, v in part.facts.items() if k not in common)
        facts[f"Member {name}"] = f"{part.title}. {own}"
    # Each study is counted as by the member that used most of its rows.
    counts: dict[Any, Mapping[str, Any]] = {}
    for row in sorted(
        (row for part in parts.values() for row in part.counts), key=lambda r: -r["rows"]
    ):
        key = None if row["role"] == "internal" else row["study"]
        counts.setdefault(
            key, {k: v for k, v in row.items() if k not in ("effective rows", "weight")}
        )
    return Description(
        "Meta-estimator",
        {**facts, "Weights": weights},
        sorted(counts.values(), key=lambda row: row["role"] != "internal"),
        [f"{name}: {text}" for name, part in parts.items() for text in part.notes],
    )
