"""Intervals and tests for linear combinations of estimated coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.inference.contrasts import read_contrasts
from skmrt.inference.testing import TestResult, wald_test
from skmrt.inputs.options import check_alpha

DIFFERENCE, LOG_RELATIVE_RISK = "difference", "log relative risk"


def t_quantile(df: float, alpha: float) -> float:
    """Return the two-sided critical value."""
    return -float(special.stdtrit(df, check_alpha(alpha) / 2))


@stored("Inference")
@dataclass(frozen=True, eq=False)
class Inference:
    """Named coefficients, the root of their covariance, and their degrees of freedom."""

    names: tuple[str, ...]
    coef: Array
    root: Array
    df: float
    scale: str

    @property
    def stderr(self) -> Array:
        """The standard errors."""
        return np.linalg.norm(self.root, axis=0)

    def margin(self, alpha: float) -> Array:
        """Return the half-widths of the intervals."""
        return t_quantile(self.df, alpha) * self.stderr

    def table(self, alpha: float) -> pd.DataFrame:
        """Tabulate the coefficients."""
        return self._table(self.coef, self.stderr, self.names, alpha)

    def contrast(self, L: Any, alpha: float) -> pd.DataFrame:
        """Tabulate linear combinations."""
        read = read_contrasts(L, self.names)
        stderr = np.linalg.norm(self.root @ read.matrix.T, axis=0)
        return self._table(read.matrix @ self.coef - read.constants, stderr, read.labels, alpha)

    def wald_test(self, L: Any) -> TestResult:
        """Test linear combinations jointly."""
        read = read_contrasts(L, self.names)
        value = read.matrix @ self.coef - read.constants
        return wald_test(value, self.root @ read.matrix.T, self.df, read.rank())

    def _table(
        self, value: Array, stderr: Array, terms: Sequence[Any], alpha: float
    ) -> pd.DataFrame:
        margin = t_quantile(self.df, alpha) * stderr
        with np.errstate(all="ignore"):  # a fit with no residual, or a ratio beyond floats
            columns = {
                "estimate": value,
                "stderr": stderr,
                "lower": value - margin,
                "upper": value + margin,
                "statistic": (statistic := value / stderr),
                "df": np.full(len(value), self.df),
                "pvalue": 2 * special.stdtr(self.df, -np.abs(statistic)),
            }
            if self.scale == LOG_RELATIVE_RISK:
                columns["relative_risk"] = np.exp(value)
                columns["relative_risk_lower"] = np.exp(value - margin)
                columns["relative_risk_upper"] = np.exp(value + margin)
        return pd.DataFrame(columns, index=pd.Index(terms, name="term"))
