"""The warnings and errors of skmrt.

Bad input raises ``ValueError`` or ``TypeError``. Every warning derives from `SkmrtWarning`.
"""

__all__ = [
    "AvailabilityWarning",
    "BoundedProbabilityWarning",
    "EstimationError",
    "ExtrapolationWarning",
    "FailedFitWarning",
    "FewParticipantsWarning",
    "LabelWarning",
    "MissingDataWarning",
    "MissingGroupsWarning",
    "OverlapWarning",
    "ProbabilityWarning",
    "SingleParticipantWarning",
    "SkmrtWarning",
    "UnusedModelWarning",
    "VersionWarning",
]


class EstimationError(ValueError):
    """The input is well formed, but the data do not determine the estimate."""


class SkmrtWarning(UserWarning):
    """Base of every warning that skmrt gives."""


class AvailabilityWarning(SkmrtWarning):
    """Some rows are treated while unavailable."""


class BoundedProbabilityWarning(SkmrtWarning):
    """Estimated probabilities came near 0 or 1 and were bounded."""


class ExtrapolationWarning(SkmrtWarning):
    """A spline is evaluated outside the range that it was fitted on."""


class FailedFitWarning(SkmrtWarning):
    """Some fits of a simulation failed and are left out of its figures."""


class FewParticipantsWarning(SkmrtWarning):
    """A model has at least as many coefficients as participants."""


class LabelWarning(SkmrtWarning):
    """Labels differ only in case or spaces, or were not seen in ``fit``."""


class MissingDataWarning(SkmrtWarning):
    """The share of rows dropped for missing values differs by arm."""


class MissingGroupsWarning(SkmrtWarning):
    """No participants were given, so each row is treated as its own participant."""


class OverlapWarning(SkmrtWarning):
    """An external study overlaps the internal one poorly, or a tilt separates them."""


class ProbabilityWarning(SkmrtWarning):
    """The observed treatments contradict ``p_h``, or the history determines them."""


class SingleParticipantWarning(SkmrtWarning):
    """An effect column rests on one participant, so its standard error is too small."""


class UnusedModelWarning(SkmrtWarning):
    """A nuisance model was given that has nothing to estimate."""


class VersionWarning(SkmrtWarning):
    """An estimator was pickled by a later version of skmrt."""
