"""The test that the effect given S is the same in every study."""

import itertools
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedEquation
from skmrt.diagnostics._members import methods_of
from skmrt.equations.combine import Estimate, root_of
from skmrt.equations.stack import Influence
from skmrt.estimators.record import target_of
from skmrt.exceptions import EstimationError
from skmrt.external.effect import read_effects
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.carriers import people_of
from skmrt.fitting.requirements import require_external
from skmrt.formulas.terms import Terms
from skmrt.inference.intervals import Inference
from skmrt.inference.people import Carriers, Moments, People
from skmrt.inference.printout import Printable, Printout
from skmrt.inference.testing import TestResult, wald_test
from skmrt.inputs.options import check_alpha
from skmrt.inputs.user_data import UserData
from skmrt.results.result import infer
from skmrt.results.target import Target, names_by_arm

_COLUMNS = ["estimate", "stderr", "lower", "upper", "statistic", "df", "pvalue"]


@dataclass(frozen=True, repr=False)
class SharedEffectsTest(Printable, TestResult):
    """Hold the differences between studies that `shared_effects_test` found.

    Attributes
    ----------
    statistic, df, pvalue, df_denominator
        The test of all terms at once, as in `TestResult`.
    table : pandas.DataFrame
        The same four columns for each term of S.
    differences : pandas.DataFrame
        Each external study's β_s minus the internal one's, with intervals, by study and column.
    mean_differences : pandas.DataFrame
        Each external study's effect minus the internal one's, averaged over the internal study's
        S, by study and arm. It is in the units of a bound. It is NaN where that study lacks a
        level of S that the internal one has.
    """

    table: pd.DataFrame = field(compare=False)
    differences: pd.DataFrame = field(compare=False)
    mean_differences: pd.DataFrame | None = field(default=None, compare=False)
    _target: Target | None = field(default=None, compare=False)  # by which a report knows its data
    _shared: Terms | None = field(default=None, compare=False)

    def _printout(self) -> Printout:
        shown, tables = ["estimate", "stderr", "lower", "upper"], {}
        notes = [
            "A large p-value does not show that effects are shared; small trials have little power."
        ]
        if self.mean_differences is not None:
            caption = "External minus internal effect, averaged over the internal study's rows"
            tables[caption] = self.mean_differences[shown]
            notes.append(
                "Only the mean difference is in the units of a bound; a spline's coefficients can "
                "be of any size. Differences of opposite sign cancel in the mean, but not in a "
                "bound, which limits their root mean square over the external study's rows."
            )
            if self.mean_differences["estimate"].isna().any():
                notes.append("A blank mean: that study lacks a level that the internal one has.")
        tables["Term by term"] = self.table[["statistic", "df", "pvalue"]]
        tables["External minus internal, by coefficient"] = self.differences[shown]
        facts = {"All terms": TestResult.__str__(self)}
        return Printout("Test of shared effects", self.table, facts, tables, notes)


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


@dataclass(frozen=True, eq=False)
class _Difference:
    """One source's β_s minus the internal one, in the combinations that both determine."""

    labels: list[tuple[str, str]]  # each entry's name and term
    estimate: Estimate
    people: People
    of_shared: Array  # each entry as a combination of the coefficients of S


def _differences(analysis: Analysis) -> dict[Any, _Difference]:
    """Compare each source with the internal study."""
    trial, design, equation = analysis.trial, analysis.f_s.design, SharedEquation(analysis)
    names = names_by_arm(trial.arms.labels, design.kept_names)
    terms = itertools.cycle(itertools.compress(analysis.f_s.encoder.term_of, design.kept))
    labels = list(zip(names, terms, strict=False))
    to_raw = np.kron(np.eye(len(trial.arms.labels) - 1), design.to_raw[design.kept])
    noise = linalg.block_diag(
        np.empty((0, 0)), *(root_of(s.stated.cov) for s in equation.summaries)
    )
    alone = [equation.solve(unit) for unit in np.eye(len(analysis.bounds))[: len(trial.studies)]]
    internal, *external = (
        (
            fit.tau.estimate.with_rows(np.zeros((len(noise), len(names)))),
            fit.people.through(to_raw).kept(),
        )
        for fit in alone
    )
    unit, found, start = np.eye(len(names)), {}, 0

    def minus_internal(
        other: tuple[Estimate, People], theirs: Array, ours: Array, named: Array, unknown: Array
    ) -> _Difference:
        combinations, kept = _comparable(ours @ to_raw, np.hstack([alone[0].unknown, unknown]))
        theirs, ours = combinations @ theirs, combinations @ ours
        estimate = Estimate.join([other[0], internal[0]]).transform(np.hstack([theirs, -ours]))
        people = People([*other[1].through(theirs).sources, *internal[1].through(-ours).sources])
        return _Difference([labels[j] for j in named[kept]], estimate, people, ours)

    for study, other, fit in zip(trial.studies[1:], external, alone[1:], strict=True):
        found[study] = minus_internal(other, unit, unit, np.arange(len(unit)), fit.unknown)
    for matched in equation.summaries:
        summary, match = matched.stated, matched.match
        coef = summary.effect.coef.to_numpy()
        nobody = np.zeros((len(trial.lengths), len(coef)))
        estimate = Estimate(coef, Influence(nobody, nobody)).with_rows(
            noise[:, start : start + len(coef)]
        )
        start += len(coef)
        people = people_of([[Moments.shared_equally(summary.H, summary.effect.n_participants)]])
        # Each difference is named for the simplest column of S that enters it.
        simplest = np.where(match.ours, np.count_nonzero(match.ours, axis=0), np.inf).argmin(axis=1)
        found[summary.effect.name] = minus_internal(
            (estimate, people), match.theirs, match.ours, simplest, unit[:, :0]
        )
    if not any(difference.labels for difference in found.values()):
        raise EstimationError(
            "No effect given the shared moderators can be estimated both in the internal study and "
            "in another, since a moderator tells the studies apart. Remove it from the formula."
        )
    return found


