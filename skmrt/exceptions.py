"""The warnings and errors of skmrt.

Bad input raises ``ValueError`` or ``TypeError``. Every warning derives from `SkmrtWarning`.
"""

__all__ = [
    "AvailabilityWarning",
    "BalanceWarning",
    "BoundedProbabilityWarning",
    "CodingWarning",
    "ConstantProbabilityWarning",
    "CorrelationWarning",
    "DefaultFeatureWarning",
    "DisclosureWarning",
    "DiscrepancyWarning",
    "EstimationError",
    "ExtrapolationWarning",
    "FailedFitWarning",
    "FewParticipantsWarning",
    "FrozenLearnerWarning",
    "LabelWarning",
    "MisfitWarning",
    "MissingDataWarning",
    "MissingGroupsWarning",
    "OutcomeWarning",
    "OverlapWarning",
    "PipelineWarning",
    "PlanWarning",
    "PrecisionWarning",
    "ProbabilityWarning",
    "SingleParticipantWarning",
    "SkmrtWarning",
    "TableWarning",
    "TiltBiasWarning",
    "UnusedModelWarning",
    "VersionWarning",
    "WeightingWarning",
    "WindowWarning",
]


class EstimationError(ValueError):
    """The input is well formed, but the data do not determine the estimate."""


class SkmrtWarning(UserWarning):
    """Base of every warning that skmrt gives."""


class AvailabilityWarning(SkmrtWarning):
    """Some rows are treated while unavailable."""


class BalanceWarning(SkmrtWarning):
    """Weighted by an estimated p_h, the controls or their squares still differ by arm.

    The gap is over 0.1 standard deviations, and significant at 1% over all the columns.
    """


class BoundedProbabilityWarning(SkmrtWarning):
    """Estimated probabilities came near 0 or 1 and were bounded."""


class CodingWarning(SkmrtWarning):
    """Two studies seem to code a moderator or the outcome differently, or hold the same people."""


class ConstantProbabilityWarning(SkmrtWarning):
    """Neither ``p_h`` nor ``propensity_model`` was given, so a constant probability is assumed."""


class CorrelationWarning(SkmrtWarning):
    """A table's standard errors speak against ``correlation="internal"``."""


class DefaultFeatureWarning(SkmrtWarning):
    """A column that is in use by default seems to have been measured after the treatment."""


class DisclosureWarning(SkmrtWarning):
    """A column of an `ExternalEffect` rests on fewer than five participants."""


class DiscrepancyWarning(SkmrtWarning):
    """A source's estimate differs from the internal one by more than its bound and chance allow.

    The level is 0.001 for each source, and at most 0.01 for all. With no bound, the bound is 0. Its
    silence proves nothing: a discrepancy too small to detect can still ruin an interval.
    """


class ExtrapolationWarning(SkmrtWarning):
    """A spline is evaluated outside the range that it was fitted on."""


class FailedFitWarning(SkmrtWarning):
    """Some fits of a simulation failed and are left out of its figures."""


class FewParticipantsWarning(SkmrtWarning):
    """An estimate rests on too few participants for its interval to be trusted.

    A model has at least as many coefficients as participants, a coefficient rests on under seven
    people yet has far more degrees of freedom, or a few heavy users supply most of a study's rows.
    Or the controls of a distal outcome would fit over a tenth of each participant's own outcome.
    Or events are so few that a jackknife standard error is over 2.5 times the sandwich's.
    """


class FrozenLearnerWarning(SkmrtWarning):
    """A learner is frozen, so it is valid only if it was trained on other people."""


class LabelWarning(SkmrtWarning):
    """Labels look like one spelt in two ways, were not seen in ``fit``, or mean otherwise in R.

    Or one of the `labels` of a report or plot names nothing in it, or could be meant for several
    things.
    """


class MisfitWarning(SkmrtWarning):
    """The formula of the shared moderators lacks a term, and that biases the estimate.

    Adding their squares and products moves a coefficient significantly, and by over half of its
    standard error; for a doubly robust method, by over 0.15 of it.
    """


class MissingDataWarning(SkmrtWarning):
    """The share of rows dropped for missing values differs by arm (p < 0.01).

    Or a column seems to hold a code such as −99 or "NA", a boolean from R may have lost its NA, or
    fits that are pooled as imputations use different rows.
    """


class MissingGroupsWarning(SkmrtWarning):
    """No participants were given, or the index level taken for them looks like something else."""


class OutcomeWarning(SkmrtWarning):
    """The outcome may not be what it is taken for, or does not suit the method.

    A count looks like no and yes coded as 1 and 2, a summary is of an outcome of another name, or a
    proximal outcome never changes within a participant.
    """


class OverlapWarning(SkmrtWarning):
    """An external study overlaps the internal one poorly.

    Its tilt separates the studies, has an effective size under 5% of its rows, or leaves over 10%
    of the internal rows without a counterpart. Or a shared moderator sets the studies so far apart
    that the external ones keep under 5% of the share that their size would give them.
    """


class PipelineWarning(SkmrtWarning):
    """A pipeline or a search does not do what it was likely written to do.

    A selector finds no column, a formula's name stands for another column of an array, or a search
    compares the predicted effect with y.
    """


class PlanWarning(SkmrtWarning):
    """A plan rests on something that its user may not mean.

    A quadratic effect changes sign after it turns, a summary's standard deviation stands in for
    `outcome_sd`, or a comparison needs more people if their effects in the arms are independent.
    Or false positives, at a size that borrows, exceed twice `alpha`.
    """


class PrecisionWarning(SkmrtWarning):
    """Borrowing is clearly less precise than the internal study alone.

    A standard error is over 10% larger than the internal study's own, and by more than chance or
    by over 25%. Under a bound, the lengths of the intervals are compared instead.
    """


class ProbabilityWarning(SkmrtWarning):
    """The observed treatments contradict ``p_h``, or the history determines them.

    A contradiction is a gap of over 4.5 standard errors and over 0.1 standard deviations of A,
    which is 5 points at p = 0.5. Smaller gaps pass. For one participant, the gap must be as large,
    and significant at 0.001 over all participants. `MCEE` also warns where ``p_h`` follows
    something that its controls lack.
    """


class SingleParticipantWarning(SkmrtWarning):
    """An effect column rests on one participant, so its standard error is too small."""


class TableWarning(SkmrtWarning):
    """A table's standard errors are under a third of what its number of rows could give.

    Or one of its estimates is far from the middle of its interval.
    """


class TiltBiasWarning(SkmrtWarning):
    """The tilt leaves the studies far enough apart to bias an estimate by 0.3 standard errors."""


class UnusedModelWarning(SkmrtWarning):
    """A nuisance model was given that has nothing to estimate."""


class VersionWarning(SkmrtWarning):
    """A pickle is from a later skmrt, or holds learners that this scikit-learn cannot read."""


class WeightingWarning(SkmrtWarning):
    """The fits with and without `variance_model` disagree (p < 0.01), so S lacks a term."""


class WindowWarning(SkmrtWarning):
    """Some windows span a gap in time, are cut short, or lack outcomes that their weights need."""
