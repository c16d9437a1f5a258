"""The base of the single methods: their common parameters, and the steps around `_solve`."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

import numpy as np
import pandas as pd

from skmrt._messages import logged_notes, warn
from skmrt.borrowing.checks import check_shared_effect
from skmrt.borrowing.equation import SharedEquation, SharedFit
from skmrt.borrowing.lambdas import Measured
from skmrt.borrowing.loss import warn_if_less_precise
from skmrt.borrowing.projection import Projection, project_fit
from skmrt.borrowing.row_precision import weigh_rows
from skmrt.equations.combine import Combination, Estimate
from skmrt.equations.kept import KeptSums
from skmrt.estimators.base import EffectEstimator
from skmrt.estimators.description import describe
from skmrt.estimators.docstrings import document
from skmrt.estimators.record import record
from skmrt.estimators.solution import Solution
from skmrt.exceptions import CodingWarning, EstimationError, OutcomeWarning
from skmrt.external.effect import ExternalEffect
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Weighting
from skmrt.fitting.information import information_of
from skmrt.fitting.scales import equations_of
from skmrt.fitting.specification import specify
from skmrt.inference.degrees import residual_df
from skmrt.inference.intervals import Inference
from skmrt.inference.scales import DIFFERENCE, Scale
from skmrt.inference.testing import chi_square_test
from skmrt.inputs.distal import is_constant_within_participants
from skmrt.inputs.user_data import UserData
from skmrt.results.facts import Facts

Formula: TypeAlias = str | Sequence[str]
Centring: TypeAlias = float | Formula | Mapping[Any, float | str] | None
T = TypeVar("T")
_DOUBT = 0.01  # the level at which components disagree enough to look for a discrepancy


@dataclass_transform(eq_default=False)
def estimator(cls: type[T]) -> type[T]:
    """Give a class a constructor that stores its fields, and their entries in its docstring."""
    return document(dataclass(cls, eq=False, repr=False, match_args=False))


@estimator
class SingleMethod(EffectEstimator):
    """What the methods for proximal and for distal outcomes have in common."""

    moderators: Formula = "1"
    _: KW_ONLY
    controls: Formula | None = None
    internal: Any = None
    propensity_model: Any = None
    outcome_model: Any = None
    cov_type: str = "jackknife"
    df_method: str = "standard"
    reference: Any = None
    missing: str = "raise"
    cv: Any = 5
    n_jobs: int | None = None

    _name: ClassVar[str]  # a key of METHODS in results/wording.py
    _assumes: ClassVar[tuple[str, ...]] = ()  # keys of its ASSUMPTIONS, beyond those of any fit
    _scale: ClassVar[Scale] = DIFFERENCE

    def _parameters(self) -> dict[str, Any]:
        return {parameter.name: getattr(self, parameter.name) for parameter in fields(self)}


@estimator
class Method(SingleMethod):
    """A method for a proximal outcome. A subclass adds its own parameters and writes `_solve`."""

    _: KW_ONLY
    p_r: Centring = None
    controls_by_study: bool = False
    missingness_model: Any = None

    def _solve(self, analysis: Analysis) -> Solution:
        raise NotImplementedError

    def _shared_effect(self, analysis: Analysis) -> SharedFit:
        """Fit τ = f_s'β_s on every source."""
        return weigh_rows(SharedEquation(analysis).in_full())

    def _check(self, analysis: Analysis, solution: Solution, inference: Inference) -> None:
        """Warn of whatever is amiss with a solution."""

    def _analyse(self, data: UserData, all_studies: bool = False) -> Analysis:
        spec = specify(self._parameters(), data, self._scale, all_studies=all_studies)
        analysis = Analysis(spec, data)
        equations_of(analysis).check_outcome(analysis)
        for fault in analysis.coding_faults:
            warn(fault.text, CodingWarning)
        return analysis

    def _describe(self, analysis: Analysis, solution: Solution) -> Facts:
        """Record what was fitted. A method adds the facts that are its own."""
        return describe(analysis, self._name, self._assumes, solution.shared)

    def _fitted_state(self, data: UserData) -> dict[str, Any]:
        analysis = self._analyse(data)
        with logged_notes() as notes:
            with analysis.spec.blaming_defaults():
                solution = self._solve(analysis)
            if is_constant_within_participants(analysis.trial):
                warn(
                    f"{data.y.label} never changes within a participant, so it seems to be "
                    "measured once, at the end. The controls can then absorb its effect. Use DCEE.",
                    OutcomeWarning,
                )
            state = record(analysis, solution, self._describe(analysis, solution))
            result = state["_result"]
            equations_of(analysis).check_estimate(analysis, result.estimate)
            self._check(analysis, solution, result.inference)
        if notes:
            result.facts = replace(result.facts, notes=(*notes, *result.facts.notes))
        return state


