"""The outcomes and events that a relative risk needs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from skmrt._messages import about_columns, count_rows, listing, note, warn
from skmrt._typing import Array
from skmrt.equations.combine import Estimate
from skmrt.equations.stack import Unknown
from skmrt.exceptions import EstimationError, FewParticipantsWarning, OutcomeWarning
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.terms import Terms
from skmrt.nuisance.columns import Factor, strata
from skmrt.nuisance.learners import is_classifier
from skmrt.results.target import names_by_arm

# The jackknife's standard error over the sandwich's. A level of two people gives 2.
_UNSTABLE = 2.5


def check_risk_outcome(analysis: Analysis) -> None:
    """Refuse an outcome that has no relative risk, and warn of one that is miscoded."""
    trial, label = analysis.trial, analysis.data.y.label
    if (negative := trial.y < 0).any():
        raise ValueError(
            f"{label} is negative in {count_rows(trial.positions[negative])}, so it has no "
            "relative risk. Use a 0/1 or count outcome, or a WCLS estimator."
        )
    y = trial.outcomes
    is_binary = analysis.data.is_shifted or ((y == 0) | (y == 1)).all()
    if is_classifier(analysis.spec.outcome_model) and not is_binary:
        raise ValueError(
            f"outcome_model is a classifier, but {label} is not 0 or 1 on every row. Use a "
            "regressor for a count."
        )
    if y.min() > 0 and ((y == y.min()) | (y == y.max())).all():
        warn(
            f"{label} takes only the values {y.min():g} and {y.max():g}, which are taken for "
            f"counts. If they stand for no and yes, pass a 0/1 outcome such as y == {y.max():g}.",
            OutcomeWarning,
        )


def warn_of_few_events(analysis: Analysis, estimate: Estimate) -> None:
    """Warn where leaving out one participant throws a relative risk off, as few events let it."""
    jackknife, sandwich = (
        np.linalg.norm(estimate.phi(k), axis=0) for k in ("jackknife", "sandwich")
    )
    if (jackknife > _UNSTABLE * sandwich).any():
        worst, trial = int(np.argmax(jackknife - _UNSTABLE * sandwich)), analysis.trial
        name = names_by_arm(trial.arms.labels, analysis.f_r.design.names)[worst]
        warn(
            f"The {np.count_nonzero(trial.y):,} events are too few for the formula: the jackknife "
            f"standard error of {name!r} is {jackknife[worst]:.3g}, and the sandwich one "
            f"{sandwich[worst]:.3g}, since one participant's events decide a part of the fit. "
            "Neither can be trusted. Use fewer terms in the moderators and the controls.",
            FewParticipantsWarning,
        )


def _without_events(
    analysis: Analysis, terms: Terms, studies: Sequence[int], within: Sequence[str]
) -> Iterator[tuple[list[str], Array, list[Any]]]:
    """Yield each eventless stratum that a term singles out, split further by `within`."""
    trial, rows = analysis.trial, analysis.trial.in_studies(studies)
    factors = strata(trial, terms, analysis.f_r.encoder)
    factors |= {
        "study": Factor(trial.study, list(trial.studies)),
        "arm": Factor(trial.arm, list(trial.arms.labels)),
    }
    crossings = [["study"]]
    for term in terms.terms:
        names = []
        for factor in term.factors:
            column = terms.factors[factor].category or factor.expr
            names += [n for n in (f"column {column!r}", f"factor {factor.expr!r}") if n in factors]
        crossings += [names] if names else []
    for crossing in crossings:
        names = list(dict.fromkeys([*within, *crossing]))
        shape = [len(factors[name].levels) for name in names]
        cell = np.ravel_multi_index([factors[name].codes for name in names], shape)
        empty = (np.bincount(cell[rows]) > 0) & (np.bincount(cell[rows], trial.y[rows]) == 0)
        for number in np.flatnonzero(empty):
            codes = zip(names, np.unravel_index(number, shape), strict=True)
            yield (
                [f"{n} is {listing([factors[n].levels[c]])}" for n, c in codes],
                rows & (cell == number),
                [factors[name].column for name in names if factors[name].column],
            )


def require_events(analysis: Analysis, terms: Terms, studies: Sequence[int]) -> None:
    """Raise where an arm has no events, in a study or in a stratum that a term singles out."""
    for (arm, *where), _, columns in _without_events(analysis, terms, studies, ["arm"]):
        error = EstimationError(
            f"{analysis.data.y.label} has no events in {arm.replace(' is ', ' ', 1)} where "
            f"{' and '.join(where)} (fitting {analysis.name(studies)}), so the relative risk "
            "there is 0 or infinite. Merge rare levels, remove the term, or check the outcome."
        )
        raise about_columns(error, columns)


def eventless_controls(analysis: Analysis, alpha: Unknown, studies: Sequence[int]) -> Array:
    """Find a direction of α that lowers the fitted risk only in strata with no events, or 0."""
    own, within = (studies, []) if alpha.study is None else ([alpha.study], ["study"])
    rows = analysis.trial.in_studies(own)
    z, directions = alpha.design.columns[:, rows], [np.zeros(alpha.design.rank)]
    for where, stratum, _ in _without_events(analysis, analysis.spec.controls, own, within):
        direction = np.linalg.lstsq(z.T, stratum[rows].astype(float), rcond=1e-10)[0]
        if np.allclose(direction @ z, stratum[rows], atol=1e-7):
            directions.append(-direction)
            note(
                f"There are no events where {' and '.join(where)}. The fitted risk there is 0, so "
                f"those {np.count_nonzero(stratum):,} rows say nothing about a relative risk."
            )
    return np.sum(directions, axis=0)
