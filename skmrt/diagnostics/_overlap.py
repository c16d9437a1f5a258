"""How well each external study can be weighted to resemble the internal one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._typing import Array
from skmrt.diagnostics._members import methods_of
from skmrt.fitting.analysis import Analysis
from skmrt.inference.summary import ShownAsSummary, Summary
from skmrt.inputs.source import Source
from skmrt.inputs.terms import INTERCEPT
from skmrt.nuisance.density_ratio import effective_size

IMBALANCE = 0.1  # the customary limit on a standardised mean difference
_N_LARGEST = 5


@dataclass(frozen=True, eq=False, repr=False)
class Overlap(ShownAsSummary):
    """The result of `overlap`.

    Attributes
    ----------
    table : pandas.DataFrame
        By external study: its rows, their effective_size after tilting, the largest_weight, the
        largest imbalance_before and imbalance_after tilting, and whether it is flagged.
    balance : pandas.DataFrame
        By study and term: the standardised mean difference, external minus internal, before and
        after tilting, and whether it is flagged for exceeding 0.1 after.
    weights : pandas.DataFrame
        Each external row's study, participant and weight, by position in X. Within a study the
        weights average 1.
    """

    table: pd.DataFrame
    balance: pd.DataFrame
    weights: pd.DataFrame

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The five rows of `weights` that count most in each study."""
        ordered = self.weights.sort_values("weight", ascending=False, kind="stable")
        return ordered.groupby("study", sort=False).head(_N_LARGEST)

    def _summary(self) -> Summary:
        largest = self.largest_weights.set_index(["study", "participant"], append=True)
        tables = {"Studies": self.table, "Balance": self.balance, "Largest weights": largest}
        note = (
            f"Flagged: a standardised mean difference above {IMBALANCE} after tilting, or poor "
            "overlap. Add the flagged terms to density_ratio_model, or use PWCLS."
        )
        notes = [note] if self.table["flagged"].any() else []
        return Summary("Overlap of the shared moderators", self.table, {}, tables, notes)


def _moments(analysis: Analysis) -> Iterator[tuple[str, Array]]:
    """Yield S's columns, and their squares and products about the internal means."""
    trial, f_s = analysis.trial, analysis.f_s
    columns = zip(f_s.encoder.names, f_s.encoder.term_of, f_s.recipe(trial), strict=True)
    centred = []
    for name, term, values in columns:
        if name != INTERCEPT and name in f_s.design.kept_names:
            two_valued = ((values == values.min()) | (values == values.max())).all()
            centred.append((name, (term, two_valued), values - values[trial.spans[0]].mean()))
            yield name, centred[-1][2]
    for (a, kind, left), (b, other, right) in itertools.combinations_with_replacement(centred, 2):
        if kind != other or not kind[1]:  # products within one category repeat its columns
            yield f"{a}²" if a == b else f"{a} × {b}", left * right


def _balance(analysis: Analysis) -> pd.DataFrame:
    trial, rows = analysis.trial, []
    for study, tilt in analysis.tilts.items():
        for name, values in _moments(analysis):
            inside, outside = values[trial.spans[0]], values[trial.spans[study]]
            means = np.array([outside.mean(), np.average(outside, weights=tilt.weights)])
            spread = np.sqrt((inside.var() + outside.var()) / 2) or 1
            rows.append((trial.studies[study], name, *((means - inside.mean()) / spread)))
    balance = pd.DataFrame(rows, columns=["study", "term", "before", "after"])
    balance["flagged"] = balance["after"].abs() > IMBALANCE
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
) -> Overlap:
    """Report the weights of the tilt, and the balance of S before and after it.

    A right density ratio balances every function of S. A logistic one nearly balances its own
    terms even when it is wrong, so squares and products are checked too.

    Parameters
    ----------
    estimator : estimator
        Supplies S and `density_ratio_model`; it is not changed. For a method that does not tilt,
        the default tilt is examined.
    X, y, A, study, groups, p_h, availability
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
    with Source(X, y, A, study, groups, p_h, availability) as source:
        analysis = method._analyse(source, all_studies=True)
        trial, tilts, balance = analysis.trial, analysis.tilts, _balance(analysis)
    participant = np.repeat(trial.ids[trial.participant_code], trial.lengths)
    rows, weights = [], []
    for s, tilt in tilts.items():
        label, span, weight = trial.studies[s], trial.spans[s], tilt.weights / tilt.weights.mean()
        own = balance[[key[0] == label for key in balance.index] or slice(0)]
        worst = own[["before", "after"]].abs().to_numpy().max(axis=0, initial=0)
        rows.append(
            {
                "study": label,
                "rows": len(weight),
                "effective_size": effective_size(weight),
                "largest_weight": weight.max(),
                "imbalance_before": worst[0],
                "imbalance_after": worst[1],
                "flagged": bool(worst[1] > IMBALANCE or tilt.poor_overlap),
            }
        )
        columns = {
            "study": [label] * len(weight),
            "participant": participant[span],
            "weight": weight,
        }
        weights.append(pd.DataFrame(columns, pd.Index(trial.positions[span], name="row")))
    return Overlap(pd.DataFrame(rows).set_index("study"), balance, pd.concat(weights).sort_index())
