"""Rubin's rules for fits to several imputed data sets."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skmrt._messages import listing, logged_warnings, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.combine import covariance_root
from skmrt.exceptions import MissingDataWarning
from skmrt.inference.curve import LinearShape
from skmrt.inference.intervals import Imputations, Inference
from skmrt.results.estimands import difference_in_estimand, difference_in_units
from skmrt.results.facts import Facts
from skmrt.results.information import Information
from skmrt.results.reporting import Reporting, final_estimator, result_of
from skmrt.results.result import Result


def _rubin(fits: Sequence[Inference]) -> Inference:
    count, first = len(fits), fits[0]
    orders = [[fit.names.index(name) for name in first.names] for fit in fits]
    coefs = np.array([fit.coef[order] for fit, order in zip(fits, orders, strict=True)])
    between = (coefs - coefs.mean(axis=0)) * np.sqrt((1 + 1 / count) / (count - 1))
    within = [fit.root[:, order] / np.sqrt(count) for fit, order in zip(fits, orders, strict=True)]
    bias = [
        root[:, o] / count for fit, o in zip(fits, orders, strict=True) for root in fit.bias or ()
    ]
    unit = np.eye(len(first.names))
    merged = replace(
        first,
        coef=coefs.mean(axis=0),
        root=np.vstack([*within, between]),
        bias=None if first.bias is None else bias,
        imputations=Imputations(between, count, float(np.mean([fit.df for fit in fits]))),
        people=(),
    )
    people = [p.through(unit[o]) for fit, o in zip(fits, orders, strict=True) for p in fit.people]
    return replace(merged, df=float(np.nanmin(merged.uncertainty(unit)[2])), people=tuple(people))


def _difference(first: Result, other: Result) -> str | None:
    ours, theirs = first.target, other.target
    if difference := ours.difference_in_kind(theirs):
        return difference
    if ours.df_method != theirs.df_method:
        return f"df_method: {ours.df_method!r} against {theirs.df_method!r}"
    for role in ("outcome", "treatment"):
        if (
            None not in (names := (getattr(ours, role), getattr(theirs, role)))
            and len(set(names)) > 1
        ):
            return f"{role}: {names[0]!r} against {names[1]!r}"
    if set(ours.participants) != set(theirs.participants) or ours.summaries != theirs.summaries:
        return "participants"
    return (
        difference_in_units(first, other)
        or difference_in_estimand(first, other, is_imputed=True)
        or _difference_in_borrowing(first.facts, other.facts)
    )


def _difference_in_borrowing(ours: Facts, theirs: Facts) -> str | None:
    methods = [[part.method for _, part in facts.parts()] for facts in (ours, theirs)]
    if methods[0] != methods[1]:
        return f"members: {listing(methods[0])} against {listing(methods[1])}"
    for (_, one), (_, other) in zip(ours.parts(), theirs.parts(), strict=True):
        shared = [{str(t) for t in f.shared.terms} if f.shared else None for f in (one, other)]
        # A term that is collinear in one imputation need not be in another.
        if shared[0] != shared[1] and one.collinear_shared == other.collinear_shared:
            return f"shared moderators: {one.shared} against {other.shared}"
        bounds = [[source.bound for source in facts.sources[1:]] for facts in (one, other)]
        if bounds[0] != bounds[1]:
            return f"max discrepancy: {listing(bounds[0])} against {listing(bounds[1])}"
    return None


def _mean(values: Sequence[Any]) -> Any:
    return None if any(value is None for value in values) else sum(values) / len(values)


def _merge_facts(every: Sequence[Facts]) -> Facts:
    """Average what each imputation's data decided, and keep the first one's models."""
    first, sources = every[0], []
    for own in zip(*(facts.sources for facts in every), strict=True):
        effective = _mean([source.effective_rows for source in own])
        weight = _mean([source.weight for source in own])
        source = replace(own[0], weight=weight, effective_rows=effective and round(effective))
        sources.append(
            source if all(s.shares for s in own) else replace(source, shares=(), set_apart_by=())
        )
    notes = [note for facts in every for note in facts.notes]
    if any((str(f.controls), f.models) != (str(first.controls), first.models) for f in every):
        notes.append("The fits differ in their controls or models. Those of the first are given.")
    imputers = {name: draws for f in every for name, draws in f.preparation.imputers.items()}
    imputed = tuple(dict.fromkeys(name for f in every for name in f.preparation.imputed))
    searched = tuple(dict.fromkeys(name for f in every for name in f.preparation.searched))
    members = zip(*(facts.members.values() for facts in every), strict=True)
    kinds = {facts.outcome_kind for facts in every}
    return replace(
        first,
        version=first.version if all(f.version == first.version for f in every) else None,
        sources=tuple(sources),
        outcome_kind=first.outcome_kind if len(kinds) == 1 else "number",
        notes=tuple(dict.fromkeys(notes)),
        effective_rows=_mean([facts.effective_rows for facts in every]),
        weighting_test=None,
        preparation=replace(
            first.preparation, imputed=imputed, imputers=imputers, searched=searched
        ),
        members=dict(zip(first.members, map(_merge_facts, members), strict=True)),
    )


def _mean_information(results: Sequence[Result]) -> Information | None:
    """Average what a summary needs, on the first fit's columns."""
    matrices, supports = [], []
    for result in results:
        if result.information is None:
            return None
        order = [result.inference.names.index(name) for name in results[0].inference.names]
        own = np.array([result.information.H, *result.information.M])
        matrices.append(own[:, order][:, :, order])
        supports.append(result.information.support)
    H, *M = np.mean(matrices, axis=0)
    support = {name: min(s.get(name, 0) for s in supports) for name in supports[0]}
    noise_factor = _mean([r.information.noise_factor for r in results if r.information])
    return Information(H, M, support, noise_factor)


