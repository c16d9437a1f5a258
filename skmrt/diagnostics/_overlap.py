"""How well each external study can be weighted to resemble the internal one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.diagnostics._members import methods_of
from skmrt.fitting.analysis import Analysis
from skmrt.formulas.terms import INTERCEPT
from skmrt.inference.intervals import t_quantile
from skmrt.inference.printout import Printable, Printout
from skmrt.inputs.user_data import UserData
from skmrt.nuisance.balance import IMBALANCE

_LEVEL = 0.05  # for all of a study's terms together
_N_LARGEST = 5
_ADVICE = "Add the flagged terms to density_ratio_model, or use PWCLS."


@dataclass(frozen=True, eq=False, repr=False)
class Overlap(Printable):
    """Hold the weights and the balance that `overlap` found.

    Attributes
    ----------
    table : pandas.DataFrame
        By external study: its rows, their effective_size after tilting, the largest_weight, the
        largest imbalance_before and imbalance_after tilting, and whether it is flagged.
    balance : pandas.DataFrame
        By study and term: the standardised mean difference, external minus internal, before and
        after tilting; the stderr of the latter, by participant; and whether it is flagged for
        exceeding both 0.1 and what chance allows.
    weights : pandas.DataFrame
        Each external row's study, participant and weight, by position in X. Within a study the
        weights average 1, under any `sample_weight`.
    """

    table: pd.DataFrame
    balance: pd.DataFrame
    weights: pd.DataFrame
    _advice: str = field(default=_ADVICE, kw_only=True)

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The five rows of `weights` that count most in each study."""
        ordered = self.weights.sort_values("weight", ascending=False, kind="stable")
        return ordered.groupby("study", sort=False).head(_N_LARGEST)

    def _printout(self) -> Printout:
        largest = self.largest_weights.set_index(["study", "participant"], append=True)
        tables = {"Studies": self.table, "Balance": self.balance, "Largest weights": largest}
        note = (
            f"Flagged: a standardised mean difference above {IMBALANCE} after tilting and beyond "
            f"chance, or poor overlap. {self._advice}"
        )
        notes = [note] if self.table["flagged"].any() else []
        return Printout("Overlap of the shared moderators", self.table, {}, tables, notes)


def _moments(analysis: Analysis) -> Iterator[tuple[str, Array]]:
    """Yield S's columns, and their squares and products about the internal means."""
    trial, f_s = analysis.trial, analysis.f_s
    columns = zip(f_s.encoder.names, f_s.encoder.term_of, f_s.recipe(trial), strict=True)
    centred = []
    for name, term, values in columns:
        if name != INTERCEPT and name in f_s.design.kept_names:
            two_valued = ((values == values.min()) | (values == values.max())).all()
            centred.append((name, (term, two_valued), values - trial.mean(values, trial.spans[0])))
            yield name, centred[-1][2]
    for (a, kind, left), (b, other, right) in itertools.combinations_with_replacement(centred, 2):
        if kind != other or not kind[1]:  # products within one category repeat its columns
            yield f"{a}²" if a == b else f"{a} × {b}", left * right


def _balance(analysis: Analysis) -> pd.DataFrame:
    trial, rows, moments = analysis.trial, [], list(_moments(analysis))
    repeats = np.ones(len(trial.y)) if trial.weight is None else trial.weight
    for study, tilt in analysis.tilts.items():
        spans = (trial.spans[0], trial.spans[study])
        weights = np.zeros((2, len(trial.y)))
        for own, span, odds in zip(weights, spans, (np.ones(1), tilt.weights), strict=True):
            own[span] = repeats[span] * odds / np.sum(repeats[span] * odds)
        fewest = np.bincount(trial.participant_study)[[0, study]].min()
        critical = t_quantile(max(fewest - 1, 1), _LEVEL / max(len(moments), 1))
        for name, values in moments:
            means = [trial.mean(values, span) for span in spans]
            variances = [
                trial.mean((values - m) ** 2, span) for m, span in zip(means, spans, strict=True)
            ]
            spread, tilted = np.sqrt(np.mean(variances)) or 1, weights @ values
            # A moderator may be constant within a participant, so chance is judged by them.
            sums = trial.sum_by_participant(np.sum(weights * (values - tilted[:, None]), axis=0))
            before, after, stderr = (
                np.array([*np.diff(means), *np.diff(tilted), np.linalg.norm(sums)]) / spread
            )
            flagged = abs(after) > max(IMBALANCE, critical * stderr)
            rows.append((trial.studies[study], name, before, after, stderr, flagged))
    balance = pd.DataFrame(rows, columns=["study", "term", "before", "after", "stderr", "flagged"])
    return balance.set_index(["study", "term"])


def overlap(
    estimator: Any,
    X: Any,
    y: Any,
    A: Any,
    study: Any = None,
    *,
    groups: Any = None,
    p_h: Any = None,
    availability: Any = None,
    sample_weight: Any = None,
) -> Overlap:
    """Check whether reweighting makes each external study resemble the internal one.

    It reports the weights, and the balance of the shared moderators with and without them. A right
    density ratio balances every function of those moderators. A logistic one nearly balances its
    own terms even when it is wrong, so squares and products are checked too.

    Parameters
    ----------
    estimator : estimator
        Supplies S and `density_ratio_model`; it is not changed. For a method that does not tilt,
        the default tilt is examined.
    X, y, A, study, groups, p_h, availability, sample_weight
        As in `fit`.

    Returns
    -------
    Overlap
        Effective sample sizes, weights and balance for each external study.

    Examples
    --------
    >>> from skmrt import ETWCLS
    >>> from skmrt.datasets import make_mrt
    >>> report = overlap(ETWCLS("x1", "x1 + x2"), **make_mrt(random_state=0).arguments)
    >>> report.table["flagged"].tolist()
    [True]
    """
    method = methods_of(estimator)[0]
    with UserData(X, y, A, study, groups, p_h, availability, sample_weight) as data:
        analysis = method._analyse(data, all_studies=True)
        trial, tilts, balance = analysis.trial, analysis.tilts, _balance(analysis)
    participant = np.repeat(trial.ids[trial.participant_code], trial.lengths)
    rows, weights = [], []
    for s, tilt in tilts.items():
        label, span = trial.studies[s], trial.spans[s]
        repeats = None if trial.weight is None else trial.weight[span]
        weight = tilt.weights / np.average(tilt.weights, weights=repeats)
        own = balance[[key[0] == label for key in balance.index] or slice(0)]
        worst = own[["before", "after"]].abs().to_numpy().max(axis=0, initial=0)
        rows.append(
            {
                "study": label,
                "rows": len(weight),
                "effective_size": tilt.size,
                "largest_weight": weight.max(),
                "imbalance_before": worst[0],
                "imbalance_after": worst[1],
                "flagged": bool(own["flagged"].any() or tilt.poor_overlap),
            }
        )
        columns = {
            "study": [label] * len(weight),
            "participant": participant[span],
            "weight": weight,
        }
        weights.append(pd.DataFrame(columns, pd.Index(trial.positions[span], name="row")))
    table = pd.DataFrame(rows).set_index("study")
    table.attrs["studies"] = data.studies  # for the colours of plots
    advice = analysis.unless_miscoded(_ADVICE)
    return Overlap(table, balance, pd.concat(weights).sort_index(), _advice=advice)
