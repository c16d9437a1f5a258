"""Tell whether two fits of one `Target` still estimate different things.

An exposure, the controls, `pooled` and the handling of missing values change only what is assumed.
So does the centring, if the effect has the form of the moderators' terms.
"""

import ast

import numpy as np

from skmrt.formulas.terms import FactorFacts, Terms
from skmrt.results.result import Result

_COARSENING = {"cut", "ifelse", "floor", "ceiling", "round", "trunc", "sign", "abs", "pmin", "pmax"}


def _coarsens(factor: FactorFacts) -> bool:
    nodes = () if factor.expression is None else ast.walk(factor.expression.tree)
    is_test = any(isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod) for node in nodes)
    return is_test or bool(factor.calls & _COARSENING)


def _coarsened(mediator: Terms) -> set[str]:
    """Find factors such as ``I(m > 0)`` that stand for a column: less can pass through them."""
    factors = mediator.factors.items()
    whole = {name for _, about in factors if not _coarsens(about) for name in about.variables}
    return {factor.expr for factor, about in factors if not whole.issuperset(about.variables)}


def _same_values(first: Result, other: Result, what: str) -> bool | None:
    """Compare two fits' checksums. None where their rows differ, or one recorded none."""
    ours, theirs = (result.target.checksums.get(what) for result in (first, other))
    rows = [(r.facts.sources[0].participants, r.facts.sources[0].rows) for r in (first, other)]
    dropped = [r.facts.sources[0].dropped for r in (first, other)]
    if ours is None or theirs is None or rows[0] != rows[1] or any(dropped):
        return None
    return ours.shape == theirs.shape and bool(np.allclose(ours, theirs, 1e-5, 1e-6))


def _mediator(first: Result, other: Result, is_imputed: bool) -> str | None:
    ours, theirs = first.facts.mediator, other.facts.mediator
    if ours is None or theirs is None or (is_imputed and str(ours) == str(theirs)):
        return None
    same = None if is_imputed else _same_values(first, other, "mediator")
    if str(ours) == str(theirs):
        return f"mediator: other values of {str(ours)!r}" if same is False else None
    if same is None:
        same = set(ours.variables) == set(theirs.variables)
    if same and _coarsened(ours) == _coarsened(theirs):
        return None
    return f"mediator: {str(ours)!r} against {str(theirs)!r}"


def _is_weighted(result: Result) -> bool:
    """Whether the weights do more than scale the internal study as a whole."""
    checksum = result.target.checksums.get("weights")
    if checksum is None:
        return result.facts.has_sample_weight
    return bool(checksum[0] > 1 + 1e-9 or result.facts.n_weightless)


def _weights(first: Result, other: Result, is_imputed: bool) -> str | None:
    ours, theirs = first.facts, other.facts
    if ours.window_length and theirs.window_length:  # `per_decision` leaves the estimand alone
        lengths = f"{ours.window_length} decision points against {theirs.window_length}"
        return None if ours.window_length == theirs.window_length else f"window: {lengths}"
    same = None if is_imputed else _same_values(first, other, "weights")
    if same is None and _is_weighted(first) and _is_weighted(other):
        # Without the same rows there are only the columns' names and the zeros to go by.
        names = {ours.weight_column, theirs.weight_column} - {None}
        rows = {facts.sources[0].rows for facts in (ours, theirs)}
        is_complete = first.target.complete and other.target.complete and not is_imputed
        other_zeros = is_complete and len(rows) > 1 and ours.n_weightless != theirs.n_weightless
        same = len(names) < 2 and not other_zeros
    elif same is None:
        same = _is_weighted(first) == _is_weighted(other)
    return None if same else "sample_weight, so they average the effect over different rows"


def _availability(first: Result, other: Result, is_imputed: bool) -> str | None:
    if is_imputed and first.facts.has_availability == other.facts.has_availability:
        return None
    off, given = [], []
    for result in (first, other):
        own = result.facts.sources[0]
        off.append(own.unavailable or 0)
        # A distal effect counts its unavailable rows among the others.
        given.append(own.rows + (own.dropped or 0) + (0 if result.target.is_distal else off[-1]))
    if given[0] == given[1] and off[0] != off[1]:
        return f"availability: {off[0]:,} of the same rows are unavailable against {off[1]:,}"
    return None


def difference_in_units(first: Result, other: Result) -> str | None:
    """Name a moderator or the outcome, if two fits' pipelines changed it differently."""
    for name in (*first.target.domain, first.target.outcome or ""):
        ours, theirs = (result.facts.preparation.changes.get(name) for result in (first, other))
        # A step that learned other things of other columns can still give this one the same values.
        is_opaque = ours and theirs and ours.units is None and ours.steps == theirs.steps
        seen = first.target.domain.get(name)
        if ours != theirs and not (is_opaque and seen and seen == other.target.domain[name]):
            return (
                f"the units of {name!r}, which their pipelines transform differently (pass it "
                "through, or share one fitted step as a FrozenEstimator)"
            )
    return None


def difference_in_estimand(first: Result, other: Result, is_imputed: bool = False) -> str | None:
    """Say how two estimands differ. Between imputations, any column's values may."""
    found = (check(first, other, is_imputed) for check in (_mediator, _availability, _weights))
    return next(filter(None, found), None)