def _warn_of_other_rows(results: Sequence[Result]) -> None:
    """Warn where a fit is to incomplete data, which is no imputation."""
    observed = [
        tuple(source.rows - (source.no_outcome or 0) for source in result.facts.sources)
        for result in results
    ]
    rows = [
        dict(zip(result.target.participants, result.target.sums[:, 0], strict=True))
        for result in results
    ]
    fullest = max(range(len(results)), key=lambda j: sum(observed[j]))
    odd = [
        j for j, own in enumerate(rows) if (own, observed[j]) != (rows[fullest], observed[fullest])
    ]
    if odd:
        warn(
            f"The fits use different rows: fit {odd[0]} has {sum(observed[odd[0]]):,} with an "
            f"outcome, and fit {fullest} has {sum(observed[fullest]):,}. Every imputation fills "
            "in the same rows, so if one fit is to the incomplete data, leave it out.",
            MissingDataWarning,
        )


def _counts_by_name(result: Result, names: Sequence[str]) -> Array | None:
    counts = result.effective_participants
    return None if counts is None else counts[[result.inference.names.index(n) for n in names]]


def _merge(results: Sequence[Result]) -> Result:
    merged, inference = copy.copy(results[0]), _rubin([result.inference for result in results])
    merged.inference = inference = replace(inference, root=covariance_root(inference.root))
    merged.curve = replace(
        merged.curve,
        shape=LinearShape(inference.coef.reshape(len(merged.curve.arms), -1)),
        root=inference.root,
        df=inference.df,
        bias=inference.bias,
        imputations=inference.imputations,
        people=inference.people,
    )
    merged.components, merged.studies, merged.information = {}, {}, _mean_information(results)
    controls = [r.controls for r in results if isinstance(r.controls, Inference)]
    if len(controls) == len(results) and len({fit.names for fit in controls}) == 1:
        merged.controls = _rubin(controls)
    elif controls:
        merged.controls = "the fits have different controls. Fit each imputation alike"
    facts = _merge_facts([result.facts for result in results])
    merged.facts = replace(facts, assumptions=(*facts.assumptions, "imputations"))
    merged.description = None
    merged.shares = _mean([result.shares_on(inference.names) for result in results])
    if merged.shares is not None:
        merged.apportion(merged.shares)
    merged.effective_participants = _mean([_counts_by_name(r, inference.names) for r in results])
    merged.outcome_means = _mean([result.outcome_means for result in results])
    return merged


