"""What a method needs of the studies before it can solve its equations."""

from collections.abc import Sequence

import numpy as np

from skmrt._messages import warn
from skmrt.exceptions import EstimationError, FewParticipantsWarning
from skmrt.fitting.designs import Designs


def require_external(designs: Designs, what: str) -> None:
    """Raise unless there is a study to borrow from."""
    if not designs.external:
        raise ValueError(
            f"{what} needs an external study, but every available row is in study "
            f"{designs.trial.studies[0]!r}. Pass `study` with two or more labels, or use WCLS."
        )


def require_participants(designs: Designs, studies: Sequence[int]) -> None:
    """Check that the rows of an equation have participants enough for a covariance."""
    count = np.bincount(designs.trial.participant_study)[list(studies)].sum()
    size = designs.f_r.design.rank * (len(designs.trial.arms.labels) - 1)
    if count < 2:
        raise EstimationError(
            f"Study {designs.trial.studies[studies[0]]!r} has 1 participant, but standard errors "
            "come from the differences between participants. Check `groups` and `study`."
        )
    if count <= size:
        warn(
            f"There are only {count} participants in {designs.name(studies)} for {size} effect "
            "coefficients, so some standard errors are too small. Use fewer moderators.",
            FewParticipantsWarning,
        )
