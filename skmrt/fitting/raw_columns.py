"""Which learners see X's own columns, and whether they may see those that they name."""

import re
from typing import Any

import pandas as pd
from sklearn.compose import make_column_selector

from skmrt._messages import listing, warn
from skmrt.exceptions import PipelineWarning
from skmrt.fitting.designs import Designs
from skmrt.formulas.encoding import Encoder
from skmrt.inputs import checks
from skmrt.inputs.exports import warn_of_codes
from skmrt.nuisance.parts import picked_names, raw_columns_of, selections_of

# Each learner's parameter, and the design of its formula.
_DESIGNS = {
    "outcome_model": "g",
    "propensity_model": "g",
    "missingness_model": "g",
    "mediator_model": "with_mediator",
    "density_ratio_model": "f_s",
    "variance_model": "f_s",
}


def raw_columns(designs: Designs) -> dict[str, list[str]]:
    """Return the columns that each learner names, for those that are to see X's own."""
    found = {}
    for argument, design in _DESIGNS.items():
        learner = getattr(designs.spec, argument)
        if not hasattr(learner, "fit"):
            continue
        encoder, named = getattr(designs, design).encoder, raw_columns_of(learner)
        if named is None:  # the shorthand: it picks a column of X that the encoded frame lacks
            picked = [name for name in picked_names(learner) if name in designs.data.table.names]
            named = None if set(picked) <= set(encoder.names) else picked
        if named is not None:
            found[argument] = list(dict.fromkeys(named))
            for name in found[argument]:
                _check(designs, argument, name, encoder)
        selectors = [s for s in selections_of(learner) if isinstance(s, make_column_selector)]
        _warn_of_empty_dtypes(selectors, designs, argument, encoder, named)
        _warn_of_empty_patterns(selectors, designs, argument, encoder, named)
    return found


def _check(designs: Designs, argument: str, name: str, encoder: Encoder) -> None:
    """Check a column that the learner's formula lacks, as a control would be."""
    spec, data, trial = designs.spec, designs.data, designs.trial
    data.table.require(name, argument)
    if name in encoder.terms.variables:
        return
    is_study = argument == "variance_model" and data.study is not None and name == data.study.name
    if _DESIGNS[argument] == "f_s" and not is_study:
        raise ValueError(
            f"{argument} uses {name!r}, which is not a shared moderator. Weights that depend on "
            "anything else would change the effect that is estimated. Remove it, or add it to "
            "shared_moderators."
        )
    values = trial.features.with_gaps(name)
    roles = {
        "the outcome": name == data.y.name or checks.copies_outcome(values, trial),
        "the treatment": name == data.A.name or checks.copies_treatment(values, trial),
        "the mediator": spec.mediator is not None and name in spec.mediator.variables,
    }
    for role in filter(roles.get, roles):
        raise ValueError(
            f"Column {name!r} is {role}, yet {argument} uses it. A learner may see only what is "
            "known before the treatment is drawn: remove it, or use its value at an earlier time."
        )
    warn_of_codes(values, f"Column {name!r}")
    data.warn_of_r_logicals([name])


def _warn_of_empty_dtypes(
    selectors: list[Any], designs: Designs, argument: str, encoder: Encoder, named: list[str] | None
) -> None:
    """Warn where a selector by dtype finds nothing, though there is text that it could be for."""
    table = designs.data.table
    selectors = [s for s in selectors if s.dtype_include is not None or s.dtype_exclude is not None]
    if not selectors:
        return
    offered = designs.data.features if named is None else [*encoder.terms.variables, *named]
    text = [
        name
        for name in dict.fromkeys(offered)
        if table.names.count(name) == 1 and table.column(name).values.dtype.kind in "OSU"
    ]
    seen = pd.DataFrame(
        {"number": [0.0], **({} if named is None else {"text": pd.Categorical(["a"])})}
    )
    if text and any(seen.select_dtypes(s.dtype_include, s.dtype_exclude).empty for s in selectors):
        cause = (
            "The learner sees its formula's encoded columns, which are all floats. Start its "
            "pipeline with skmrt.preprocessing.RawColumns(), and select"
            if named is None
            else "RawColumns hands on numbers and booleans as floats, and text as categories. "
            "Select"
        )
        warn(
            f"A selector by dtype in {argument} finds no column, so its branch does nothing. "
            f"{cause} text such as {listing(text[:1])} with dtype_include='category'.",
            PipelineWarning,
        )


def _warn_of_empty_patterns(
    selectors: list[Any], designs: Designs, argument: str, encoder: Encoder, named: list[str] | None
) -> None:
    """Warn where a selector by pattern is for columns of X that the learner does not see."""
    seen = encoder.names if named is None else [*encoder.terms.variables, *named]
    for selector in selectors:
        if selector.pattern is None:
            continue
        matches = re.compile(selector.pattern).search
        meant = [name for name in designs.data.features if matches(name)]
        if meant and not any(map(matches, seen)):
            warn(
                f"The selector {selector.pattern!r} in {argument} finds no column, so its branch "
                f"does nothing. The learner sees only {listing(seen)}. To give it "
                f"{listing(meant)}, start its pipeline with a skmrt.preprocessing.RawColumns that "
                "names them.",
                PipelineWarning,
            )
