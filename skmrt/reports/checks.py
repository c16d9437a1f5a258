"""A sentence for each diagnostic, once it is known to be of the data that a fit used."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmrt.diagnostics import Breakdown, SharedEffectsTest
from skmrt.formulas.terms import Terms
from skmrt.inference.rounding import pvalue_text
from skmrt.reports.labels import Labels
from skmrt.reports.rows import Row
from skmrt.results.result import Result
from skmrt.results.target import Target, numeric_variables
from skmrt.results.wording import in_a_list


def _record(target: Target, internal: Any) -> pd.DataFrame:
    """Return what tells data sets apart, by participant."""
    names = [*range(4), *numeric_variables(target.moderators)]
    sums = pd.DataFrame(target.sums, target.keys(internal), names)
    sums[4] = 1.0 * (target.study == 0)
    sums[[5, 6, 7]] = target.checksums.get("weights", [1.0, 0, 0])
    return sums


def _has_same_data(checked: Target, fit: Result) -> bool:
    """A fit that borrows nothing can vouch for the internal study alone."""
    ours, theirs = (_record(target, checked.internal) for target in (fit.target, checked))
    if len(fit.facts.sources) == 1:
        theirs = theirs[checked.study == 0]
    elif set(fit.target.summaries) != set(checked.summaries):
        return False
    ours, theirs = ours.align(theirs, "inner", axis=1)
    ours, theirs = ours.align(theirs, axis=0)  # whoever is in only one has NaN in the other
    # To float32's precision, and for a sum near 0 to that of its column.
    is_same = np.allclose(ours, theirs, 1e-6, 1e-6 * ours.abs().mean().to_numpy() + 1e-12)
    return is_same and checked.scale == fit.target.scale and fit.inference.imputations is None


def _model(target: Target, facts: Any) -> list[Any]:
    """Return what a breakdown value depends on, beside the data."""
    formulas = (target.moderators.terms, facts.shared, facts.controls, facts.exposure)
    models = {role: (own.form, own.terms, own.names) for role, own in facts.models.items()}
    options = (facts.method, models, facts.p_r, facts.p_s, facts.controls_by_study)
    terms = [formula and set(map(str, formula.terms)) for formula in formulas]
    return [*terms, *options, target.arms, target.cov_type, target.df_method]


def _has_shared(fit: Result, tested: Terms | None) -> bool:
    """Tell whether a fit rests on the effects being shared given these terms."""
    given = [part.shared or fit.target.moderators.terms for _, part in fit.facts.parts()]
    return tested is not None and any(set(own.terms) == set(tested.terms) for own in given)


def _of_a_test(test: Any, labels: Labels, alpha: float) -> str:
    shared, pvalue = labels.formula(test._shared), pvalue_text(test.pvalue, alpha)
    pvalue = pvalue if pvalue.startswith("<") else f"= {pvalue}"
    return (
        f"a Wald test that the effect{shared and ' given '}{shared} is the same in every study "
        f"gave {test.statistic:.2f} on {test.df} df (by F, p {pvalue})"
        + (", which does not show that it is the same." if test.pvalue >= alpha else ".")
    )


def _of_a_breakdown(found: Breakdown, rows: Sequence[Row], title: str, qualifier: str) -> str:
    def clause(row: Row) -> str:
        value = found.values[row.names[title]]
        if np.isnan(value):
            return f"undefined for “{row.label}”, whose interval includes it even at a bound of 0"
        return f"{'unlimited' if np.isinf(value) else f'{value:.3g}'} for “{row.label}”"

    return (
        f"the breakdown value, the largest bound on the discrepancy{qualifier} up to which the "
        f"{100 * (1 - found.alpha):g}% interval excludes a null effect, was "
        f"{in_a_list((clause(row) for row in rows if title in row.names), '; ')}."
    ) + "".join(f" {note}" for note in found._notes)


def write_checks(
    checks: Any, results: Mapping[str, Result], rows: Sequence[Row], labels: Labels, alpha: float
) -> Iterator[str]:
    """Yield a paragraph for each check, which names the fits that it is about."""
    borrowing = {title: fit for title, fit in results.items() if len(fit.facts.sources) > 1}
    for j, check in enumerate(checks if isinstance(checks, list | tuple) else [checks]):
        who = f"checks[{j}], a {type(check).__name__},"
        if not isinstance(check, SharedEffectsTest | Breakdown):
            raise TypeError(f"{who} has no sentence. Pass shared_effects_test's or breakdown's.")
        if (checked := check._target) is None:
            raise ValueError(f"{who} was stored before checks recorded their data. Make it again.")
        titles = [t for t, fit in (borrowing or results).items() if _has_same_data(checked, fit)]
        if not titles:
            raise ValueError(
                f"{who} was made of other data than the fits: the studies, participants, rows, "
                "outcome, scale, treatment, moderators or weights differ, or the fits pool "
                "imputations. Make it with the arguments that `fit` was given, or leave it out."
            )
        if isinstance(check, SharedEffectsTest):
            sentence = _of_a_test(check, labels, alpha)
            titles = [t for t in titles if _has_shared(results[t], check._shared)]
        else:
            model = _model(checked, check._facts)
            titles = [t for t in titles if _model(results[t].target, results[t].facts) == model]
            if not (titles and borrowing):
                raise ValueError(
                    f"{who} is of another model than the fits. Make it from the PWCLS or PEMEE "
                    "that is reported as borrowing; only max_discrepancy may differ."
                )
            sentence = _of_a_breakdown(check, rows, titles[0], checked.scale.qualifier)
        fits = (
            in_a_list(f"“{title}”" for title in titles)
            if titles and len(results) > 1
            else "these data"
        )
        yield f"For {fits}, {sentence}".replace("\n", " ")
