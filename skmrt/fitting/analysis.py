"""One specification on one trial: its designs and nuisance fits, each made when first needed."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np

from skmrt._lazy import lazy
from skmrt._messages import listing, logged_warnings, note, warn
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import orthonormalise
from skmrt.equations.dual import Value
from skmrt.exceptions import (
    ConstantProbabilityWarning,
    EstimationError,
    FewParticipantsWarning,
    UnusedModelWarning,
)
from skmrt.fitting.slopes import centred_sums, shared_slopes_add_noise
from skmrt.fitting.specification import Specification
from skmrt.formulas.encoding import encode
from skmrt.formulas.limits import check_width
from skmrt.formulas.splines import has_tied_knots
from skmrt.formulas.terms import Terms, parse
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.balance import warn_unbalanced
from skmrt.nuisance.columns import Columns, Encoded, LearnerInput, formula_columns
from skmrt.nuisance.crossfit import CrossFitter
from skmrt.nuisance.density_ratio import Tilt, fit_tilt
from skmrt.nuisance.missingness import Missingness, fit_missingness
from skmrt.nuisance.outcome import ArmMeans, fit_outcome
from skmrt.nuisance.predictor import Layout
from skmrt.nuisance.propensity import Probabilities, fit_centring, fit_propensity, known_propensity

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Level:
    """What an effect is conditional on: f_r with p_r, or f_s with p_s."""

    f: Columns
    p: Probabilities


def _identity(value: Any) -> Any:
    """Return something hashable that is equal for equal formulas, numbers or learners."""
    if value is None or isinstance(value, Terms | str | float | int):
        return value
    try:
        return joblib.hash(value)
    except Exception:  # a learner that does not pickle is simply not shared
        return object()


def _refuse_collinear(columns: Columns, argument: str) -> None:
    encoder = columns.encoder  # beside an intercept, a category of one level has no column at all
    constant = [
        name
        for name, levels in {**encoder.levels, **encoder.categories}.items()
        if len(levels) == 1
    ]
    if dropped := columns.design.dropped or (constant if encoder.terms.has_intercept else ()):
        for call, state in encoder.state.items():
            if has_tied_knots(state) and any(call in name for name in dropped):
                raise EstimationError(
                    f"In {argument}, {call!r} has tied knots, since many rows share one value. "
                    "Lower df, or give distinct knots=[...] inside the range."
                )
        raise EstimationError(
            f"In {argument}, {listing(dropped)} is constant or collinear with the columns before "
            "it on the rows in use, so its effect cannot be estimated. Remove the term."
        )


class Analysis:
    """The pieces that a method's equations are written in.

    Pieces are kept on the trial under all that they depend on, so that estimators which are
    fitted together fit each nuisance once.
    """

    def __init__(self, spec: Specification, data: UserData) -> None:
        self.spec, self.data = spec, data
        self.trial = trial = spec.select(data)
        if "clusters" not in trial.cache:
            trial.cache["clusters"] = Clusters(trial.lengths, trial.participant_study, trial.weight)
        self.clusters: Clusters = trial.cache["clusters"]
        self.fitter = CrossFitter(trial, spec.cv, spec.n_jobs)
        self.all_studies = tuple(range(len(trial.studies)))
        self.internal, self.external = self.all_studies[:1], self.all_studies[1:]
        self.notes: list[str] = []  # for the summary

    def _once(self, what: str, depends_on: Sequence[Any], make: Callable[[], T]) -> T:
        key = (what, *map(_identity, depends_on))
        if key in self.trial.cache:
            note(self.trial.cache[key][1])
        else:
            with logged_warnings() as log:
                self.trial.cache[key] = (make(), log)
        return self.trial.cache[key][0]

    def _columns(self, terms: Terms) -> Columns:
        """Encode on all rows, with the knots and centres of the moderators."""
        return formula_columns(self.trial, terms, self.f_r.encoder)

    def _learned_from(self, learner: Any, terms: Terms) -> tuple[Any, ...]:
        return learner, terms, repr(self.f_r.encoder.state), self.spec.cv, self.spec.is_bounded

    @lazy
    def f_r(self) -> Columns:
        """The moderators. Their levels, knots and centres are those of the target population."""
        terms, trial = self.spec.moderators, self.trial

        def on_internal_rows() -> Columns:
            encoder, _ = encode(terms, trial.features, trial.spans[0])
            recipe = Encoded(encoder, fill_unseen=True)
            return Columns(orthonormalise(recipe(trial), encoder.names), recipe)

        # Plain numeric columns learn nothing from the rows, so one encoding of all rows serves.
        is_plain = terms.is_plain and all(
            isinstance(trial.features.get(*item), np.ndarray) for item in terms.variables.items()
        )
        if is_plain or self.spec.pooled or not self.external:
            columns = formula_columns(trial, terms)
        else:
            columns = self._once("moderators", [terms], on_internal_rows)
        _refuse_collinear(columns, "moderators")
        return columns

    @lazy
    def f_s(self) -> Columns:
        """The shared moderators. Joining R's terms may add redundant columns, which are dropped."""
        columns = self._columns(self.spec.shared)
        if columns.design.dropped and self.spec.stated_shared is not None:
            _refuse_collinear(self._columns(self.spec.stated_shared), "shared_moderators")
        return columns

    @lazy
    def g(self) -> Columns:
        """The controls."""
        return self._columns(self.spec.controls)

    @lazy
    def with_mediator(self) -> Columns:
        """The controls, and the mediator's terms."""
        assert self.spec.mediator is not None
        columns = self._columns(self.spec.controls | self.spec.mediator)
        if columns.design.rank == self.g.design.rank:
            raise EstimationError(
                f"mediator, {self.spec.mediator}, is constant or collinear with the controls, so "
                "nothing can pass through it. Remove its copy from `controls`."
            )
        return columns

    def controls(self, studies: Sequence[int]) -> Layout:
        """Return the controls of an equation that runs over these studies."""
        spec = self.spec
        if len(studies) == 1:
            return Layout(self.g)
        # The worst bias of a relative risk depends on each study's own baseline risk.
        needs_own = spec.is_bounded and (
            spec.scale.follows_baseline or shared_slopes_add_noise(self._control_sums, studies)
        )
        if spec.controls_by_study or needs_own:
            return self._own_controls
        if spec.is_bounded or spec.variance_model is not None:  # the studies are weighted apart
            return Layout.with_intercepts(self.g, self.trial)
        return Layout(self.g)

    @lazy
    def _own_controls(self) -> Layout:
        if self.spec.controls_by_study:
            width = self.g.design.rank * len(self.all_studies)
            check_width(width, "controls, with controls_by_study=True,")
        return Layout(None, self.g)

    @lazy
    def _control_sums(self) -> list[Array]:
        return [centred_sums(self.trial, self.g.design, study) for study in self.all_studies]

    @lazy
    def exposure(self) -> Columns | None:
        """The exponential of the controls' offsets."""
        return None if self.spec.exposure is None else self._columns(self.spec.exposure)

    @lazy
    def missingness(self) -> Missingness | None:
        """The model of which outcomes are observed, if some are not."""
        model = self.spec.missingness_model
        if self.trial.observed is None:
            return None
        apart = bool(self.external) and (model is None or self.spec.is_bounded)
        fit = partial(fit_missingness, self.trial, self.clusters, model, self.g, self.fitter, apart)
        return self._once("missingness", self._learned_from(model, self.spec.controls), fit)

    def observed(self, rows: Rows) -> Value:
        """Return O/π, the weight of an equation that holds Y."""
        return 1.0 if self.missingness is None else self.missingness.weight(rows)

    def _centring(self, name: str, value: Any) -> Probabilities:
        # A formula's fit weights the target, so under a bound no external study may shape it.
        is_internal = self.spec.is_bounded and isinstance(value, Terms) and bool(value.variables)
        studies = self.internal if is_internal else self.all_studies
        fit = partial(fit_centring, self.trial, self.clusters, name, value, studies)
        return self._once("centring", [value, is_internal], fit)

    @lazy
    def r_level(self) -> Level:
        """f_r and p_r."""
        return Level(self.f_r, self._centring("p_r", self.spec.p_r))

    @lazy
    def s_level(self) -> Level:
        """f_s and p_s."""
        name = "p_r" if self.spec.p_s is self.spec.p_r else "p_s"
        return Level(self.f_s, self._centring(name, self.spec.p_s))

    @lazy
    def p_h(self) -> Probabilities:
        """The probability of treatment, given or estimated."""
        trial, model = self.trial, self.spec.propensity_model
        if not trial.unknown_p_h:
            if model is not None and (self.external or self.data.study is None):
                warn(
                    "propensity_model is not used, since p_h is given on every row. Leave out "
                    "p_h, or set it to NaN in an observational study, to have it estimated.",
                    UnusedModelWarning,
                )
            return known_propensity(trial)
        if model is None and self.data.p_h is not None:
            raise ValueError(
                f"p_h is missing (NaN) in all of study "
                f"{listing(trial.studies[s] for s in trial.unknown_p_h)}. Fill it in, or set "
                "propensity_model to estimate it there."
            )
        if model is None:
            warn(
                "Neither p_h nor propensity_model is given, so the probability of treatment is "
                "assumed to be constant in each study. If it adapted, the estimate is biased. Pass "
                "p_h, or say that it was constant with propensity_model='1'.",
                ConstantProbabilityWarning,
            )
            model = parse("1", "propensity_model", self.data.table)

        def fit() -> Probabilities:
            p_h = fit_propensity(
                trial, self.clusters, model, self.g, self.fitter, self.spec.is_bounded
            )
            checked = [
                self.g,
                *([formula_columns(trial, model)] if isinstance(model, Terms) else []),
            ]
            named = {
                name: column
                for columns in checked
                for name, column in zip(columns.design.names, columns.recipe(trial), strict=True)
            }
            warn_unbalanced(trial, self.clusters, p_h, named)
            return p_h

        return self._once("p_h", self._learned_from(model, self.spec.controls), fit)

    @lazy
    def m(self) -> ArmMeans | None:
        """The arms' mean outcomes, if a cross-fitted nuisance calls for orthogonal equations."""
        spec, learner = self.spec, self.spec.outcome_model
        if learner is None and not any(x and x.cross_fitted for x in (self.p_h, self.missingness)):
            return None
        seen = self.g
        linear = self._own_controls if spec.is_bounded else self.controls(self.all_studies)
        if self.exposure is not None and spec.exposure is not None:
            seen = self._columns(spec.controls | spec.exposure)
            linear = linear.join(self.exposure, share=not spec.is_bounded)
        fit = partial(
            fit_outcome, self.trial, self.clusters, learner, LearnerInput(seen.encoder), linear,
            self.fitter, self.observed, spec.is_bounded,
        )  # fmt: skip
        options = (
            spec.controls_by_study,
            spec.variance_model is None,
            spec.exposure,
            spec.missingness_model,
        )
        return self._once("m", (*self._learned_from(learner, spec.controls), *options), fit)

    @lazy
    def tilts(self) -> dict[int, Tilt]:
        """The tilt of each external study."""
        self.require_external("Tilting")
        model, terms = self.spec.density_ratio_model, self.spec.shared
        learner = None if isinstance(model, Terms) else model
        if isinstance(model, Terms):
            columns, terms = formula_columns(self.trial, model), terms | model
        else:
            columns = self._columns(terms)

        def fit() -> dict[int, Tilt]:
            return {
                study: fit_tilt(
                    self.trial, self.clusters, study, terms, columns, learner, self.fitter
                )
                for study in self.external
            }

        return self._once("tilts", self._learned_from(model, terms), fit)

    def fit_nuisances(self) -> tuple[Any, ...]:
        """Fit the nuisances now, before a silent side calculation swallows their warnings."""
        return self.s_level, self.g, self.p_h, self.missingness, self.m

    def with_columns(self, more: Array, names: Sequence[str]) -> "Analysis":
        """Add columns to f_s and to the controls, keeping every nuisance as it was fitted.

        The result serves a side calculation: its recipes do not know the new columns.
        """

        def widened(columns: Columns) -> Columns:
            design = columns.design
            old = [f"column {j}" for j in range(design.rank)]
            wider = orthonormalise(np.concatenate([design.columns, more]), [*old, *names])
            return Columns(wider, columns.recipe)

        other = copy.copy(self)
        other.spec, other.notes = replace(self.spec, external_effects=()), []
        f_s = widened(self.f_s)
        vars(other).update(m=self.m, f_s=f_s, s_level=Level(f_s, self.s_level.p), g=widened(self.g))
        for piece in ("_own_controls", "_control_sums"):
            vars(other).pop(piece, None)
        return other

    def fitted(self, piece: str) -> Any:
        """Return a piece if the method asked for it, and None if not."""
        return vars(self).get(piece)

    def require_external(self, what: str) -> None:
        """Raise unless there is a study to borrow from."""
        if not self.external:
            raise ValueError(
                f"{what} needs an external study, but every available row is in study "
                f"{self.trial.studies[0]!r}. Pass `study` with two or more labels, or use WCLS."
            )

    def require_participants(self, studies: Sequence[int]) -> None:
        """Check that the rows of an equation have participants enough for a covariance."""
        count = np.bincount(self.trial.participant_study)[list(studies)].sum()
        size = self.f_r.design.rank * (len(self.trial.arms.labels) - 1)
        if count < 2:
            raise EstimationError(
                f"Study {self.trial.studies[studies[0]]!r} has 1 participant, but standard errors "
                "come from the differences between participants. Check `groups` and `study`."
            )
        if count <= size:
            warn(
                f"There are only {count} participants in {self.name(studies)} for {size} effect "
                "coefficients, so some standard errors are too small. Use fewer moderators.",
                FewParticipantsWarning,
            )

    def name(self, studies: Sequence[int]) -> str:
        """Say which rows an equation runs over."""
        return f"study {self.trial.studies[studies[0]]!r}" if len(studies) == 1 else "all studies"

    def component_name(self, study: int) -> str:
        """Name the component that an external study gives."""
        return "external" if len(self.external) == 1 else f"external[{self.trial.studies[study]}]"