@stored("PooledImputations")
class PooledImputations(Reporting):
    """The result of `pool_imputations`, with the reporting methods of a fitted estimator.

    Attributes
    ----------
    coef_, stderr_, cov_, coef_names_, effective_participants_, outcome_means_, shares_, warnings_
        As for `WCLS`.
    df_ : float
        The least of the coefficients' degrees of freedom. Each interval uses its own.
    missing_information_ : ndarray
        Each coefficient's fraction of missing information, which its tables show too.
    """

    def __init__(self, fits: Sequence[Any]) -> None:
        models: list[Any] = [final_estimator(fit) for fit in fits]
        results = [result_of(fit) for fit in fits]
        with logged_warnings() as log:
            _warn_of_other_rows(results)
        self._result = _merge(results)
        self._columns_in = models[0]._columns_in
        log += [warning for result in results for warning in result.facts.preparation.warnings]
        self.warnings_ = list(dict.fromkeys([*(w for m in models for w in m.warnings_), *log]))
        vars(self).update(self._result.attributes())
        if hasattr(models[0], "feature_names_in_"):
            self.feature_names_in_ = models[0].feature_names_in_

    @property
    def missing_information_(self) -> Array:
        """The fraction of missing information of each coefficient."""
        return self._result.inference.table(0.05)["missing_information"].to_numpy()

    def __repr__(self) -> str:
        return f"PooledImputations(coef_={self.coef_!r}, stderr_={self.stderr_!r})"


def pool_imputations(fitted_estimators: Sequence[Any]) -> PooledImputations:
    """Pool fits to several imputed data sets by Rubin's rules.

    Each coefficient and contrast has Barnard and Rubin's degrees of freedom. A joint test uses the
    total covariance and the least of its rows' degrees of freedom.

    Parameters
    ----------
    fitted_estimators : list of fitted estimators
        Two or more fits of one method and one target, each to another imputation. Pipelines must
        transform each moderator alike, and the result takes its values as transformed.

    Returns
    -------
    PooledImputations
        It has `coef_`, `stderr_`, `summary`, `contrast`, `predict_interval` and the rest.

    Examples
    --------
    >>> import numpy as np
    >>> from skmrt import WCLS, pool_imputations
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0).arguments
    >>> draws = np.random.default_rng(0).normal(size=(5, len(data["y"])))
    >>> fits = [WCLS("x1").fit(**{**data, "y": data["y"] + draw}) for draw in draws]
    >>> pool_imputations(fits).coef_.round()
    array([-1.,  2.])
    """
    given = list(fitted_estimators) if np.iterable(fitted_estimators) else []
    if len(given) < 2:
        raise ValueError("fitted_estimators must list two or more fits, one for each imputation.")
    models = [final_estimator(model) for model in given]
    if len({id(model._fitted()) for model in models}) < len(models):
        raise ValueError(
            "fitted_estimators holds the same fit twice, as when one estimator is fitted again in "
            "a loop. Make a new one for each imputation, with sklearn.clone."
        )
    results = [result_of(fit) for fit in given]
    for j, (model, result) in enumerate(zip(models, results, strict=True)):
        if result.inference.imputations is not None:
            raise ValueError(
                f"Fit {j} of fitted_estimators is pooled already. Pass the single fits."
            )
        if not isinstance(result.curve.shape, LinearShape):
            raise ValueError(
                "fitted_estimators are AWCLS with `links`, whose curve is not linear in its "
                "coefficients, so Rubin's rules do not give it. Leave `links` out."
            )
        methods = f"method: {type(models[0]).__name__} against {type(model).__name__}"
        is_one_method = type(model) is type(models[0])
        if difference := _difference(results[0], result) if is_one_method else methods:
            raise ValueError(
                f"Fits 0 and {j} of fitted_estimators differ in {difference}. Only estimates of "
                "one target can be pooled: fit each imputation alike, with explicit knots and "
                "centres."
            )
    return PooledImputations(given)
