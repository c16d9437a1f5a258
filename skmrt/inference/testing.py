"""The result of a test, and the Wald statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special, stats

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.combine import whitener
from skmrt.exceptions import EstimationError
from skmrt.inference.bias import Bias, two_sided_pvalue
from skmrt.inference.people import People, effective_df


@stored("TestResult")
@dataclass(frozen=True)
class TestResult:
    """The result of a Wald test.

    Attributes
    ----------
    statistic : float
        The Wald statistic, on the chi-square scale.
    df : int
        The number of independent restrictions.
    pvalue : float
        From ``statistic / df`` on F(`df`, `df_denominator`), which is noncentral under
        `max_discrepancy`. With ``df_method="effective"`` that ratio is first scaled as Hotelling's.
    df_denominator : float
        Infinite for a chi-square test.
    """

    __test__ = False  # for pytest, which collects classes by this prefix

    statistic: float
    df: int
    pvalue: float
    df_denominator: float
    _allows_for_bias: bool = field(default=False, kw_only=True, repr=False, compare=False)

    def __str__(self) -> str:
        law = "chi-square" if np.isinf(self.df_denominator) else "F"
        if self._allows_for_bias:
            law = "noncentral F, allowing for the worst bias"
        return f"Wald = {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g} ({law})"


def chi_square_test(statistic: float, df: int) -> TestResult:
    """Refer a statistic to chi-square. With nothing to test, the p-value is 1."""
    return TestResult(statistic, df, float(special.chdtrc(df, statistic)) if df else 1.0, np.inf)


def noncentral_f_tail(value: Any, rank: int, df: Any, noncentrality: Any) -> Any:
    """Return P(F > value), within the range of noncentralities that scipy computes well."""
    with np.errstate(divide="ignore"):  # a false alarm of scipy 1.12
        return stats.ncf.sf(value, rank, df, np.clip(noncentrality, 1e-12, 1e8))


def wald_test(
    value: Array,
    phi: Array,
    df: float,
    rank: int | None = None,
    bias: Bias = (),
    people: Sequence[People] = (),
) -> TestResult:
    """Test that `value`, of covariance φ'φ, is zero but for `bias`.

    `rank` counts its independent entries. `people` asks for the effective degrees of freedom.
    """
    white = whitener(phi)
    rank = len(value) if rank is None else rank
    if white.shape[1] < rank:
        raise EstimationError(
            f"The test has {rank} restrictions, but the participants give their covariance a rank "
            f"of only {white.shape[1]}. Test fewer coefficients at once."
        )
    statistic = float(np.sum((value @ white) ** 2))
    shift = sum(np.linalg.norm(root @ white, 2) for root in bias)  # by the triangle inequality
    f_value = statistic / rank
    if people:  # the covariance rests on few of them, so Hotelling's scaling matters
        nu = float(effective_df(df, np.mean([own.count_jointly() for own in people]).item()))
        df = max(nu - rank + 1, 1)
        f_value *= df / nu
    if not shift:
        pvalue = special.fdtrc(rank, df, f_value)
    elif rank == 1:  # then the test is the interval's
        pvalue = two_sided_pvalue(np.sqrt([statistic]), np.ones(1), np.array([shift]), df)[0]
    else:
        pvalue = noncentral_f_tail(f_value, rank, df, shift**2)
    return TestResult(statistic, rank, float(pvalue), df, _allows_for_bias=bool(shift))
