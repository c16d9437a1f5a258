"""The test that the effect given S is the same in every study."""

import itertools
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedEquation
from skmrt.diagnostics._members import methods_of
from skmrt.equations.combine import Estimate, covariance_root, root_of
from skmrt.equations.stack import Influence
from skmrt.estimators.record import target_of
from skmrt.exceptions import EstimationError
from skmrt.external.effect import read_effects
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.requirements import require_external
from skmrt.inference.degrees import satterthwaite_df
from skmrt.inference.intervals import Inference
from skmrt.inference.printout import Printable, Printout
from skmrt.inference.testing import TestResult, wald_test
from skmrt.inputs.options import check_alpha
from skmrt.inputs.user_data import UserData
from skmrt.results.target import names_by_arm


@dataclass(frozen=True, repr=False)
class SharedEffectsTest(Printable, TestResult):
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

    def _printout(self) -> Printout:
        tables = {
            "Term by term": self.table[["statistic", "df", "pvalue"]],
            "External minus internal": self.differences[["estimate", "stderr", "lower", "upper"]],
        }
        note = (
            "A large p-value does not show that effects are shared; small trials have little power."
        )
        facts = {"All terms": TestResult.__str__(self)}
        return Printout("Test of shared effects", self.table, facts, tables, [note])


def _comparable(rows: Array, unknown: Array) -> tuple[Array, Array]:
    """Combine some rows of coefficients on θ so that none touches an unknown direction.

    Each combination is one row, less others that it cannot be told apart from. Also returns
    which row that is.
    """
    exposure = rows @ unknown / np.linalg.norm(rows, axis=1, keepdims=True)
    absorbing: list[int] = []
    for j in range(len(rows)):
        if np.linalg.matrix_rank(exposure[[*absorbing, j]], 1e-6) > len(absorbing):
            absorbing.append(j)
    kept = np.delete(np.arange(len(rows)), absorbing)
    combinations = np.eye(len(rows))[kept]
    if absorbing:
        moved = rows @ unknown
        combinations[:, absorbing] = -moved[kept] @ np.linalg.pinv(moved[absorbing])
    return combinations, kept


def _differences(analysis: Analysis) -> dict[Any, tuple[list[Any], Estimate]]:
    """Return each source's β_s minus the internal one, with each entry's name and term.

    Where a column does not vary within a study, only what both studies determine is compared.
    """
    trial, design, equation = analysis.trial, analysis.f_s.design, SharedEquation(analysis)
    names = names_by_arm(trial.arms.labels, design.kept_names)
    terms = itertools.cycle(itertools.compress(analysis.f_s.encoder.term_of, design.kept))
    labels = list(zip(names, terms, strict=False))
    to_raw = np.kron(np.eye(len(trial.arms.labels) - 1), design.to_raw[design.kept])
    noise = linalg.block_diag(np.empty((0, 0)), *(root_of(s.cov) for s in equation.summaries))
    alone = [
        equation.solve(unit) for unit in np.eye(len(equation.sources.names))[: len(trial.studies)]
    ]
    internal, *external = (
        fit.tau.estimate.with_rows(np.zeros((len(noise), len(names)))) for fit in alone
    )
    unit, found, start = np.eye(len(names)), {}, 0

    def minus_internal(
        other: Estimate, theirs: Array, ours: Array, named: Array, unknown: Array
    ) -> tuple[list[Any], Estimate]:
        combinations, kept = _comparable(ours @ to_raw, np.hstack([alone[0].unknown, unknown]))
        matrix = combinations @ np.hstack([theirs, -ours])
        return [labels[j] for j in named[kept]], Estimate.join([other, internal]).transform(matrix)

    for study, other, fit in zip(trial.studies[1:], external, alone[1:], strict=True):
        found[study] = minus_internal(other, unit, unit, np.arange(len(unit)), fit.unknown)
    for summary in equation.summaries:
        coef, match = summary.effect.coef.to_numpy(), summary.match
        nobody = np.zeros((len(trial.lengths), len(coef)))
        other = Estimate(coef, Influence(nobody, nobody)).with_rows(
            noise[:, start : start + len(coef)]
        )
        start += len(coef)
        # Each difference is named for the simplest column of S that enters it.
        simplest = np.where(match.ours, np.count_nonzero(match.ours, axis=0), np.inf).argmin(axis=1)
        found[summary.effect.name] = minus_internal(
            other, match.theirs, match.ours, simplest, unit[:, :0]
        )
    if not any(own for own, _ in found.values()):
        raise EstimationError(
            "No effect given the shared moderators can be estimated both in the internal study and "
            "in another, since a moderator tells the studies apart. Remove it from the formula."
        )
    return found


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
    sample_weight: Any = None,
    alpha: float = 0.05,
) -> SharedEffectsTest:
    """Test that the effect given the shared moderators is the same in every study.

    β_s is fitted in each study apart, in one stack, and compared by a Wald test. Each of
    `external_effects` counts as a study. The null is no discrepancy at all, whatever the bound.
    Where a moderator does not vary within a study, as a site's equipment does not, the test is of
    what both studies determine.

    Parameters
    ----------
    estimator : estimator
        Supplies the scale, S, controls, nuisance models and `cov_type`; it is not changed. For
        `WCLS` and `EMEE`, S is `moderators`. A `MetaEstimator` stands for its first member that
        tilts, or else its first that has shared moderators.
    X, y, A, study, groups, p_h, availability, sample_weight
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
    effects = [
        e for m in methods_of(estimator) for e in read_effects(getattr(m, "external_effects", None))
    ]
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
        spec = method._analyse(data, all_studies=True).spec
        analysis = Analysis(replace(spec, external_effects=tuple(dict.fromkeys(effects))), data)
        if not effects:
            require_external(analysis, "shared_effects_test")
        target, parts = target_of(analysis), _differences(analysis)
    labels = [(study, *label) for study, (own, _) in parts.items() for label in own]
    joined = Estimate.join([difference for _, difference in parts.values()])
    delta, phi = joined.coef, joined.phi(target.cov_type)

    def df_of(columns: Array) -> float:  # both orders of the participants are sorted by study
        return satterthwaite_df(phi[:, columns], *target.sources)

    term_of = np.array([term for _, _, term in labels])
    overall, *by_term = (
        wald_test(delta[columns], phi[:, columns], df_of(columns))
        for columns in (np.ones(len(delta), bool), *(term_of == t for t in dict.fromkeys(term_of)))
    )
    rows = []
    for j, (_, name, _) in enumerate(labels):
        one = np.array([j])
        inference = Inference(
            (name,), delta[one], covariance_root(phi[:, one]), df_of(one), target.scale
        )
        rows.append(inference.table(alpha))
    differences = pd.concat(rows)
    differences.index = pd.MultiIndex.from_tuples(
        [key[:2] for key in labels], names=["study", "term"]
    )
    terms = pd.Index(map(str, dict.fromkeys(term_of)), name="term")
    table = pd.DataFrame(map(asdict, by_term), terms)
    return SharedEffectsTest(**asdict(overall), table=table, differences=differences)
