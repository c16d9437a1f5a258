"""Read the parameters that are nuisance models: formulas, learners or probabilities."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from skmrt._messages import listing
from skmrt.formulas.terms import Terms, merge_variables, parse
from skmrt.inputs.centring import ProbabilityColumns
from skmrt.inputs.options import check_choice
from skmrt.inputs.table import Table
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.learners import is_classifier, offers
from skmrt.nuisance.parts import with_placeholders_filled
from skmrt.nuisance.variance import AUTO


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) or (
        not hasattr(value, "fit") and pd.api.types.is_list_like(value)
    )


def read_classifier(name: str, value: Any, table: Table, features: Sequence[str]) -> Any:
    """Parse a formula, or check a classifier."""
    if _is_formula(value):
        return parse(value, name, table, features)
    value = with_placeholders_filled(value)
    if value is not None and not offers(value, "predict_proba"):
        raise TypeError(
            f"{name}={value!r} does not give probabilities. Use a formula, or an instance of a "
            "classifier with predict_proba, such as LogisticRegression()."
        )
    return value


def read_outcome_model(value: Any, may_classify: bool) -> Any:
    """Check a regressor; for a relative risk it may be a classifier."""
    value = with_placeholders_filled(value)
    method = "predict_proba" if is_classifier(value) else "predict"
    if value is None or (offers(value, method) and (may_classify or method == "predict")):
        return value
    kinds = "a regressor, nor a classifier with predict_proba" if may_classify else "a regressor"
    raise TypeError(
        f"outcome_model={value!r} is not {kinds}. Use an instance such as Ridge(); "
        "a formula for the outcome goes in `controls`."
    )


def read_variance_model(value: Any, shared: Terms, data: UserData) -> Any:
    """Check "auto" or a regressor, or parse a formula in S and the study."""
    if value is None or (isinstance(value, str) and value == AUTO):
        return value
    if not _is_formula(value):
        value = with_placeholders_filled(value)
        if offers(value, "predict") and not is_classifier(value):
            return value
        raise TypeError(
            f"variance_model={value!r} is not a regressor. Use 'auto', a formula in the shared "
            "moderators, or an instance such as HistGradientBoostingRegressor()."
        )
    if isinstance(value, str) and value.casefold() == AUTO and value not in data.table.names:
        check_choice("variance_model", value, [AUTO])
    terms = parse(value, "variance_model", data.table, list(shared.variables))
    allowed = {*shared.variables, data.study and data.study.name}
    if outside := [name for name in terms.variables if name not in allowed]:
        raise ValueError(
            f"variance_model uses {listing(outside)}, which is neither a shared moderator nor the "
            "study. Weights that depend on anything else would change the effect that is "
            "estimated. Remove it, or add it to shared_moderators."
        )
    return terms


def probability_columns(value: Any, table: Table) -> list[str]:
    """List the columns that p_r or p_s names outright."""
    names = list(value.values()) if isinstance(value, Mapping) else [value]
    is_columns = all(isinstance(n, str) and n != "1" and n in table.names for n in names)
    return names if is_columns else []


def read_centring(name: str, value: Any, within: Terms, within_name: str, table: Table) -> Any:
    """Parse p_r or p_s if it is a formula; numbers are checked once the arms are known."""
    if set(columns := probability_columns(value, table)) - set(within.variables):
        for column in columns:
            table.require(column, name)
        return ProbabilityColumns(value, name, within.variables)
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    is_text = isinstance(value, str) and (value == "1" or bool(value.strip("0123456789.,% ")))
    if value is not None and not is_names and not is_text:
        return value
    terms = parse("1" if value is None else value, name, table, list(within.variables))
    if outside := [variable for variable in terms.variables if variable not in within.variables]:
        raise ValueError(
            f"{name} uses {listing(outside)}, which is not among the {within_name}. That would "
            f"change the effect that is estimated. Use only the {within_name}, or a constant."
        )
    return terms


def read_mediator(value: Any, table: Table) -> Terms:
    """Parse the formula of the mediator."""
    terms = parse(value, "mediator", table)
    if not terms.variables:
        raise ValueError(f"mediator={value!r} names no column. Give one, such as 'steps'.")
    return terms


def refuse_uses_of_mediator(mediator: Terms, formulas: Sequence[Any]) -> None:
    """Require each of the mediator's terms to have a column that no earlier formula uses.

    So ``m + m:day`` may stand beside the control `day`.
    """
    earlier = [terms for terms in formulas if isinstance(terms, Terms)]
    used = merge_variables(earlier)
    for term in mediator.terms:
        names = [name for factor in term.factors for name in mediator.factors[factor].variables]
        if names and all(name in used for name in names):
            argument = next(terms.argument for terms in earlier if names[0] in terms.variables)
            raise ValueError(
                f"{argument} uses {names[0]!r}, which is the mediator. It follows the treatment, "
                f"so it would take the indirect effect away: remove it from {argument}. To let a "
                "mediator m interact with a control x, write mediator='m + m:x'."
            )