@estimator
class Unshared(Method):
    """A method that fits the effect given R directly, to one study or naively to all."""

    _: KW_ONLY
    pooled: bool = False

    def _solve(self, analysis: Analysis) -> Solution:
        weighting = Weighting(kept=KeptSums(np.ones(len(analysis.all_studies))))
        fit = equations_of(analysis).regress(
            analysis, analysis.r_level, analysis.all_studies, weighting
        )
        n_participants, size = analysis.clusters.n_participants, fit.block.inverse.rank
        df = None if fit.controls is None else residual_df(n_participants, size)
        information = information_of(analysis, fit)
        return Solution(fit.estimate, fit, controls=fit, information=information, df=df)

    def _describe(self, analysis: Analysis, solution: Solution) -> Facts:
        return describe(analysis, self._name, ["same effect given R"] if self.pooled else [], None)


@estimator
class Borrowing(Method):
    """A method that takes the effect given S to be the same in every study."""

    shared_moderators: Formula | None = None
    _: KW_ONLY
    p_s: Centring = None

    def _resting_on_formula(self, shared: SharedFit) -> dict[str, Estimate]:
        """Return the components that rest on the formula for S, from the rows alone."""
        return {"projected": shared.equation.project(shared.tau).estimate}

    def _shared_effect_in_doubt(self, analysis: Analysis, solution: Solution) -> SharedFit | None:
        """Return the fit in which to look for a discrepancy, if one could bias the method."""
        return solution.shared

    def _check(self, analysis: Analysis, solution: Solution, inference: Inference) -> None:
        found = solution.estimate
        estimate = found.estimate if isinstance(found, Combination) else found
        weights = found.weights if isinstance(found, Combination) else {}

        def resting_on_formula(shared: SharedFit) -> Estimate:
            parts = self._resting_on_formula(shared)
            joined = Estimate.join(list(parts.values()))
            return joined.transform(np.hstack([weights[n] for n in parts])) if weights else joined

        relied_on, in_doubt = solution.shared, self._shared_effect_in_doubt(analysis, solution)
        check_shared_effect(relied_on, in_doubt, estimate, solution.projection, resting_on_formula)
        if (analysis.external or analysis.spec.external_effects) and solution.controls:
            can_weight = getattr(self, "variance_model", "") is None
            warn_if_less_precise(analysis, estimate, inference, solution.outcome, can_weight)


@estimator
class VarianceWeighted(Borrowing):
    """A method whose S-level equation may weight the rows by their precision."""

    _: KW_ONLY
    variance_model: Any = None


@estimator
class Projected(Borrowing):
    """A method that projects the S-level effect, so can bound its bias and use summaries."""

    _: KW_ONLY
    max_discrepancy: float | Mapping[Any, float] | None = None
    external_effects: ExternalEffect | Sequence[ExternalEffect] | None = None

    _without_borrowing: ClassVar[type[Method]]  # the method of the same scale

    def _solve(self, analysis: Analysis) -> Solution:
        shared = self._shared_effect(analysis)  # equation 2, with S in place of R
        tradeoff = None
        if analysis.spec.is_bounded:
            shared, tradeoff = Measured.of(shared).under(analysis.bounds)
        return self._solution(shared, project_fit(shared, tradeoff))  # equation 5

    def _solution(self, shared: SharedFit, projection: Projection) -> Solution:
        names = [source.name for source in shared.sources[1:]]
        index = pd.Index(names, name="study", tupleize_cols=False)
        attributes = {"borrowing_": pd.Series(shared.lambdas[1:], index, name="weight")}
        return Solution.on_shared_effect(
            projection.estimate,
            shared,
            projection=projection,
            gradient=projection.gradient,
            attributes=attributes,
        )


@estimator
class Tilting(Borrowing):
    """A method that weights external studies to resemble the internal one, and combines."""

    _: KW_ONLY
    density_ratio_model: Any = None
    weights: str = "optimal"

    def _describe(self, analysis: Analysis, solution: Solution) -> Facts:
        assert isinstance(solution.estimate, Combination)
        combined_by = self.weights if len(solution.estimate.components) > 1 else None
        return replace(super()._describe(analysis, solution), combined_by=combined_by)

    def _shared_effect_in_doubt(self, analysis: Analysis, solution: Solution) -> SharedFit | None:
        # Studies can differ in a wrong formula's coefficients and do a right tilt no harm. So look
        # only where the components disagree.
        found = solution.estimate
        assert isinstance(found, Combination)
        if found.rank and chi_square_test(found.disagreement, found.rank).pvalue > _DOUBT:
            return None
        try:
            return solution.shared or self._shared_effect(analysis)
        except EstimationError:  # ET itself needs no model of the effect given S
            return None
