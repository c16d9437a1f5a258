"""Which studies and arms an estimator uses, and in what order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmrt._messages import count_rows, listing, plain, suggestion, unless_tiny, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.exceptions import AvailabilityWarning
from skmrt.inputs.treatment import Arms, find_arms, is_treatment
from skmrt.inputs.values import Factorized, as_code, warn_lookalikes

SEARCH_FIX = "In a search, use skmrt.model_selection.ParticipantKFold"
ONLY_STUDY = "internal"  # the label of the study when `study` is not given


@stored("Selection")
@dataclass(frozen=True)
class Selection:
    """What an estimator asks of the data.

    `studies` and `arms` are set for held-out data, which must be coded as the training data were
    and need not hold every study or arm.
    """

    internal: Any
    reference: Any
    missing: str
    external: bool
    studies: tuple[Any, ...] | None = None
    arms: Arms | None = None
    is_distal: bool = False  # the outcome is one number per participant, and unavailable rows count
    # Each control that some of the studies in use never measured, with those studies' labels.
    unmeasured: tuple[tuple[str, tuple[Any, ...]], ...] = ()

    def unmeasured_rows(self, studies: tuple[Any, ...], study: Array) -> dict[str, Array]:
        """Mark where each of those controls may be missing, given each row's study's number."""
        return {
            name: np.array([label in lacking for label in studies])[study]
            for name, lacking in self.unmeasured
        }


@dataclass(frozen=True, eq=False)
class Candidates:
    """The positions in X of the selected studies' rows, and the number of each row's study."""

    rows: Array
    study: Array
    studies: tuple[Any, ...]
    unavailable: Array
    unavailable_study: Array


def order_studies(
    labels: Factorized, available: Array, label: str | None, selection: Selection
) -> tuple[tuple[Any, ...], list[int]]:
    """Return the studies in use, internal first, and each label's place there or -1.

    `label` is None where no `study` was given.
    """
    internal, studies = selection.internal, selection.studies
    every = [plain(value) for value in labels.values]
    seen = [every[j] for j in labels.present(np.flatnonzero(available))]
    if not seen:
        raise ValueError("No row is available. Check `availability`: 1 means available.")
    if label is None:
        if internal is not None:
            raise ValueError(
                f"internal={internal!r} is set, but no `study` was given to say which rows those "
                "are. Pass study=, or leave `internal` out if X is one study."
            )
        internal, label = ONLY_STUDY, "study"
    elif internal is None:
        if not all(as_code(value) in (0, 1) for value in seen):
            raise ValueError(
                f"{label} has the labels {listing(seen)}, so the study whose effect is the "
                f"target is unknown. Name it, for example internal={seen[0]!r}."
            )
        spelling = {as_code(value): value for value in (*seen, *(studies or ()))}
        every = [spelling.get(as_code(value), value) for value in every]
        seen = list(dict.fromkeys(spelling[as_code(value)] for value in seen))
        internal = spelling.get(1, 1)
    if studies is None:
        if internal not in seen:
            fix = "Set `internal` to one of them." + suggestion(internal, seen)
            raise ValueError(
                f"The internal study {internal!r} has no available row: {label} has the labels "
                f"{listing(seen)}. " + unless_tiny(len(available), fix)
            )
        first = seen.pop(seen.index(internal))
        studies = (first, *seen) if selection.external else (first,)
    elif selection.external and (new := [value for value in seen if value not in studies]):
        raise ValueError(
            f"{label} has the labels {listing(new)}, which `fit` did not see. Score on the "
            f"studies {listing(studies)}. {SEARCH_FIX}."
        )
    return studies, [studies.index(value) if value in studies else -1 for value in every]


def read_arms(
    labels: Factorized, label: str, selection: Selection, found: Candidates
) -> tuple[Arms, Array]:
    """Return the arms, and the number of each row's arm or -1."""
    arms = selection.arms or find_arms(labels, found.rows, selection.reference, label)
    position = [arms.position(plain(value)) for value in labels.values]
    if selection.arms is not None:
        if new := [labels.values[j] for j in labels.present(found.rows) if position[j] < 0]:
            raise ValueError(
                f"{label} has the arms {listing(new)}, which `fit` did not see. "
                f"Code it as in `fit`, with the arms {listing(arms.labels)}."
            )
        return arms, labels.recode(position, found.rows)
    if not arms.coded:
        warn_lookalikes(np.array(arms.labels, dtype=object), label)
    treated = found.unavailable[is_treatment(arms, labels.recode(position, found.unavailable))]
    if len(treated):
        fate = "count as untreated" if selection.is_distal else "are left out"
        warn(
            f"{label} shows a treatment while unavailable in {count_rows(treated)}. Unavailable "
            f"rows {fate}; check that `availability` is 1 where the participant could be treated.",
            AvailabilityWarning,
        )
    return arms, labels.recode(position, found.rows)
