"""Combine finished fits of one target, matching their participants."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmrt._storage import VERSION
from skmrt._typing import Array
from skmrt.equations.combine import Estimate, combine
from skmrt.external.effect import read_effects
from skmrt.inference.people import People
from skmrt.inputs.pipelines import Preparation
from skmrt.results.estimands import difference_in_estimand, difference_in_units
from skmrt.results.facts import Facts, Known, Model, Source
from skmrt.results.result import Result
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
        difference = (
            first.target.difference_in_kind(second.target)
            or difference_in_units(first, second)
            or difference_in_estimand(first, second)
            or first.target.difference(second.target)
        )
        if difference:
            raise ValueError(
                f"The members {a!r} and {b!r} differ in {difference}. Only estimates of one "
                "target can be combined: fit them alike, or leave one out."
            )
    target, places = _join([result.target for result in results.values()])
    # One member that asks for the effective degrees of freedom gives them to the combination.
    counted = [result for result in results.values() if result.target.df_method == "effective"]
    df_method = "effective" if counted else "standard"
    target = replace(target, summaries=_summaries(results, target), df_method=df_method)
    estimates = {
        name: _aligned(results[name], target, own)
        for name, own in zip(results, places, strict=True)
    }
    combination = combine(
        estimates, weights, target.cov_type, np.arange(len(target.index)) < len(target.sums)
    )
    df = {name: result.inference.df for name, result in results.items()}
    own_df = None if combination.rank else next(iter(df.values()))
    facts = _describe(results, weights, target)
    joined = Result(combination, target, facts, own_df, component_df=df)
    _count_people(joined, results, counted or list(results.values()))
    _apportion(joined, results)
    joined.controls = "each member has its own. Ask one of named_estimators_"
    # The means go with the counts, which are those of the member that used most rows.
    fullest = max(results.values(), key=lambda result: result.facts.sources[0].rows)
    joined.outcome_means = fullest.outcome_means
    return joined


def _count_people(joined: Result, members: Mapping[str, Result], counted: Sequence[Result]) -> None:
    """Take the internal study's participants, which errs on the safe side, from a member."""

    def aligned(people: People, member: Result) -> People:
        names = member.inference.names
        return people.through(np.eye(len(names))[[names.index(n) for n in joined.inference.names]])

    if first := next((result for result in counted if result.internal_people), None):
        assert first.internal_people is not None
        internal = aligned(first.internal_people, first)
        own = {
            n: aligned(m.inference.people[0], m) for n, m in members.items() if m.inference.people
        }
        joined.count_people(internal, internal, own)


def _key(source: Source) -> Any:
    """Identify a source. A member that was given no `study` has no name for the internal one."""
    return None if source.role == "internal" else source.study


def _apportion(joined: Result, members: Mapping[str, Result]) -> None:
    """Pass the members' shares through their weights, if every member has them."""
    names, keys = joined.inference.names, list(map(_key, joined.facts.sources))
    shares = np.zeros((len(keys), len(names), len(names)))
    for name, member in members.items():
        if (own := member.shares_on(names)) is None:
            return
        shares[[keys.index(_key(s)) for s in member.facts.sources]] += joined.weights[name] @ own
    joined.apportion(shares)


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


def _varies(p_r: Known | Model | None) -> bool:
    """Whether a centring follows the moderators, and so weights the projection onto them."""
    if isinstance(p_r, Model):
        return p_r.terms is not None and bool(p_r.terms.variables)
    return p_r is not None and any(isinstance(value, str) for value in p_r.by_arm.values())


def _describe(results: Mapping[str, Result], weights: str, target: Target) -> Facts:
    """Keep the members' facts, beside those of the estimand that they share."""
    members = {name: result.facts for name, result in results.items()}
    first = next(iter(members.values()))
    # Each study is counted as by the member that used most of its rows.
    sources: dict[Any, Source] = {}
    every = [source for member in members.values() for source in member.sources]
    for source in sorted(every, key=lambda source: -source.rows):
        is_apart = all(s.set_apart_by for s in every if _key(s) == _key(source))
        source = replace(source, shares=(), set_apart_by=source.set_apart_by if is_apart else ())
        sources.setdefault(
            _key(source), replace(source, effective_rows=None, lacks_correlation=False)
        )
    own = sources.pop(None)
    if target.internal is not None:  # a member that was given no `study` has no name for it
        own = replace(own, study=target.internal)
    centrings = [part.p_r for member in members.values() for _, part in member.parts()]
    projects_apart = any(map(_varies, centrings)) and any(p != centrings[0] for p in centrings)
    # The members agree on what was done to these. Each keeps the rest of its own preparation.
    changes = {
        n: c for n, c in first.preparation.changes.items() if n in (*target.domain, target.outcome)
    }
    return Facts(
        method="Meta-estimator",
        version=VERSION,
        sources=(own, *sources.values()),
        outcome_kind=first.outcome_kind,
        assumptions=("one projection",) if projects_apart else (),
        grouped_by=first.grouped_by,
        groups_column=first.groups_column,
        study_column=next(filter(None, (m.study_column for m in members.values())), None),
        taken_from_x=first.taken_from_x,
        preparation=Preparation(changes),
        has_availability=any(member.has_availability for member in members.values()),
        has_sample_weight=first.has_sample_weight,
        weight_column=first.weight_column,
        window_length=first.window_length,
        n_weightless=first.n_weightless,
        exposure=first.exposure,
        mediator=first.mediator,
        combined_by=weights if len(members) > 1 else None,
        members=members,
    )
