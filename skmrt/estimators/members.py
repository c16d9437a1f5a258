"""Fit and call the members of a meta-estimator, which may be searches or pipelines."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sklearn import config_context
from sklearn.pipeline import Pipeline

from skmrt._messages import muting, unlogged
from skmrt._wrappers import is_search, unwrap
from skmrt.exceptions import MissingGroupsWarning
from skmrt.inputs.pipelines import transformers_of
from skmrt.inputs.table import Table
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.parts import picked_names


def innermost(member: Any) -> Any:
    """Return the estimator that a member ends in, whether or not it is fitted."""
    member = unwrap(member)
    return innermost(member.estimator) if is_search(member) else member


def _resolved(table: Table, arguments: Mapping[str, Any], kept: set[str]) -> dict[str, Any]:
    """Replace the names of columns by their values, which no pipeline's step can change or drop."""
    return {
        role: table.argument(role, value).values.rename(value)
        if isinstance(value, str) and value not in kept
        else value
        for role, value in arguments.items()
        if value is not None
    }


def _fit(member: Any, X: Any, y: Any, arguments: Mapping[str, Any]) -> None:
    with config_context(enable_metadata_routing=True):
        if member.get_metadata_routing().consumes("fit", ["A"]):
            member.fit(X, y, **arguments)
            return
    # A search from another library routes nothing, and keeps `groups` for its splitter.
    with config_context(enable_metadata_routing=False), muting(MissingGroupsWarning):
        member.fit(X, y, **arguments)
    _fit(member.best_estimator_, X, y, arguments)


def fit_wrapped(member: Any, data: UserData) -> Any:
    """Fit a search or a pipeline. The arguments are routed, however scikit-learn is configured."""
    if not getattr(member, "refit", True):
        raise ValueError("A member is a search with refit=False, so it has no fit. Set refit=True.")

    def named(*roles: str) -> set[str]:
        return {value for value in map(data.arguments.get, roles) if isinstance(value, str)}

    picked = set(picked_names(member))
    if isinstance(member, Pipeline):
        kept = picked  # its steps hand those columns on, and might drop or scale any other
    else:  # a search needs the values of y and of groups, and its estimator remembers other names
        kept = picked if isinstance(member.estimator, Pipeline) else named(*data.arguments)
        kept = kept - named("y", "groups")
    arguments = _resolved(data.table, data.arguments, kept)
    # y and A would count as features, now that they do not come by name.
    roles = named("y", "A") - kept - picked
    X = data.table.without([name for name in data.table.names if name in roles])
    with unlogged():
        _fit(member, X, arguments.pop("y"), arguments)
    return member


def through_steps(member: Any, table: Table) -> Table:
    """Return the rows as a fitted member's estimator sees them."""
    if not (steps := transformers_of(member)):
        return table
    X = table.without([])
    with suppress(AttributeError):  # steps that were fitted to an array have no names
        X = X[list(steps[0].feature_names_in_)]
    for step in steps:
        X = step.transform(X)
    return unwrap(member)._table(X)


def score_terms(member: Any, table: Table, arguments: Mapping[str, Any]) -> dict[str, float]:
    """Score a fitted member, on arguments that may name columns of the untransformed X."""
    model = unwrap(member)
    if model is not member:
        unset = dict.fromkeys(arguments)
        arguments = unset | _resolved(table, arguments, set(model._result.facts.taken_from_x))
    rest = {role: value for role, value in arguments.items() if role != "y"}
    return model._score_terms(through_steps(member, table), arguments["y"], rest)
