"""The words for facts that both the summary and the report state."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from skmrt._messages import counted
from skmrt.formulas.terms import Terms
from skmrt.inference.scales import Scale
from skmrt.results.facts import Facts, Known, Model, Role

_WCLS = "weighted and centred least squares"
_EMEE = "estimator of the marginal excursion effect"
# Each method's name in full, and the work that it comes from. P-EMEE is skmrt's own.
METHODS = {
    "WCLS": (_WCLS, "boruvka2018"),
    "A-WCLS": (f"apportioned {_WCLS}", "huch2025"),
    "P-WCLS": (f"projected {_WCLS}", "huch2025"),
    "ET-WCLS": (f"exponentially tilted {_WCLS}", "huch2025"),
    "DR-WCLS": (f"doubly robust {_WCLS}", "huch2025"),
    "PET-WCLS": (f"projected and exponentially tilted {_WCLS}", "huch2025"),
    "EMEE": (_EMEE, "qian2021"),
    "P-EMEE": (f"projected {_EMEE}", None),
    "DCEE": ("distal causal excursion effect", "qian2025"),
    "MCEE": ("mediated causal excursion effects", "qian2025b"),
    "Meta-estimator": ("", "huch2025"),
}
# Each follows "assumes that".
ASSUMPTIONS = {
    "known p_h": "the randomization probabilities are right",
    "estimated p_h": (
        "the model of the probability of treatment is right, with no unmeasured confounding"
    ),
    "same effect": "the effect given the shared moderators is the same in every study",
    "same mean effect": "the mean effect is the same in every study",
    "same effect given R": (
        "the effect given the moderators alone is the same in every study, which fails if the "
        "studies differ in any other moderator of the effect"
    ),
    "linear": "the trial's effect given the shared moderators is linear in their terms",
    "log-linear": "the trial's effect given the shared moderators is log-linear in their terms",
    "within bound": (
        "each other study's effect differs from the trial's by no more than its bound, as a root "
        "mean square over that study's rows"
    ),
    "overlap": "the studies overlap in the shared moderators",
    "density ratio": "the density ratio model is right",
    "linear or density ratio": (
        "either the effect given the shared moderators is linear in their terms or the density "
        "ratio model is right"
    ),
    "gamma": "the stated zeros and links of the shared moderators' means are right",
    "mediator or outcome model": (
        "either the model of the treatment given the mediator or the outcome models are right"
    ),
    "unconfounded mediator": "nothing but the controls confounds the mediator with the outcome",
    "dropped rows": "treatment does not affect which rows are missing",
    "missing at random": (
        "the model of missingness is right, and that given its terms and the arm, whether an "
        "outcome is observed does not depend on its value"
    ),
    "one projection": (
        "the effect has the form of the moderators' terms, since members that centre the "
        "treatment differently would otherwise approximate it differently"
    ),
    "imputations": "the imputations are draws from a right model",
}
UNTESTABLE = (
    "Randomization does not supply the assumption that the mediator is unconfounded, and the data "
    "cannot test it."
)
PROJECTED = (
    "The links make the effect a curve, and the coefficients describe only its least-squares "
    "approximation in the moderators' terms."
)
_DEFAULT_TERMS: dict[str | None, str] = {
    "variance": "splines of the shared moderators",
    "outcome": "the controls",
}
_STUDIES = {"together": "", "apart": ", within each study", "as a term": ", with the study"}


def in_a_list(items: Iterable[str], comma: str = ", ") -> str:
    """Join with commas and a last "and". Semicolons keep theirs before it."""
    *others, last = list(items) or [""]
    before_last = " and " if comma == ", " else f"{comma}and "
    return comma.join(others) + before_last + last if others else last


class Names:
    """Writes the user's names as they were typed. A report's labels take its place."""

    unit = "group"  # what `groups` counts

    def column(self, name: str) -> str:
        """Name a column."""
        return name

    def arm(self, value: Any) -> str:
        """Name an arm."""
        return str(value)

    def study(self, value: Any) -> str:
        """Name a study or a summary."""
        return repr(value)

    def expression(self, text: str) -> str:
        """Write a part of a formula."""
        return text

    def formula(self, terms: Terms) -> str:
        """Write a formula."""
        return str(terms)


def assumed(facts: Facts, names: Names) -> Iterator[str]:
    """Yield the clauses of a fit's own assumptions, without its members'."""
    yield from (ASSUMPTIONS[key] for key in facts.assumptions)
    yield from facts.worded_assumptions
    for source in (source for source in facts.sources if source.is_used):
        who = names.study(source.study)
        if source.is_table and source.bound and facts.shared and facts.shared.variables:
            yield (
                f"the noise in {who} is even, or varies with the shared moderators as the "
                "trial's does"
            )
        if source.lacks_correlation:
            yield f"the coefficients of {who} have the same correlation as the trial's"


def model_words(model: Model, role: Role | None, facts: Facts, names: Names) -> str:
    """Say what a model was, and how it was fitted. A centring has no role."""
    # Only a proximal fit has a centring, and there an outcome model changes the equations.
    orthogonal = ", in orthogonal equations" if role == "outcome" and facts.p_r else ""
    if model.form == "worded":
        return model.names[0] + orthogonal
    if model.form == "learner":
        what = " followed by ".join(model.names)
    elif model.terms is not None and not model.terms.variables:
        what = "an intercept-only model"
    else:
        terms = _DEFAULT_TERMS[role] if model.terms is None else names.formula(model.terms)
        what = f"{model.form} regression on {terms}"
    unit = "row" if facts.grouped_by == "row" else names.unit
    fitting = {
        "stacked": "",
        "cross-fitted": f", cross-fitted by {unit}",
        "unstackable": f", cross-fitted by {unit} since it solves no ridge logistic score",
        "left out": f", with each {unit} left out",
        "frozen": ", trained beforehand",
    }[model.fitting]
    if model.form == "learner" and model.fitting == "stacked":
        fitting = ", stacked with the effect's equations"
    with_arm = ", with the arm" if role == "missingness" else ""
    listed = (names.column(n) + " (with gaps)" * (n in model.gaps) for n in model.columns)
    given = f", given also {in_a_list(listed)}" if model.columns else ""
    return what + given + fitting + with_arm + _STUDIES[model.studies] + orthogonal


def unmeasured_words(facts: Facts, names: Names) -> Iterator[str]:
    """Say in sentences which controls a study lacked."""
    for column, studies in facts.unmeasured:
        control, where = names.column(column), in_a_list(map(names.study, studies))
        is_used = facts.controls is not None and column in facts.controls.variables
        fate = "used only where it was" if is_used else "left out"
        yield f"The control {control} was not measured in study {where}, so it was {fate}."


def set_apart_words(facts: Facts, names: Names) -> Iterator[str]:
    """Say in sentences which studies the shared moderators leave next to nothing."""
    for columns in dict.fromkeys(s.set_apart_by for s in facts.sources if s.set_apart_by):
        studies = in_a_list(
            names.study(s.study) for s in facts.sources if s.set_apart_by == columns
        )
        yield (
            f"Next to nothing was borrowed from study {studies} for the mean effect, since its "
            f"rows lie apart from the trial's in {in_a_list(map(names.column, columns))}."
        )


def known_words(known: Known, names: Names) -> str:
    """List given probabilities."""
    parts = []
    for arm, value in known.by_arm.items():
        words = f"column {names.column(value)}" if isinstance(value, str) else f"{value:g}"
        parts.append(words if arm is None else f"{words} for arm {names.arm(arm)}")
    return in_a_list(parts)


def exposure_words(exposure: Terms, names: Names) -> str:
    """Undo ``exp(offset(...))``, so that ``offset(log(minutes))`` reads "minutes"."""
    text = exposure.terms[-1].factors[0].expr
    factors = []
    for offset in text.removeprefix("exp(offset(").removesuffix("))").split(") + offset("):
        logged = re.fullmatch(r"(?:np\.)?log\((?:`([^`]+)`|([^(),]+))\)", offset)
        factors.append(names.expression(logged[1] or logged[2] if logged else f"exp({offset})"))
    return " × ".join(factors)


def zeros_words(facts: Facts, names: Names) -> str:
    """List A-WCLS's `gamma_zeros`."""
    clauses = (
        f"the mean of {names.expression(shared)} has no term in "
        + " or ".join(map(names.expression, moderators))
        for shared, moderators in facts.gamma_zeros.items()
    )
    return in_a_list(clauses, "; ")


