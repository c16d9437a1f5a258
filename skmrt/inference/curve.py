"""The effect as a function of the moderators, with pointwise and simultaneous bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.stats import qmc

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.formulas.encoding import Encoder
from skmrt.inference.bias import Bias, margin
from skmrt.inference.intervals import Imputations, Uncertain, t_quantile
from skmrt.inference.people import People
from skmrt.inference.scales import Scale
from skmrt.inputs.options import check_alpha
from skmrt.inputs.table import Table
from skmrt.inputs.trial import FeatureStore

_LOG2_DIRECTIONS = 13
_BATCH = 256

# Maps f_r (columns, rows) and an arm's number to the effect and its gradient (rows, parameters).
Shape = Callable[[Array, int], tuple[Array, Array]]


@stored("LinearShape")
@dataclass(frozen=True, eq=False)
class LinearShape:
    """The effect f_r'β_r; `coef` is (arms, columns)."""

    coef: Array

    def __call__(self, f: Array, arm: int) -> tuple[Array, Array]:
        """Return the effect and its gradient."""
        return self.coef[arm] @ f, np.kron(np.eye(len(self.coef))[arm], f.T)


def sup_t_quantile(loadings: Array, df: float, alpha: float) -> float:
    """Return the critical value of max_j |l_j'Z| / (|l_j| s), for normal Z and s² ~ χ²_df / df.

    Given the direction of Z, its length over s is a scaled F, which leaves only the directions to
    integrate over. A fixed Sobol set does that, so the result is not random.
    """
    pointwise = t_quantile(df, alpha)
    length = np.linalg.norm(loadings, axis=1)
    units = np.unique(loadings[length > 0] / length[length > 0, None], axis=0)
    if len(units) < 2:
        return pointwise
    _, s, vt = np.linalg.svd(units, full_matrices=False)
    units = units @ vt[s > 1e-9 * s[0]].T
    rank = units.shape[1]
    points = qmc.Sobol(rank, scramble=False).random_base2(_LOG2_DIRECTIONS)
    directions = special.ndtri(points + 0.5 / len(points))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    reach = np.full(len(points), 1e-12)
    for start in range(0, len(units), _BATCH):
        reach = np.maximum(reach, np.abs(units[start : start + _BATCH] @ directions.T).max(axis=0))

    def excess(critical: float) -> float:
        return special.fdtrc(rank, df, (critical / reach) ** 2 / rank).mean() - alpha

    if excess(pointwise) <= 0:
        return pointwise
    scheffe = np.sqrt(rank * special.fdtri(rank, df, 1 - alpha))
    return optimize.brentq(excess, pointwise, 1.01 * scheffe)


@stored("Curve")
@dataclass(frozen=True, eq=False)
class Curve(Uncertain):
    """A fitted effect. `root` is that of the covariance of the parameters of `shape`."""

    encoder: Encoder
    arms: tuple[Any, ...]  # without the reference
    shape: Shape
    root: Array
    df: float
    bias: Bias | None = None
    imputations: Imputations | None = None
    index_name: str = "arm"  # of the level that tells the curves apart
    people: tuple[People, ...] = ()

    def _evaluate(self, table: Table) -> list[tuple[Array, Array]]:
        for name in self.encoder.terms.variables:
            table.require(name, "moderators")
        fix = "An effect needs every moderator: fill in the values or leave those rows out."
        features = FeatureStore(table, np.arange(table.n_rows), fix)
        f = (
            self.encoder.transform(features)
            if table.n_rows
            else np.empty((len(self.encoder.names), 0))
        )
        self.encoder.warn_outside_range(features)
        return [self.shape(f, k) for k in range(len(self.arms))]

    def predict(self, table: Table) -> Array:
        """Return the effect at each row, with a column per arm if there are several."""
        effects = [effect for effect, _ in self._evaluate(table)]
        return effects[0] if len(effects) == 1 else np.column_stack(effects)

    def band(self, table: Table, alpha: float, simultaneous: bool) -> pd.DataFrame:
        """Return the effect at each row with its interval, arm after arm."""
        alpha, parts = check_alpha(alpha), self._evaluate(table)
        spreads = [self.uncertainty(gradient) for _, gradient in parts]
        if simultaneous:
            loadings = np.vstack([gradient @ self.root.T for _, gradient in parts])
            least = min(np.min(df, initial=self.df) for _, _, df in spreads)
            critical = sup_t_quantile(loadings, least, alpha)
        frames = []
        for (effect, _), (stderr, bias, df) in zip(parts, spreads, strict=True):
            reach = bias + critical * stderr if simultaneous else margin(stderr, bias, df, alpha)
            limits = {"lower": effect - reach, "upper": effect + reach}
            if self.bias is not None:
                limits["max_bias"] = bias
            frames.append(
                pd.DataFrame({"estimate": effect, "stderr": stderr, **limits}, table.index)
            )
        return self.stack(frames)

    def table(self, table: Table, alpha: float, scale: Scale) -> pd.DataFrame:
        """Return the effect at each row with its interval and test, arm after arm."""
        parts = self._evaluate(table)
        return self.stack([self.tabulate(*part, table.index, scale, alpha) for part in parts])

    def stack(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Put the arms' frames under one another, labelled if there are several."""
        if len(frames) == 1:
            return frames[0]
        return pd.concat(frames, keys=self.arms, names=[self.index_name])
