"""The test that the effect given S is the same in every study."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.diagnostics._members import methods_of
from skmrt.equations.combine import covariance_root
from skmrt.fitting.record import target_of
from skmrt.inference.degrees import satterthwaite_df
from skmrt.inference.intervals import Inference
from skmrt.inference.summary import ShownAsSummary, Summary
from skmrt.inference.testing import TestResult, wald_test
from skmrt.inputs.options import check_alpha
from skmrt.inputs.source import Source


@dataclass(frozen=True, repr=False)
class SharedEffectsTest(ShownAsSummary, TestResult):
    """The result of `shared_effects_test`.

    Attributes
    ----------
    statistic, df, pvalue, df_denominator
        The test of all terms at once, as in `TestResult`.
    table : pandas.DataFrame
        The same four columns for each term of S.
    differences : pandas.DataFrame
        Each external study's β_s minus the internal one's, with intervals, by study and column.
    """

    table: pd.DataFrame = field(compare=False)
    differences: pd.DataFrame = field(compare=False)

    def _summary(self) -> Summary:
        tables = {
            "Term by term": self.table[["statistic", "df", "pvalue"]],
            "External minus internal": self.differences[["estimate", "stderr", "lower", "upper"]],
        }
        note = (
            "A large p-value does not show that effects are shared; small trials have little power."
        )
        facts = {"All terms": TestResult.__str__(self)}
        return Summary("Test of shared effects", self.table, facts, tables, [note])


def shared_effects_test(
    estimator: Any,
    X: Any,
    y: Any,
    A: Any,
    study: Any = None,
    *,
    groups: Any = None,
    p_h: Any = None,
    availability: Any = None,
    alpha: float = 0.05,
) -> SharedEffectsTest:
    """Test that the effect given the shared moderators is the same in every study.

    β_s is fitted in each study apart, in one stack, and compared by a Wald test.

    Parameters
    ----------
    estimator : estimator
        Supplies the scale, S, controls, nuisance models and `cov_type`; it is not changed. For
        `WCLS` and `EMEE`, S is `moderators`. A `MetaEstimator` stands for its first member that
        tilts, or else its first that has shared moderators.
    X, y, A, study, groups, p_h, availability
        As in `fit`.
    alpha : float, default=0.05
        The intervals of the differences have level ``1 - alpha``.

    Returns
    -------
    SharedEffectsTest
        The overall test, and one for each term.

    Examples
    --------
    >>> from skmrt import PWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(shift=20, random_state=0)
    >>> test = shared_effects_test(PWCLS("x1", "x1 + x2"), **data.arguments)
    >>> test.df, test.pvalue < 0.001
    (3, True)
    """
    method, alpha = methods_of(estimator)[0], check_alpha(alpha)
    with Source(X, y, A, study, groups, p_h, availability) as source:
        analysis = method._analyse(source, all_studies=True)
        analysis.require_external("shared_effects_test")
        trial, f_s, target = analysis.trial, analysis.f_s, target_of(analysis)
        internal, *external = (
            method._regress(analysis, analysis.s_level, [s]).estimate for s in analysis.all_studies
        )
    delta = np.concatenate([other.coef - internal.coef for other in external])
    phi = np.hstack([o.phi(target.cov_type) - internal.phi(target.cov_type) for o in external])

    def df_of(columns: Array) -> float:
        return satterthwaite_df(phi[:, columns], trial.participant_study)

    term_of = np.resize(np.array(f_s.encoder.term_of)[f_s.design.kept], len(delta))
    overall, *by_term = (
        wald_test(delta[columns], phi[:, columns], df_of(columns))
        for columns in (np.ones(len(delta), bool), *(term_of == t for t in dict.fromkeys(term_of)))
    )
    names, rows = target.names(f_s.design.kept_names), []
    for j, name in enumerate(names * len(external)):
        one = np.array([j])
        inference = Inference(
            (name,), delta[one], covariance_root(phi[:, one]), df_of(one), target.scale
        )
        rows.append(inference.table(alpha))
    differences = pd.concat(rows)
    differences.index = pd.MultiIndex.from_product(
        [trial.studies[1:], names], names=["study", "term"]
    )
    terms = pd.Index(map(str, dict.fromkeys(term_of)), name="term")
    table = pd.DataFrame(map(asdict, by_term), terms)
    return SharedEffectsTest(**asdict(overall), table=table, differences=differences)
