"""One specification on one trial: its nuisances, each fitted when first needed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from skmrt._lazy import lazy
from skmrt._messages import listing, warn
from skmrt.equations.clusters import Rows
from skmrt.equations.dual import Value
from skmrt.exceptions import (
    ConstantProbabilityWarning,
    UnusedModelWarning,
)
from skmrt.fitting.cache import once
from skmrt.fitting.designs import Designs
from skmrt.fitting.raw_columns import raw_columns
from skmrt.fitting.requirements import require_external
from skmrt.fitting.specification import Specification
from skmrt.formulas.terms import Terms, parse
from skmrt.inputs.trial import Trial
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.balance import warn_unbalanced
from skmrt.nuisance.columns import Columns, formula_columns
from skmrt.nuisance.crossfit import CrossFitter
from skmrt.nuisance.density_ratio import Tilt, fit_tilt
from skmrt.nuisance.missingness import Missingness, fit_missingness
from skmrt.nuisance.outcome import ArmMeans, Learned, fit_outcome, learn_outcome
from skmrt.nuisance.propensity import (
    Probabilities,
    arm_shares,
    fit_centring,
    fit_propensity,
    known_propensity,
)


@dataclass(frozen=True, eq=False)
class Level:
    """What an effect is conditional on: f_r with p_r, or f_s with p_s."""

    f: Columns
    p: Probabilities


class Analysis(Designs):
    """The designs and the nuisances that a method's equations are written in."""

    def __init__(self, spec: Specification, data: UserData, trial: Trial | None = None) -> None:
        super().__init__(spec, data, trial)
        mediator = () if spec.mediator is None else tuple(spec.mediator.variables)
        self.fitter = CrossFitter(self.trial, spec.cv, spec.n_jobs, raw_columns(self), mediator)

    def _learned_from(self, learner: Any, terms: Terms) -> tuple[Any, ...]:
        return learner, terms, repr(self.f_r.encoder.state), self.spec.cv, self.within_studies

    @lazy
    def missingness(self) -> Missingness | None:
        """The model of which outcomes are observed, if some are not."""
        trial, model = self.trial, self.spec.missingness_model
        if trial.observed is None:
            return None
        fit = partial(fit_missingness, trial, self.clusters, model, self.g, self.fitter)
        return once(trial, "missingness", self._learned_from(model, self.spec.controls), fit)

    def observed(self, rows: Rows) -> Value:
        """Return O/π, the weight of an equation that holds Y."""
        return 1.0 if self.missingness is None else self.missingness.weight(rows)

    def _centring(self, name: str, value: Any) -> Probabilities:
        # A formula's fit weights the target, so under a bound no external study may shape it.
        is_internal = self.within_studies and isinstance(value, Terms) and bool(value.variables)
        studies = self.internal if is_internal else self.studies_in_use
        fit = partial(fit_centring, self.trial, self.clusters, name, value, studies)
        return once(self.trial, "centring", [value, studies], fit)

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

        groups = self.study_groups(trial.unknown_p_h)

        def fit() -> Probabilities:
            p_h = fit_propensity(trial, self.clusters, model, self.g, self.fitter, groups)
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

        return once(trial, "p_h", self._learned_from(model, self.spec.controls), fit)

    def _has_cross_fitted_weights(self) -> bool:
        """Tell whether a cross-fitted learner weights the rows of any study in use."""
        trial, in_use = self.trial, self.studies_in_use
        if self.p_h.cross_fitted and set(trial.unknown_p_h) & set(in_use):
            return True
        is_learned = self.missingness is not None and self.missingness.cross_fitted
        return is_learned and not trial.seen[trial.in_studies(in_use)].all()

    def _learned_outcome(self) -> Learned | None:
        spec, learner = self.spec, self.spec.outcome_model
        if learner is None:
            return None
        terms = spec.controls if spec.exposure is None else spec.controls | spec.exposure
        learner_input = self.fitter.input_of("outcome_model", self._columns(terms).encoder)
        fit = partial(learn_outcome, self.trial, learner, learner_input, self.fitter)
        return once(self.trial, "outcome learner", self._learned_from(learner, terms), fit)

    @lazy
    def m(self) -> ArmMeans | None:
        """The arms' mean outcomes, if a cross-fitted nuisance calls for orthogonal equations."""
        if not self._has_cross_fitted_weights() and self.spec.outcome_model is None:
            return None
        share = not self.within_studies
        linear = self.controls(self.all_studies) if share else self._own_controls
        if self.exposure is not None:
            linear = linear.join(self.exposure, share)
        learned = self._learned_outcome()
        return fit_outcome(self.trial, self.clusters, learned, linear, self.observed, share)

    @lazy
    def tilts(self) -> dict[int, Tilt]:
        """The tilt of each external study."""
        require_external(self, "Tilting")
        model, terms = self.spec.density_ratio_model, self.spec.shared
        learner = None if isinstance(model, Terms) else model
        if isinstance(model, Terms):
            columns, terms = formula_columns(self.trial, model), terms | model
        else:
            columns = self._columns(terms)

        advice = self.unless_miscoded(
            "See skmrt.diagnostics.overlap; simplify density_ratio_model, or use PWCLS, which does "
            "not tilt."
        )

        def fit() -> dict[int, Tilt]:
            return {
                study: fit_tilt(
                    self.trial, self.clusters, study, terms, columns, learner, self.fitter, advice
                )
                for study in self.external
            }

        return once(self.trial, "tilts", self._learned_from(model, terms), fit)

    def fit_nuisances(self) -> tuple[Any, ...]:
        """Fit the nuisances now, before a silent side calculation swallows their warnings."""
        return self.s_level, self.g, self.p_h, self.missingness, self.m


class ConstantNuisances(Analysis):
    """An analysis as it would be with no model of p_h or of missingness.

    `score` judges the models of the outcome and of the variance as they are fitted here. Otherwise
    a confounded p_h, whose biased effect predicts y better, would be rewarded for it.
    """

    def __init__(self, fitted: Analysis) -> None:
        super().__init__(fitted.spec, fitted.data, fitted.trial)
        trial = self.trial
        self.p_h = arm_shares(trial)
        if fitted.missingness is not None:
            self.missingness = replace(
                fitted.missingness, weight=lambda rows: rows.of(trial.seen), cross_fitted=False
            )
