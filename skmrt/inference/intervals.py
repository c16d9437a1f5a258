"""Intervals and tests for linear combinations of estimated coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inference.bias import Bias, margin, two_sided_pvalue, worst_bias
from skmrt.inference.contrasts import read_contrasts
from skmrt.inference.degrees import barnard_rubin_df
from skmrt.inference.frame import WideFrame
from skmrt.inference.people import People, effective_df
from skmrt.inference.scales import Scale, scale_named
from skmrt.inference.testing import TestResult, wald_test
from skmrt.inputs.options import check_alpha, check_choice

ALTERNATIVES = {"two-sided": 0, "greater": 1, "less": -1}


def t_quantile(df: float, alpha: float) -> float:
    """Return the two-sided critical value."""
    return -float(special.stdtrit(df, check_alpha(alpha) / 2))


@stored("Imputations")
@dataclass(frozen=True, eq=False)
class Imputations:
    """What Rubin's rules add: `between` is the root of (1 + 1/m) times the fits' covariance."""

    between: Array
    count: int
    complete_df: float

    def share(self, matrix: Array, stderr: Array) -> Array:
        """Return the share of each row's variance that lies between the imputations."""
        return (_spread(matrix, self.between) / np.where(stderr > 0, stderr, 1)) ** 2


def _spread(matrix: Array, root: Array) -> Array:
    """Return |root l| for each row l. It is NaN only where l uses a blank coefficient."""
    blank = np.isnan(root).any(axis=0)
    spread = np.linalg.norm(matrix[:, ~blank] @ root[:, ~blank].T, axis=1)
    return np.where(matrix[:, blank].any(axis=1), np.nan, spread)


class Uncertain:
    """How far linear combinations of some parameters may be off, by chance and by bias."""

    root: Array  # of the covariance
    df: float
    bias: Bias | None  # None without a bound
    imputations: Imputations | None
    # Under df_method="effective", who carries the parameters: in the fit, or in each imputation.
    people: tuple[People, ...]

    def uncertainty(self, matrix: Array) -> tuple[Array, Array, Any]:
        """Return the standard error, the worst bias and the degrees of freedom of each row."""
        stderr = _spread(matrix, self.root)
        df: Any = self.df
        if self.imputations is not None:
            share = self.imputations.share(matrix, stderr)
            df = barnard_rubin_df(share, self.imputations.count, self.imputations.complete_df)
        if self.people:
            df = effective_df(df, np.mean([own.through(matrix).count() for own in self.people], 0))
        return stderr, worst_bias(self.bias or (), matrix), df

    def tabulate(
        self,
        value: Array,
        matrix: Array,
        index: pd.Index | None,
        scale: Scale,
        alpha: float,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Give some values their intervals and tests; `matrix` is their gradient."""
        alpha, (stderr, bias, df) = check_alpha(alpha), self.uncertainty(matrix)
        side = ALTERNATIVES[check_choice("alternative", alternative, list(ALTERNATIVES))]
        with np.errstate(all="ignore"):  # a fit with no residual, or a ratio beyond floats
            if side:
                reach = bias - special.stdtrit(df, alpha) * stderr
                pvalue = special.stdtr(df, (bias - side * value) / stderr)
            else:
                reach = margin(stderr, bias, df, alpha)
                pvalue = two_sided_pvalue(value, stderr, bias, df)
            lower = value - (np.inf if side < 0 else reach)
            upper = value + (np.inf if side > 0 else reach)
            columns = {
                "estimate": value,
                "stderr": stderr,
                "lower": lower,
                "upper": upper,
                "statistic": value / stderr,
                "df": np.full(len(value), df),
                "pvalue": pvalue,
            }
            if self.bias is not None:
                columns["max_bias"] = bias
            if self.imputations is not None:
                share = self.imputations.share(matrix, stderr)
                columns["missing_information"] = share + (1 - share) * 2 / (df + 3)
            columns |= scale.back_columns(value, lower, upper)
        return pd.DataFrame(columns, index)


@stored("Inference")
@dataclass(frozen=True, eq=False)
class Inference(Uncertain):
    """Named coefficients, with all that their intervals need."""

    names: tuple[str, ...]
    coef: Array
    root: Array
    df: float
    scale: Scale
    bias: Bias | None = None
    imputations: Imputations | None = None
    people: tuple[People, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, scale=scale_named(state["scale"]))

    @property
    def stderr(self) -> Array:
        """The standard errors."""
        return np.linalg.norm(self.root, axis=0)

    @property
    def least_df(self) -> float:
        """The least of the coefficients' degrees of freedom."""
        if not self.people:
            return self.df
        return float(np.nanmin(self.uncertainty(np.eye(len(self.coef)))[2]))

    def margin(self, alpha: float) -> Array:
        """Return the half-widths of the two-sided intervals."""
        return margin(*self.uncertainty(np.eye(len(self.coef))), check_alpha(alpha))

    def table(self, alpha: float, alternative: str = "two-sided") -> pd.DataFrame:
        """Tabulate the coefficients."""
        index = pd.Index(self.names, name="term")
        return self.tabulate(self.coef, np.eye(len(index)), index, self.scale, alpha, alternative)

    def contrast(self, L: Any, alpha: float, alternative: str = "two-sided") -> pd.DataFrame:
        """Tabulate linear combinations."""
        read = read_contrasts(L, self.names)
        value = read.matrix @ self.coef - read.constants
        index = pd.Index(read.labels, name="term")
        table = self.tabulate(value, read.matrix, index, self.scale, alpha, alternative)
        # With a margin the exponential is a ratio to that margin, which would pass for the effect.
        table.loc[read.constants != 0, self.scale.back_column_names] = np.nan
        return WideFrame(table)

    def wald_test(self, L: Any, columns_of: Callable[[str], Sequence[int]]) -> TestResult:
        """Test linear combinations jointly; `columns_of` finds the coefficients of a term."""
        read = read_contrasts(L, self.names, columns_of)
        value, df = read.matrix @ self.coef - read.constants, self.df
        if self.imputations is not None:
            df = float(replace(self, people=()).uncertainty(read.matrix)[2].min())
        bias = [root @ read.matrix.T for root in self.bias or ()]
        people = [own.through(read.matrix) for own in self.people]
        return wald_test(value, self.root @ read.matrix.T, df, read.rank(), bias, people)