def links_words(facts: Facts, names: Names) -> str:
    """List A-WCLS's `links`."""
    return in_a_list(f"{link} for {names.expression(name)}" for name, link in facts.links.items())


def preparation_words(facts: Facts, names: Names, is_imputed: bool) -> Iterator[str]:
    """Say in sentences which columns a pipeline transformed, and what filled in their gaps."""
    changes, imputers = facts.preparation.changes, facts.preparation.imputers
    for steps in dict.fromkeys(change.steps for change in changes.values()):
        columns = in_a_list(names.column(c) for c, own in changes.items() if own.steps == steps)
        yield f"The values of {columns} were those that came out of {in_a_list(steps)}."
    caveat = ", for which the intervals make no allowance"
    if is_imputed:
        caveat = "" if all(imputers.values()) else ", whose fitted values are not random draws"
    if columns := in_a_list(map(names.column, facts.preparation.imputed)):
        yield f"Any missing values of {columns} were filled in by {in_a_list(imputers)}{caveat}."


def window_words(length: int) -> str:
    """Name the estimand of `preprocessing.window`."""
    return f"treating now and not again within a window of {counted(length, 'decision point')}"


def quantity_words(scale: Scale, facts: Facts) -> str:
    """Name what a paper prints on this scale, for this kind of outcome."""
    return scale.quantities["rate" if facts.exposure is not None else facts.outcome_kind]


def scale_words(scale: Scale, facts: Facts) -> str:
    """Name the scale of the coefficients, for this kind of outcome."""
    if scale.back_name is None:
        return scale.name
    return scale.name.replace(scale.back_name, quantity_words(scale, facts))
