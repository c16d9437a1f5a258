"""The expected length of the interval for the mean effect."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmrt._messages import listing
from skmrt._typing import Array
from skmrt.borrowing.dispersion import Scatter, least_log_variance, relative_dispersion
from skmrt.borrowing.tradeoff import Contribution, Tradeoff, root_of
from skmrt.external.effect import ExternalEffect
from skmrt.inference.bias import margin, worst_bias
from skmrt.inputs.options import check_number


def _expected_columns(effect: ExternalEffect, means: Any) -> tuple[Array, int]:
    """Return the means of the summary's columns in the new trial, and the intercept's place."""
    names, intercepts = list(effect.coef.index), np.flatnonzero(effect._is_intercept)
    if len(intercepts) != 1 or len(effect._fields["arms"] or "ab") != 2:
        raise ValueError(
            "external must have two arms and an Intercept, as a Plan does. Use a summary that has."
        )
    if means is not None and not isinstance(means, Mapping | pd.Series):
        raise TypeError(f"means={means!r} is not a mapping. Key it by the columns of external.")
    given = {names[intercepts[0]]: 1, **({} if means is None else dict(means.items()))}
    if set(given) != set(names) or given[names[intercepts[0]]] != 1:
        wanted = np.delete(names, intercepts).tolist()
        raise ValueError(
            f"means must give the expected mean, in the new trial, of each moderator column of "
            f"external, and nothing else. Those columns are {listing(wanted, 30) or 'none'}."
        )
    return np.array([check_number(f"means[{n!r}]", given[n]) for n in names]), intercepts[0]


@dataclass(frozen=True, eq=False)
class Borrowed:
    """A summary on centred, uncorrelated columns, whose first coefficient is the mean effect."""

    part: Contribution
    n_participants: int

    @classmethod
    def of(cls, effect: ExternalEffect, means: Any, mean_u: float) -> "Borrowed":
        """Read a summary. `mean_u` scales a table, as the internal study does in a fit."""
        if effect.cov is None:
            raise ValueError(
                "external has correlation='internal', but a plan has no internal data yet. Give "
                "from_table a matrix as correlation."
            )
        (centre, first) = _expected_columns(effect, means)
        V = effect.cov.to_numpy()
        fields = effect._fields
        if fields["H"] is None:
            H = np.linalg.inv(V)
            H *= effect.n_rows * mean_u / H[first, first]
            M = H[first, first] * H
        else:
            H, M = np.array(fields["H"]), np.array(fields["M"][0])
        others = np.arange(len(H)) != first
        moments = H / H[first, first]
        covariance = (moments - np.outer(moments[first], moments[first]))[np.ix_(others, others)]
        unit = np.eye(len(H))
        centred = (unit - np.outer(centre, unit[first]))[others]
        T = np.vstack([unit[first], np.linalg.solve(np.linalg.cholesky(covariance), centred)]).T
        part = Contribution(T.T @ H @ T, [root_of(M) @ T], noise=root_of(V) @ H @ T)
        return cls(part, effect.n_participants)

    @property
    def dispersion(self) -> float:
        """The variance of the outcome that the summary's covariance implies."""
        noise = self.part.noise
        return float(np.trace(noise @ np.linalg.solve(self.part.H, noise.T)) / len(noise))

    def width(
        self, n: int, information: float, dispersion: float, bound: float, alpha: float
    ) -> float:
        """Choose λ as a fit would, given each new participant's Σu and φ."""
        unit = np.eye(len(self.part.H))  # the moderators are taken to vary as they did before
        own = Contribution(n * information * unit, [])
        tradeoff = Tradeoff([own, self.part], np.array([0, bound]), unit[:1])
        noise = self.part.noise
        scores = np.array([dispersion * own.H, noise.T @ noise])
        pooled = np.trace(np.linalg.solve(own.H + self.part.H, scores.sum(axis=0))) / len(own.H)
        # As in a fit, but with expected values in place of the participants' scatter.
        both = np.ones(2)
        K = tradeoff.K(both)[0]
        ratios = (scores @ K @ K) / (tradeoff.H @ K @ K)
        inside, outside = (
            Scatter(ratio, least_log_variance(size, 1))
            for ratio, size in zip(ratios, (n, self.n_participants), strict=True)
        )
        relative = np.array([1, relative_dispersion(outside, inside)])
        weights = tradeoff.best_weights(tradeoff.dispersions(relative, both, pooled * len(unit)))
        K = tradeoff.K(weights)
        variances = weights**2 * (scores @ K[0] @ K[0])
        bias = worst_bias(tradeoff.bias(weights, K), np.eye(1))
        df = variances.sum() ** 2 / np.sum(variances**2 / (np.array([n, self.n_participants]) - 1))
        return 2 * margin(np.sqrt([variances.sum()]), bias, df, alpha).item()
