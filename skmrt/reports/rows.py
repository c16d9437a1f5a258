"""Match the coefficients of several fits so that each row holds one quantity, and name it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from skmrt.reports.labels import Labels
from skmrt.results.coefficients import Coefficient, Piece, coefficients_of
from skmrt.results.result import Result
from skmrt.results.wording import in_a_list

AS_TRANSFORMED = "as transformed"


@dataclass(eq=False)
class Row:
    """One quantity, as the first fit that has it describes it."""

    coefficient: Coefficient
    labels: Labels  # of that fit
    reference: Any  # arm
    names: dict[Any, str] = field(default_factory=dict)  # the coefficient's name in each fit
    label: str = ""
    is_spelt_out: bool = False  # the label says against what, and where, the quantity is taken

    @property
    def where(self) -> str:
        """Say at which values of the other moderators the quantity is taken."""
        return in_a_list(_zero(piece, self.labels) for piece in self.coefficient.held)


def _zero(piece: Piece, labels: Labels) -> str:
    factor = labels.factor(piece) + (f" ({AS_TRANSFORMED})" if piece.changes else "")
    if piece.kind == "difference":
        return f"{factor} = {labels.level(piece.factor, piece.reference)}"
    return f"the contrasts of {factor} = 0" if piece.kind == "contrast" else f"{factor} = 0"


def _piece(piece: Piece, labels: Labels, spell_out: bool) -> str:
    """Name one factor's part. With no label and no need to spell it out, it keeps its name."""
    factor = labels.factor(piece)
    if labels.has(piece.text):
        return labels.column(piece.text)
    if piece.kind in ("number", "contrast"):
        return factor + piece.text.removeprefix(piece.factor)
    as_written = piece.text.partition("[")[0]  # such as C(sex)
    factor = labels.column(as_written) if labels.has(as_written) else factor
    level, reference = (labels.level(piece.factor, v) for v in (piece.level, piece.reference))
    if not spell_out and (factor, level, reference) == (piece.factor, piece.level, piece.reference):
        return piece.text
    return f"{factor}: {level}" + (f" (against {reference})" if piece.kind == "difference" else "")


def _label(row: Row, takes_own_label: bool, names_reference_arm: bool) -> str:
    own, labels = row.coefficient, row.labels
    if takes_own_label and labels.has(own.name):
        words = [labels.column(own.name)]
    else:
        words = [_piece(piece, labels, row.is_spelt_out) for piece in own.pieces] or [own.column]
        if takes_own_label and labels.has(own.column):
            words = [labels.column(own.column)]
        is_as_typed = ":".join(words) == own.column
        if own.effect is not None:
            effect = labels.column(own.effect) if row.reference is None else labels.arm(own.effect)
            is_as_typed = is_as_typed and effect == str(own.effect)
            against = f" (against {labels.arm(row.reference)})" if names_reference_arm else ""
            words = [effect + against, *words]
        if is_as_typed and not (names_reference_arm and own.effect is not None):
            words = [own.name]
    label = " × ".join(words)
    if changed := [labels.factor(piece) for piece in own.pieces if piece.changes]:
        which = f"{in_a_list(changed)} " if len(changed) < len(own.pieces) else ""
        label += f" ({which}{AS_TRANSFORMED})"
    if row.is_spelt_out and own.curve and not labels.has(own.column):
        label += f" (beside {in_a_list(map(labels.expression, sorted(own.curve)))})"
    if row.is_spelt_out and own.held:
        label += f" at {row.where}"
    return f"{label} (outcome {AS_TRANSFORMED})" if own.outcome else label


def match_rows(results: Mapping[Any, Result], labels: Labels, spell_out: bool = False) -> list[Row]:
    """Return a row for each quantity, in the order that they come, each with its own label."""
    found: dict[Any, Row] = {}
    for title, result in results.items():
        for own in coefficients_of(result):
            is_arm = own.effect is not None and not result.target.parts
            reference = result.target.arms[0] if is_arm else None
            key = own.effect, reference, own.quantity
            row = found.setdefault(key, Row(own, labels.of(result), reference))
            row.names[title] = own.name
    rows = list(found.values())
    has_mean = any(not (row.coefficient.pieces or row.coefficient.held) for row in rows)
    arms_differ = len({row.reference for row in rows} - {None}) > 1

    def name(row: Row) -> None:
        # A label for "Intercept" is that of the mean effect, where the table has one.
        is_other_intercept = not row.coefficient.pieces and bool(row.coefficient.held)
        takes_own_label = not (is_other_intercept and has_mean)
        is_labelled = labels.has(row.coefficient.name) or labels.has(row.coefficient.column)
        row.is_spelt_out |= spell_out or (is_other_intercept and is_labelled)
        row.is_spelt_out |= any(piece.changes for piece in row.coefficient.held)
        row.label = _label(row, takes_own_label, arms_differ and row.reference is not None)

    for row in rows:
        name(row)
    # Two quantities of one name must each say what they are; failing that, whose.
    names = Counter(row.coefficient.name for row in rows)
    for row in (row for row in rows if names[row.coefficient.name] > 1):
        row.is_spelt_out = True
        name(row)
    counts = Counter(row.label for row in rows)
    for row in (row for row in rows if counts[row.label] > 1):
        title, own_name = next(iter(row.names.items()))
        row.label += f" (in “{title}”)" if own_name in row.label else f" ({own_name} in “{title}”)"
    return rows
