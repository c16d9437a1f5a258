"""An estimator's parameters, checked and read against the columns of X."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from skmrt._messages import about_columns, columns_of, listing, warn
from skmrt.equations.combine import WEIGHTS
from skmrt.exceptions import DefaultFeatureWarning, EstimationError
from skmrt.external.effect import ExternalEffect, read_effects
from skmrt.fitting.models import (
    probability_columns,
    read_centring,
    read_classifier,
    read_mediator,
    read_outcome_model,
    read_variance_model,
    refuse_uses_of_mediator,
)
from skmrt.formulas.dialect import refuse_r_formula
from skmrt.formulas.parsing import has_dot
from skmrt.formulas.terms import Terms, merge_variables, parse, split_offsets
from skmrt.inference.scales import Scale
from skmrt.inputs import checks
from skmrt.inputs.centring import ProbabilityColumns
from skmrt.inputs.codings import text_beside_numbers
from skmrt.inputs.options import check_choice, check_flag, check_jobs
from skmrt.inputs.selection import Selection
from skmrt.inputs.trial import Trial
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.crossfit import check_cv

_CHOICES = {
    "cov_type": ("jackknife", "sandwich"),
    "df_method": ("standard", "effective"),
    "missing": ("raise", "drop", "weight"),
    "weights": WEIGHTS,
}
_CLASSIFIERS = ("propensity_model", "density_ratio_model", "missingness_model", "mediator_model")
_FLAGS = ("controls_by_study", "pooled", "include_internal", "cross_fit")


@dataclass(frozen=True, eq=False)
class Specification:
    """Formulas are parsed and joined: R is within `shared`, and both are within `controls`.

    For a method with no shared moderators, `shared` is R.
    """

    selection: Selection
    scale: Scale
    moderators: Terms
    shared: Terms
    stated_shared: Terms | None  # as the user wrote it
    controls: Terms
    default_features: tuple[str, ...]  # the columns in use because a formula was left out
    unnamed_features: tuple[str, ...]  # those of them that no moderator or control names
    p_r: Any  # Terms, ProbabilityColumns, a number or a mapping
    p_s: Any
    propensity_model: Any  # None, Terms or a learner
    outcome_model: Any
    density_ratio_model: Any
    controls_by_study: bool
    pooled: bool
    cov_type: str
    df_method: str
    cv: Any
    n_jobs: int | None
    exposure: Terms | None  # exp of the controls' offsets
    missingness_model: Any
    variance_model: Any  # None, "auto", Terms or a learner
    max_discrepancy: Any
    external_effects: tuple[ExternalEffect, ...]
    mediator: Terms | None
    mediator_model: Any
    unmeasured: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)  # studies, by control

    @property
    def is_bounded(self) -> bool:
        """Whether there is a bound. Each study then fits its own nuisances."""
        return self.max_discrepancy is not None

    def variables(self, with_missingness: bool = True) -> dict[str, bool]:
        """Return every column that a formula uses."""
        models = (
            self.controls,
            self.p_r,
            self.p_s,
            self.propensity_model,
            self.density_ratio_model,
            self.exposure,
            self.variance_model,
            self.mediator,
            self.mediator_model,
            self.missingness_model if with_missingness else None,
        )
        return merge_variables(m for m in models if isinstance(m, Terms | ProbabilityColumns))

    def select(self, data: UserData) -> Trial:
        """Return the rows to fit on, refusing features that give away y or A."""
        roles = {"y": ("the outcome", data.y), "A": ("the treatment", data.A)}
        # Whether an outcome is observed may depend on the treatment; nothing else may.
        variables, before_treatment = self.variables(), self.variables(with_missingness=False)
        for argument, (role, column) in roles.items():
            barred = variables if argument == "y" else before_treatment
            is_named = isinstance(data.arguments[argument], str) and column.name in barred
            if is_named or column.name in self.default_features:
                raise self._leak(str(column.name), role, argument)
        with self.blaming_defaults(), self._advising(data):
            trial = data.trial(self.selection, variables)
        if trial.outcomes.min() == trial.outcomes.max():
            raise EstimationError(
                f"{data.y.label} is {trial.outcomes[0]:g} on every row in use. With no events or "
                "variation there is no effect to estimate: check the outcome."
            )
        for name, as_category in variables.items():
            feature = trial.features.get(name, as_category)
            if checks.copies_outcome(feature, trial):
                raise self._leak(name, "the outcome", "y")
            if name in before_treatment and checks.copies_treatment(feature, trial):
                raise self._leak(name, "the treatment", "A")
            if name in self.unnamed_features and (why := checks.gives_away(feature, trial)):
                warn(
                    f"Column {name!r} is in use by default, but it {why}, so it may have been "
                    "measured after the treatment. That would bias the effect. List the features "
                    "that are known beforehand in `controls` and `shared_moderators`.",
                    DefaultFeatureWarning,
                )
        return trial

    @contextmanager
    def blaming_defaults(self) -> Iterator[None]:
        """Add to an error about a column that no formula names that the default brought it in."""
        try:
            yield
        except (TypeError, ValueError) as error:
            # A category's columns in a design are named "place[T.work]".
            names = [
                name
                for name in self.unnamed_features
                if any(c == name or c.startswith(f"{name}[") for c in columns_of(error))
            ]
            if names:
                error.args = (
                    f"{error} Column {names[0]!r} is in use by default, as every feature of X is: "
                    "to leave it out, list the features in `controls` and `shared_moderators`.",
                )
            raise

    @contextmanager
    def _advising(self, data: UserData) -> Iterator[None]:
        """Add to an error about a column that studies code it apart, or a learner could take it."""
        try:
            yield
        except ValueError as error:
            names = set(columns_of(error)).intersection(data.table.names)
            for name in names if "holds text" in str(error) else ():
                if mixed := text_beside_numbers(data.table.column(name), data.study_labels):
                    error.args = (f"{mixed} {error}",)
            models = (self.outcome_model, self.propensity_model, self.missingness_model)
            names &= {*self.controls.variables} - {*self.shared.variables}
            if names and "is missing" in str(error) and any(hasattr(m, "fit") for m in models):
                error.args = (
                    f"{error} To keep every row, give it to the learner alone: leave it out of "
                    "`controls`, and start the learner's pipeline with "
                    f"skmrt.preprocessing.RawColumns([..., {names.pop()!r}]).",
                )
            raise

    def _leak(self, name: str, role: str, argument: str) -> ValueError:
        if self.mediator is not None and name in self.mediator.variables:
            return ValueError(
                f"mediator uses the column {name!r}, which is {role}. A mediator is measured after "
                "the treatment and before the distal outcome, as a proximal outcome is."
            )
        if name in self.default_features:
            return ValueError(
                f"Column {name!r} is {role}, yet it is among the features of X, all of which are "
                f"used by default. Pass {argument}={name!r} by name, drop the column from X, or "
                "list the features in `controls` and `shared_moderators`."
            )
        return ValueError(
            f"Column {name!r} is {role}, yet a formula uses it. Moderators and controls must be "
            "known before the treatment is drawn: remove it, or use its value at an earlier time."
        )


def check_options(parameters: Mapping[str, Any]) -> None:
    """Check the parameters that take one of a few values."""
    for name, value in parameters.items():
        refuse_r_formula(name, value)
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name in _FLAGS:
            check_flag(name, value)
        elif name == "cv":
            check_cv(value)
        elif name == "n_jobs":
            check_jobs(value)
        elif name in ("internal", "reference") and not pd.api.types.is_hashable(value):
            raise ValueError(f"{name}={value!r} is not a label. Give one value.")


def _allow_for_unmeasured(spec: Specification, data: UserData) -> Specification:
    """Use a control where it was measured, and refuse any other variable that a study lacks."""
    lacking = {name: labels for name in spec.variables() if (labels := data.studies_without(name))}
    if not lacking or spec.selection.is_distal:
        return spec
    in_use = data.rows_in_use(spec.selection, None).studies
    lacking = {name: tuple(s for s in in_use if s in labels) for name, labels in lacking.items()}
    lacking = {name: labels for name, labels in lacking.items() if labels}
    needed = {
        "moderators": spec.moderators,
        "shared_moderators": spec.shared,
        "an offset": spec.exposure,
    }
    needed |= {name: getattr(spec, name) for name in ("density_ratio_model", "p_r", "p_s")}
    for argument, terms in needed.items():
        for name in filter(lacking.get, getattr(terms, "variables", ())):
            error = ValueError(
                f"Column {name!r} is missing on every row of study {listing(lacking[name])}, as if "
                f"it was never measured there, but {argument} uses it. Effects are compared at "
                "the same values of such a variable, so every study must have it; only a control "
                f"may be lacking. Remove it from {argument}, or leave that study out."
            )
            with spec.blaming_defaults():
                raise about_columns(error, [name])
    nowhere = {name for name, labels in lacking.items() if len(labels) == len(in_use)}
    somewhere = tuple((name, labels) for name, labels in lacking.items() if name not in nowhere)
    return replace(
        spec,
        selection=replace(spec.selection, unmeasured=somewhere),
        controls=spec.controls.without(nowhere),
        unmeasured=lacking,
    )


def specify(
    parameters: Mapping[str, Any],
    data: UserData,
    scale: Scale,
    is_distal: bool = False,
    all_studies: bool = False,
) -> Specification:
    """Read an estimator's parameters; those that it lacks take their defaults.

    With `all_studies`, even a method that borrows nothing selects every study.
    """
    check_options(parameters)
    table, get = data.table, parameters.get
    if get("missingness_model") is not None and get("missing") != "weight":
        raise ValueError(
            f"missingness_model is set, but missing={get('missing')!r} would not use it. "
            "Set missing='weight', or leave the model out."
        )
    moderators = shared = parse(parameters["moderators"], "moderators", table, data.features)
    probabilities = {n for name in ("p_r", "p_s") for n in probability_columns(get(name), table)}
    features = [n for n in data.features if n not in probabilities or n in moderators.variables]
    mediator = read_mediator(parameters["mediator"], table) if "mediator" in parameters else None
    if mediator is not None:
        features = [name for name in features if name not in mediator.variables]
    formulas = {
        name: parameters[name] for name in ("shared_moderators", "controls") if name in parameters
    }
    defaults = [name for name, value in formulas.items() if value is None or has_dot(value)]
    parsed = {
        name: parse(features, f"{name} (by default, every feature of X)", table)
        if value is None
        else parse(value, name, table, features, offsets=scale.takes_offsets and name == "controls")
        for name, value in formulas.items()
    }
    stated_shared = None
    if borrows := "shared_moderators" in parameters:
        shared = moderators | parsed["shared_moderators"]
        stated_shared = None if "shared_moderators" in defaults else parsed["shared_moderators"]
    controls, exposure = split_offsets(parsed["controls"])
    named = merge_variables([moderators, *(t for n, t in parsed.items() if n not in defaults)])
    brought = [n for n in features if any(n in parsed[name].variables for name in defaults)]
    p_r = p_s = read_centring("p_r", get("p_r"), moderators, "moderators", table)
    if get("p_s") is not None:
        p_s = read_centring("p_s", get("p_s"), shared, "shared_moderators", table)
    pooled = bool(get("pooled"))
    classifiers = {name: read_classifier(name, get(name), table, features) for name in _CLASSIFIERS}
    if mediator is not None:
        refuse_uses_of_mediator(mediator, [moderators, controls, classifiers["propensity_model"]])
    spec = Specification(
        selection=Selection(
            get("internal"),
            get("reference"),
            get("missing", "raise"),
            borrows or pooled or all_studies,
            is_distal=is_distal,
        ),
        scale=scale,
        moderators=moderators,
        shared=shared,
        stated_shared=stated_shared,
        controls=shared | controls,
        default_features=tuple(brought),
        unnamed_features=tuple(name for name in brought if name not in named),
        p_r=p_r,
        p_s=p_s,
        **classifiers,
        outcome_model=read_outcome_model(get("outcome_model"), scale.takes_classifier),
        controls_by_study=bool(get("controls_by_study")),
        pooled=pooled,
        cov_type=parameters["cov_type"],
        df_method=parameters["df_method"],
        cv=get("cv", 5),
        n_jobs=get("n_jobs"),
        exposure=exposure,
        variance_model=read_variance_model(get("variance_model"), shared, data),
        max_discrepancy=get("max_discrepancy"),
        external_effects=read_effects(get("external_effects")),
        mediator=mediator,
    )
    return _allow_for_unmeasured(spec, data)
