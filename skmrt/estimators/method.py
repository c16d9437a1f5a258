"""The base of the single methods: their common parameters, and the steps around `_solve`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

from skmrt.estimators.base import EffectEstimator
from skmrt.estimators.docstrings import document
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Regression, wcls
from skmrt.fitting.description import describe
from skmrt.fitting.record import record
from skmrt.fitting.risk_blocks import check_risk_design, emee
from skmrt.fitting.solution import Solution
from skmrt.fitting.specification import specify
from skmrt.inference.degrees import residual_df
from skmrt.inference.intervals import DIFFERENCE, LOG_RELATIVE_RISK
from skmrt.inputs.source import Source
from skmrt.inputs.table import Table

Formula: TypeAlias = str | Sequence[str]
Centring: TypeAlias = float | Formula | Mapping[Any, float] | None
T = TypeVar("T")


@dataclass_transform(eq_default=False)
def estimator(cls: type[T]) -> type[T]:
    """Give a class a constructor that stores its fields, and their entries in its docstring."""
    return document(dataclass(cls, eq=False, repr=False, match_args=False))


@estimator
class Method(EffectEstimator):
    """One method. A subclass adds its own parameters and writes `_solve`."""

    moderators: Formula = "1"
    _: KW_ONLY
    controls: Formula | None = None
    internal: Any = None
    p_r: Centring = None
    propensity_model: Any = None
    controls_by_study: bool = False
    cov_type: str = "jackknife"
    reference: Any = None
    missing: str = "raise"

    _title: ClassVar[str]
    _assumes: ClassVar[str]
    _scale: ClassVar[str] = DIFFERENCE

    def _solve(self, analysis: Analysis) -> Solution:
        raise NotImplementedError

    def _regress(self, analysis: Analysis, level: Level, studies: Sequence[int]) -> Regression:
        """Fit an effect on the method's scale; the diagnostics build on this."""
        return wcls(analysis, level, studies)

    def _parameters(self) -> dict[str, Any]:
        return {parameter.name: getattr(self, parameter.name) for parameter in fields(self)}

    def _analyse(self, source: Source, all_studies: bool = False) -> Analysis:
        spec = specify(self._parameters(), source)
        if all_studies:
            spec = replace(spec, selection=replace(spec.selection, external=True))
        return Analysis(spec, source)

    def _describe(self) -> tuple[str, str, dict[str, str]]:
        """Return the summary's title, the assumptions, and any facts of the method's own."""
        weights = getattr(self, "weights", None)
        return self._title, self._assumes, {} if weights is None else {"Weights": weights}

    def _fitted_state(self, source: Source) -> dict[str, Any]:
        analysis = self._analyse(source)
        solution = self._solve(analysis)
        return record(analysis, solution, describe(analysis, *self._describe()), self._scale)

    def _score(self, table: Table, y: Any, arguments: Mapping[str, Any]) -> float:
        return self._scorer(table, y, arguments)


@estimator
class AdditiveMethod(Method):
    """A method on the difference scale, which takes learners for its nuisances."""

    _: KW_ONLY
    outcome_model: Any = None
    cv: Any = 5
    n_jobs: int | None = None


@estimator
class RiskMethod(Method):
    """A method on the log relative-risk scale."""

    _scale = LOG_RELATIVE_RISK

    def _regress(self, analysis: Analysis, level: Level, studies: Sequence[int]) -> Regression:
        check_risk_design(analysis)
        return emee(analysis, level, studies)


@estimator
class Unshared(Method):
    """A method that fits the effect given R directly, to one study or naively to all."""

    _: KW_ONLY
    pooled: bool = False

    _assumes = "that the randomization probabilities are right. The controls need not be."

    def _solve(self, analysis: Analysis) -> Solution:
        fit = self._regress(analysis, analysis.r_level, analysis.all_studies)
        size = fit.n_coefficients
        df = None if size is None else residual_df(analysis.clusters.n_participants, size)
        return Solution(fit.estimate, outcome=fit, df=df)

    def _describe(self) -> tuple[str, str, dict[str, str]]:
        if not self.pooled:
            return super()._describe()
        assumes = (
            "that the effect given the moderators alone is the same in every study. It is biased "
            "if the studies differ in any other moderator of the effect."
        )
        return f"{self._title}, pooled naively", assumes, {}


@estimator
class Borrowing(Method):
    """A method that takes the effect given S to be the same in every study."""

    shared_moderators: Formula | None = None
    _: KW_ONLY
    p_s: Centring = None

    def _shared_effect(self, analysis: Analysis) -> Regression:
        """Fit τ = f_s'β_s on all rows."""
        return self._regress(analysis, analysis.s_level, analysis.all_studies)


@estimator
class Tilting(Borrowing, AdditiveMethod):
    """A method that weights external studies to resemble the internal one, and combines."""

    _: KW_ONLY
    density_ratio_model: Any = None
    weights: str = "optimal"
