"""An ExternalEffect as a term of the S-level equation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skmrt._messages import listing, note, silenced, warn
from skmrt._typing import Array
from skmrt.borrowing.sources import Summary
from skmrt.borrowing.tables import inverse, scaled_like_internal, warn_if_spread_otherwise
from skmrt.equations.combine import root_of
from skmrt.exceptions import OutcomeWarning
from skmrt.external.effect import ExternalEffect
from skmrt.external.matching import Match, match_columns
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.blocks import Regression
from skmrt.formulas.portable import require_portable
from skmrt.results.target import names_by_arm

Sums = tuple[Array, list[Array]]  # H, and for each arm a root of how far a unit discrepancy moves b


@dataclass(frozen=True, eq=False)
class Stated:
    """A summary's coefficients b, with their covariance and the sums of its rows."""

    effect: ExternalEffect
    cov: Array
    H: Array
    bias: list[Array]

    @classmethod
    def of(cls, effect: ExternalEffect, cov: Array, infer_sums: Callable[[], Sums]) -> "Stated":
        """Read a file's sums, or have a table's inferred. From here on the two are alike."""
        if effect._sums is None:
            return cls(effect, cov, *infer_sums())
        H, M = effect._sums
        return cls(effect, cov, H, [root_of(matrix) @ inverse(H) for matrix in M])

    def source(self, implied: Array, weight: Array) -> Summary:
        """Return the term ``implied' weight (b − implied θ)``, where b estimates `implied` θ."""
        gain = weight @ implied
        return Summary(
            self.effect.name,
            self.effect.n_participants,
            H=implied.T @ gain,
            bias=[root @ gain for root in self.bias],
            noise=root_of(self.cov) @ gain,
            pull=self.effect._fields["coef"] @ gain,
        )


@dataclass(frozen=True, eq=False)
class Matched:
    """A summary whose coefficients estimate ``implied @ θ``, but for the `free` directions.

    θ is β_s on the borrower's basis.
    """

    stated: Stated
    match: Match
    implied: Array
    free: Array
    row_weight: float  # what one of its rows counts for, beside the rows in use

    def source(self, by_precision: bool) -> Summary:
        """Weigh b by H, or by its precision where the rows are weighted by theirs."""
        H = self.row_weight * (inverse(self.stated.cov) if by_precision else self.stated.H)
        if self.free.size:
            H = H - H @ self.free @ np.linalg.solve(self.free.T @ H @ self.free, self.free.T @ H)
        return self.stated.source(self.implied, H)


def _check_kind(analysis: Analysis, effect: ExternalEffect, arms: list[str]) -> None:
    who, scale = f"The summary {effect.name!r}", analysis.spec.scale.name
    if effect.scale != scale:
        raise ValueError(
            f"{who} is on the scale {effect.scale!r}, but this estimator's is {scale!r}. Use "
            "PWCLS for a difference and PEMEE for a log relative risk."
        )
    if effect._fields["arms"] not in (None, arms):
        raise ValueError(
            f"{who} has the arms {listing(effect._fields['arms'])}, the reference first, but A "
            f"has {listing(arms)}. Give A the same labels, as numbers if theirs were, and the "
            "same `reference`."
        )
    if analysis.data.study is not None and effect.name in map(str, analysis.trial.studies):
        raise ValueError(
            f"{who} has the name of a study in X. If it is that study, pass its rows or its "
            "summary and not both; otherwise rename one."
        )


def _warn_of_another_outcome(analysis: Analysis, effect: ExternalEffect) -> None:
    theirs, ours = effect._fields["outcome"], analysis.data.y.name
    if theirs and ours and theirs != ours:
        warn(
            f"The summary {effect.name!r} is of the outcome {theirs!r}, but y is {ours!r}. Its "
            "effect can be borrowed only if the two are one measure in the same units. If they "
            f"are, name the column {theirs!r} to say so.",
            OutcomeWarning,
        )


def match_summary(
    analysis: Analysis, effect: ExternalEffect, internal: Callable[[], Regression]
) -> Matched:
    """Line a summary up with S. `internal` fits the internal rows alone."""
    fields, design, labels = effect._fields, analysis.f_s.design, analysis.trial.arms.labels
    _check_kind(analysis, effect, arms := list(map(str, labels)))
    _warn_of_another_outcome(analysis, effect)
    require_portable(analysis.f_s.encoder)
    match = match_columns(
        fields, analysis.f_s.encoder, names_by_arm(labels, design.kept_names), arms
    )
    for sentence in match.notes:
        note(sentence)
    to_raw = np.kron(np.eye(len(labels) - 1), design.to_raw[design.kept])
    implied = np.linalg.pinv(match.theirs).round(12) @ match.ours @ to_raw  # its zeros exact
    free = linalg.null_space(match.theirs)
    if fields["cov"] is not None:
        cov = np.array(fields["cov"])
    else:
        with silenced():
            influence = internal().phi(analysis.spec.cov_type) @ implied.T
        phi = influence / np.maximum(np.linalg.norm(influence, axis=0), 1e-300)
        if free.size or np.linalg.matrix_rank(phi, 1e-7) < len(implied):
            raise ValueError(
                f"The summary {effect.name!r} has correlation='internal', but the internal study "
                "cannot estimate all of its coefficients. Give from_table a matrix as correlation."
            )
        cov = phi.T @ phi * np.outer(*[fields["stderr"]] * 2)
        inside = analysis.trial.participant_study == 0
        warn_if_spread_otherwise(effect, influence[inside])
    stated = Stated.of(
        effect, cov, lambda: scaled_like_internal(analysis, effect, match, cov, implied, internal())
    )
    # Sample weights average 1 over all rows, but a study that is left out must have no say.
    trial, in_use = analysis.trial, analysis.studies_in_use
    row_weight = 1.0 if trial.weight is None else trial.weight[trial.in_studies(in_use)].mean()
    return Matched(stated, match, implied, free, row_weight)
