"""The arms of the treatment, and probabilities given by arm."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from skmrt._messages import count_rows, listing, plain, suggestion, unless_tiny
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inputs.table import Column, Table, as_frame, is_frame
from skmrt.inputs.values import Factorized, as_code, read_numbers

_SUM_TOLERANCE = 1e-6  # float32 probabilities pass
MOST_ARMS = 50
_MOSTLY = 0.9  # no protocol fails on so many of its unavailable rows
_CONTROL = re.compile(
    r"0(\.0)?|(control|ctrl|placebo|sham|none|nothing|untreated|usual care|off)( (arm|group))?"
    r"|(no|not)( .*)?"
)


def _as_text(label: Any) -> str:
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return re.sub(r"[\s_-]+", " ", text).strip().casefold()


@stored("Arms")
@dataclass(frozen=True)
class Arms:
    """The arms' labels: the reference, then the others in sorted order.

    `coded` says that the labels are 0..K, however the user spelt them.
    """

    labels: tuple[Any, ...]
    coded: bool

    def position(self, value: Any) -> int:
        """Return the number of this arm, or -1."""
        label = as_code(value) if self.coded else value
        return self.labels.index(label) if label in self.labels else -1


def is_treatment(arms: Arms, arm: Array) -> Array:
    """Mark the treatments among the arms of some unavailable rows, where -1 is missing.

    The reference need not be the arm that is no treatment. That one is known by its label, or else
    by filling nearly all of those rows.
    """
    named = [k for k, label in enumerate(arms.labels) if _CONTROL.fullmatch(_as_text(label))]
    counts = np.bincount(arm[arm >= 0], minlength=1)
    untreated = named[0] if named else 0
    if not named and counts.max() >= _MOSTLY * (counts.sum() + 1):
        untreated = int(counts.argmax())
    return (arm >= 0) & (arm != untreated)


def find_arms(labels: Factorized, rows: Array, reference: Any, label: str) -> Arms:
    """Work out the arms from the treatments on these rows."""
    seen = [plain(value) for value in labels.values[labels.present(rows)]]
    if len(seen) > MOST_ARMS:
        raise ValueError(
            f"{label} has {len(seen):,} distinct values, too many for the arms of a trial. "
            "Pass the arm that was assigned; the order of the arguments is X, y, A, study."
        )
    codes = {as_code(value) for value in seen}
    coded = codes == set(range(len(codes))) or codes == {1}
    arms: list[Any] = sorted(code for code in codes if code is not None) if coded else seen
    if len(arms) < 2:
        raise ValueError(
            f"{label} has one arm only ({listing(seen)}) on the available rows in use, so there is "
            "nothing to compare it with. "
            + unless_tiny(len(labels.codes), "Check A, availability and the internal study.")
        )
    if reference is None and not coded:
        controls = [arm for arm in seen if _CONTROL.fullmatch(_as_text(arm))]
        advice = (
            f"for example reference={controls[0]!r}" if len(controls) == 1 else "with reference="
        )
        raise ValueError(
            f"{label} has the arms {listing(seen)}, which are not 0..K, so the arm to compare "
            f"against is unknown. Name the one that is no treatment, {advice}."
        )
    if len({isinstance(arm, str) for arm in arms}) == 1:
        arms.sort()
    first = 0 if reference is None else Arms(tuple(arms), coded).position(reference)
    if first < 0:
        raise ValueError(
            f"reference={reference!r} is not an arm of {label}. Use one of {listing(seen)}."
            + suggestion(reference, seen)
        )
    return Arms((arms.pop(first), *arms), coded)


def by_arm(name: str, value: Any, arms: Arms) -> list[Any]:
    """Order a mapping by arm. With two arms, a lone value belongs to the treated one."""
    if not isinstance(value, Mapping):
        if len(arms.labels) > 2:
            raise ValueError(
                f"{name} is one probability, but A has the arms {listing(arms.labels)}. "
                "Give a mapping from each arm to its probability."
            )
        return [value]
    positions = [arms.position(key) for key in value]
    if sorted(positions) != list(range(len(arms.labels))):
        raise ValueError(
            f"{name} is given for {listing(value)}, but the arms of A are {listing(arms.labels)}. "
            "Give one probability for each arm, under the arm's label."
        )
    ordered = dict(zip(positions, value.values(), strict=True))
    return [ordered[position] for position in range(len(ordered))]


def _one_probability(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name} is {value!r}, but a probability must be a number strictly between 0 and 1. "
            "Write 60% as 0.6."
        )
    return float(value)


def _complete(name: str, parts: Sequence[Any], rows: Array | None = None) -> Array:
    """Stack the arms' probabilities, adding the reference's where only the treated is given."""
    if len(parts) == 1:
        return np.array([1 - parts[0], parts[0]])
    stacked = np.array(parts)
    total = np.atleast_1d(stacked.sum(axis=0))
    wrong = np.abs(total - 1) > _SUM_TOLERANCE
    if wrong.any():
        where = "" if rows is None else f" in {count_rows(rows[wrong])}"
        raise ValueError(
            f"The arms' probabilities in {name} sum to {total[wrong][0]:.7g}, not 1{where}. "
            "Give every arm's probability, the reference's too, unrounded."
        )
    return stacked


def fixed_probabilities(name: str, value: Any, arms: Arms) -> Array:
    """Read `p_r` or `p_s` given as a number or a mapping: one value for each arm."""
    return _complete(name, [_one_probability(name, v) for v in by_arm(name, value, arms)])


def resolve_probabilities(table: Table, p_h: Any) -> Any:
    """Turn `p_h` into a number, a Column, or a mapping from arms to either."""

    def one(name: str, value: Any) -> float | Column:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        is_number_as_text = (
            isinstance(value, str)
            and value not in table.names
            and value.strip(" %").replace(",", "").replace(".", "").isdigit()
        )
        if isinstance(value, Real) or is_number_as_text:
            return _one_probability(name, value)
        return table.argument(name, value)

    p_h = as_frame(p_h)
    if is_frame(p_h) and p_h.shape[1] > 1:
        p_h = {arm: p_h[arm] for arm in p_h.columns}
    elif isinstance(p_h, np.ndarray) and p_h.ndim == 2 and p_h.shape[1] > 1:
        p_h = dict(enumerate(p_h.T))
    if isinstance(p_h, Mapping):
        return {arm: one(f"p_h[{arm!r}]", value) for arm, value in p_h.items()}
    return None if p_h is None else one("p_h", p_h)


def read_probabilities(resolved: Any, arms: Arms, rows: Array, name: str = "p_h") -> Array:
    """Return probabilities as (arms, rows), with NaN where it is not given."""
    if resolved is None:
        return np.broadcast_to(np.nan, (len(arms.labels), len(rows)))
    parts = []
    for part in by_arm(name, resolved, arms):
        if not isinstance(part, Column):
            parts.append(np.full(len(rows), part))
            continue
        values = read_numbers(part, rows)
        wrong = (values <= 0) | (values >= 1)
        if wrong.any():
            fix = "Write 60% as 0.6, and mark"
            if np.isin(values[wrong], (0, 1)).all():
                fix = (
                    "Every study must randomize between the same arms. Leave out a study that "
                    "lacks an arm, and mark"
                )
            raise ValueError(
                f"{part.label} is not strictly between 0 and 1 in {count_rows(rows[wrong])}, for "
                f"example {values[wrong][0]:g}. {fix} rows that were not randomized as "
                "unavailable through `availability`."
            )
        parts.append(values)
    return _complete(name, parts, rows)
