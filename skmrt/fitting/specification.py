"""An estimator's parameters, checked and read against the columns of X."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import pandas as pd
from sklearn.base import is_classifier

from skmrt._messages import listing
from skmrt.equations.combine import WEIGHTS
from skmrt.exceptions import EstimationError
from skmrt.inputs import checks
from skmrt.inputs.options import check_choice, check_flag
from skmrt.inputs.selection import Selection
from skmrt.inputs.source import Source
from skmrt.inputs.table import Table
from skmrt.inputs.terms import Terms, merge_variables, parse
from skmrt.inputs.trial import Trial
from skmrt.nuisance.crossfit import check_cv

_CHOICES = {"cov_type": ("jackknife", "sandwich"), "missing": ("raise", "drop"), "weights": WEIGHTS}
_FLAGS = ("controls_by_study", "pooled", "include_internal")


@dataclass(frozen=True, eq=False)
class Specification:
    """Formulas are parsed and joined: R is within `shared`, and both are within `controls`.

    For a method with no shared moderators, `shared` is R.
    """

    selection: Selection
    moderators: Terms
    shared: Terms
    stated_shared: Terms | None  # as the user wrote it
    controls: Terms
    default_features: tuple[str, ...]  # the columns in use because a formula was left out
    p_r: Any  # Terms, a number or a mapping
    p_s: Any
    propensity_model: Any  # None, Terms or a learner
    outcome_model: Any
    density_ratio_model: Any
    controls_by_study: bool
    pooled: bool
    cov_type: str
    cv: Any
    n_jobs: int | None

    @property
    def variables(self) -> dict[str, bool]:
        """Every column that a formula uses."""
        models = (
            self.controls,
            self.p_r,
            self.p_s,
            self.propensity_model,
            self.density_ratio_model,
        )
        return merge_variables(model for model in models if isinstance(model, Terms))

    def select(self, source: Source) -> Trial:
        """Return the rows to fit on, refusing features that give away y or A."""
        roles = {"y": ("the outcome", source.y), "A": ("the treatment", source.A)}
        variables = self.variables
        for argument, (role, column) in roles.items():
            is_named = isinstance(source.arguments[argument], str) and column.name in variables
            if is_named or column.name in self.default_features:
                raise self._leak(str(column.name), role, argument)
        trial = source.trial(self.selection, variables)
        if trial.y.min() == trial.y.max():
            raise EstimationError(
                f"{source.y.label} is {trial.y[0]:g} on every row in use. With no events or "
                "variation there is no effect to estimate: check the outcome."
            )
        for name, as_category in variables.items():
            feature = trial.features.get(name, as_category)
            if checks.copies_outcome(feature, trial):
                raise self._leak(name, "the outcome", "y")
            if checks.copies_treatment(feature, trial):
                raise self._leak(name, "the treatment", "A")
        return trial

    def _leak(self, name: str, role: str, argument: str) -> ValueError:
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


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) or (
        not hasattr(value, "fit") and pd.api.types.is_list_like(value)
    )


def _classifier(name: str, value: Any, table: Table) -> Any:
    if _is_formula(value):
        return parse(value, name, table)
    if value is not None and (isinstance(value, type) or not hasattr(value, "predict_proba")):
        raise TypeError(
            f"{name}={value!r} does not give probabilities. Use a formula, or an instance of a "
            "classifier with predict_proba, such as LogisticRegression()."
        )
    return value


def _regressor(value: Any) -> Any:
    is_learner = hasattr(value, "fit") and hasattr(value, "predict") and not isinstance(value, type)
    if value is None or (
        is_learner and not (hasattr(value, "__sklearn_tags__") and is_classifier(value))
    ):
        return value
    raise TypeError(
        f"outcome_model={value!r} is not a regressor. Use an instance such as Ridge(); "
        "a formula for the outcome goes in `controls`."
    )


def _centring(name: str, value: Any, within: Terms, within_name: str, table: Table) -> Any:
    """Parse p_r or p_s if it is a formula; numbers are checked once the arms are known."""
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    is_text = isinstance(value, str) and (value == "1" or bool(value.strip("0123456789.,% ")))
    if value is not None and not is_names and not is_text:
        return value
    terms = parse("1" if value is None else value, name, table)
    if outside := [variable for variable in terms.variables if variable not in within.variables]:
        raise ValueError(
            f"{name} uses {listing(outside)}, which is not among the {within_name}. That would "
            f"change the effect that is estimated. Use only the {within_name}, or a constant."
        )
    return terms


def check_options(parameters: Mapping[str, Any]) -> None:
    """Check the parameters that take one of a few values."""
    for name, value in parameters.items():
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        elif name in _FLAGS:
            check_flag(name, value)
        elif name == "cv":
            check_cv(value)
        elif name == "n_jobs" and value is not None and not (isinstance(value, Integral) and value):
            raise ValueError(f"n_jobs={value!r} is not valid. Use None, -1 or a number of workers.")
        elif name in ("internal", "reference") and not pd.api.types.is_hashable(value):
            raise ValueError(f"{name}={value!r} is not a label. Give one value.")


def specify(parameters: Mapping[str, Any], source: Source) -> Specification:
    """Read an estimator's parameters; those that it lacks take their defaults."""
    check_options(parameters)
    table, get = source.table, parameters.get
    moderators = shared = parse(parameters["moderators"], "moderators", table)
    defaults = [name for name in ("shared_moderators", "controls") if get(name, "") is None]

    def formula(name: str) -> Terms:
        if name in defaults:
            return parse(source.features, f"{name} (by default, every feature of X)", table)
        return parse(parameters[name], name, table)

    stated_shared = None
    if borrows := "shared_moderators" in parameters:
        own = formula("shared_moderators")
        shared, stated_shared = moderators | own, None if "shared_moderators" in defaults else own
    p_r = _centring("p_r", get("p_r"), moderators, "moderators", table)
    p_s = p_r
    if get("p_s") is not None:
        p_s = _centring("p_s", get("p_s"), shared, "shared_moderators", table)
    pooled = bool(get("pooled"))
    external = borrows or pooled
    return Specification(
        selection=Selection(get("internal"), get("reference"), parameters["missing"], external),
        moderators=moderators,
        shared=shared,
        stated_shared=stated_shared,
        controls=shared | formula("controls"),
        default_features=tuple(source.features) if defaults else (),
        p_r=p_r,
        p_s=p_s,
        propensity_model=_classifier("propensity_model", get("propensity_model"), table),
        outcome_model=_regressor(get("outcome_model")),
        density_ratio_model=_classifier("density_ratio_model", get("density_ratio_model"), table),
        controls_by_study=bool(get("controls_by_study")),
        pooled=pooled,
        cov_type=parameters["cov_type"],
        cv=get("cv", 5),
        n_jobs=get("n_jobs"),
    )