def _at_internal_mean(analysis: Analysis, difference: _Difference) -> Array:
    """Combine a source's differences into each arm's mean over the internal rows, or give NaN."""
    trial, design = analysis.trial, analysis.f_s.design
    by_arm = np.eye(len(trial.arms.labels) - 1)
    # On the design's basis, no unit or offset of S blurs whether the mean is determined.
    wanted = np.kron(by_arm, trial.mean(design.columns, trial.spans[0]))
    known = difference.of_shared @ np.kron(by_arm, design.to_raw[design.kept])
    size = np.linalg.norm(known, axis=1)
    combinations = np.linalg.lstsq(known.T / size, wanted.T, rcond=None)[0].T / size
    is_determined = np.isclose(combinations @ known, wanted, atol=1e-6).all(axis=1)
    return np.where(is_determined[:, None], combinations, np.nan)


@dataclass(frozen=True, eq=False)
class _Comparison:
    """All sources' differences, end to end."""

    estimate: Estimate
    people: People
    target: Target

    @classmethod
    def of(cls, differences: Collection[_Difference], target: Target) -> "_Comparison":
        """Join them. The internal participants carry a part of every one."""
        estimate = Estimate.join([difference.estimate for difference in differences])
        inside = [difference.people.sources[-1] for difference in differences]
        sources = [Carriers(np.vstack([own.gain for own in inside]), inside[0].batches)]
        unit, start = np.eye(len(estimate.coef)), 0
        for difference in differences:
            places = unit[:, start : (start := start + len(difference.labels))]
            sources.append(difference.people.through(places).sources[0])
        return cls(estimate, People(sources), target)

    def _infer(self, matrix: Array) -> Inference:
        # Both orders of the participants are sorted by study, which is all that the df needs.
        return infer(
            self.estimate.transform(matrix), self.target, people=self.people.through(matrix)
        )

    def test(self, marked: Array) -> TestResult:
        """Test the marked differences jointly."""
        found = self._infer(np.eye(len(marked))[marked])
        return wald_test(found.coef, found.root, found.df, people=found.people)

    def table(self, matrix: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Tabulate some combinations, each with its own degrees of freedom."""
        rows = {}
        for j in np.flatnonzero(~np.isnan(matrix).any(axis=1) & matrix.any(axis=1)):
            found = self._infer(matrix[[j]])
            rows[j] = found.tabulate(found.coef, np.eye(1), None, found.scale, alpha)
        table = (
            pd.concat(rows).droplevel(1) if rows else pd.DataFrame(columns=_COLUMNS, dtype=float)
        )
        return table.reindex(range(len(matrix))).set_axis(index)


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

    That effect is fitted in each study apart, and the fits are compared by a Wald test. Each of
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
        The mean difference over the internal study's S, the overall test, and one for each term.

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
        means = linalg.block_diag(*(_at_internal_mean(analysis, part) for part in parts.values()))
    comparison = _Comparison.of(parts.values(), target)
    labels = [(study, *label) for study, part in parts.items() for label in part.labels]
    term_of = np.array([term for _, _, term in labels])
    by_term = {
        str(term): asdict(comparison.test(term_of == term)) for term in dict.fromkeys(term_of)
    }
    columns = pd.MultiIndex.from_tuples([key[:2] for key in labels], names=["study", "term"])
    arms = pd.MultiIndex.from_tuples(
        itertools.product(parts, target.effects), names=["study", "arm"]
    )
    return SharedEffectsTest(
        **asdict(comparison.test(np.ones(len(labels), dtype=bool))),
        table=pd.DataFrame(by_term.values(), pd.Index(by_term, name="term")),
        differences=comparison.table(np.eye(len(labels)), columns, alpha),
        mean_differences=comparison.table(means, arms, alpha),
        _target=target,
        _shared=analysis.f_s.encoder.terms,
    )
