"""Combine finished fits of one target, matching their participants."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.equations.combine import Estimate, combine
from skmrt.results.result import Description, Result
from skmrt.results.target import Target


def combine_results(results: Mapping[str, Result], weights: str) -> Result:
    """Combine the members of a meta-estimator."""
    for (a, first), (b, second) in itertools.combinations(results.items(), 2):
        if difference := first.target.difference(second.target):
            raise ValueError(
                f"The members {a!r} and {b!r} differ in {difference}. Only estimates of one "
                "target can be combined: fit them alike, or leave one out."
            )
    target, places = _join([result.target for result in results.values()])
    estimates = {
        name: _aligned(results[name], target, own)
        for name, own in zip(results, places, strict=True)
    }
    combination = combine(estimates, weights, target.cov_type)
    df = {name: result.inference.df for name, result in results.items()}
    return Result(
        combination, target, _describe(results, weights),
        df=None if combination.rank else next(iter(df.values())), component_df=df,
    )  # fmt: skip


def _join(targets: Sequence[Target]) -> tuple[Target, list[Any]]:
    """Return the target with all of the members' participants, and where each member's are."""
    if all(target.participants is targets[0].participants for target in targets):
        return targets[0], [slice(None)] * len(targets)
    internal = next((t.internal for t in targets if t.internal is not None), None)
    sums: dict[tuple[Any, Any], Array] = {}
    for target in sorted(targets, key=lambda target: -len(target.sums)):
        for key, row in zip(target.keys(internal), target.sums, strict=True):
            sums.setdefault(key, row)
    codes, levels = zip(
        *(pd.Index(level, tupleize_cols=False).factorize() for level in zip(*sums, strict=True)),
        strict=True,
    )
    joint = replace(
        targets[0],
        internal=internal,
        participants=pd.MultiIndex(levels, codes, names=["study", "participant"]),
        sums=np.array(list(sums.values())),
        complete=all(target.complete for target in targets),
    )
    place = {key: i for i, key in enumerate(sums)}
    return joint, [[place[key] for key in target.keys(internal)] for target in targets]


def _aligned(result: Result, joint: Target, places: Any) -> Estimate:
    """Put a member's influence on all participants, with zeros for those that it did not use."""

    def widen(phi: Array) -> Array:
        wide = np.zeros((len(joint.sums), phi.shape[1]))
        wide[places] = phi
        return wide

    estimate = result.estimate.select([result.inference.names.index(n) for n in joint.names()])
    return Estimate(estimate.coef, estimate.influence.map(widen))


def _describe(results: Mapping[str, Result], weights: str) -> Description:
    parts = {name: result.description for name, result in results.items()}
    first = next(iter(parts.values()))
    facts = {key: first.facts[key] for key in ("Outcome", "Treatment", "Moderators")}
    common = set(facts)
    for name, part in parts.items():
        own = "; ".join(f"{k}: {v}" for k, v in part.facts.items() if k not in common)
        facts[f"Member {name}"] = f"{part.title}. {own}"
    # Each study is counted as by the member that used most of its rows.
    counts: dict[Any, Mapping[str, Any]] = {}
    for row in sorted(
        (row for part in parts.values() for row in part.counts), key=lambda r: -r["rows"]
    ):
        key = None if row["role"] == "internal" else row["study"]
        counts.setdefault(key, {k: v for k, v in row.items() if k != "effective rows"})
    return Description(
        "Meta-estimator",
        {**facts, "Weights": weights},
        sorted(counts.values(), key=lambda row: row["role"] != "internal"),
        [f"{name}: {text}" for name, part in parts.items() for text in part.notes],
    )
