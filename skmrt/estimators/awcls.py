"""Apportioned WCLS."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace

import numpy as np

from skmrt.borrowing.gamma import LinkedShape, apportion, fit_gamma
from skmrt.estimators.method import VarianceWeighted, estimator
from skmrt.estimators.solution import Solution
from skmrt.fitting.analysis import Analysis
from skmrt.results.facts import Facts


@estimator
class AWCLS(VarianceWeighted):
    """Borrow as `PWCLS` does, using what you know of how the moderators are related.

    This is the apportioned WCLS of Huch et al. It regresses the shared moderators on the moderators
    in the internal study, and calls those coefficients Γ. With no constraint it equals `PWCLS`, and
    known zeros of Γ make it more precise. With a logit or log link the effect is a curve, which
    `predict` and the bands report, and `coef_` is its projection on the moderators.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    Section 3.1 of Huch et al., under their assumptions 1 to 7. β_s is that of `PWCLS`. Column j
    of Γ sets to zero a sum over the internal rows, and the estimate follows from equation 4::

        σ_r² (f_sj − f_r'γ_j) f_r,        β_r = Γβ_s

    ``fit_gamma`` and ``apportion`` in borrowing/gamma.py do those two steps. The links and zeros
    are the paper's remarks 2 and 3, and the equality with `PWCLS` is its theorem 1.

    References
    ----------
    {references: huch2025}

    Examples
    --------
    >>> from skmrt import AWCLS
    >>> from skmrt.datasets import make_mrt
    >>> data = make_mrt(random_state=0)
    >>> model = AWCLS(moderators="x1", shared_moderators="x1 + x2")
    >>> model.fit(**data.arguments).coef_.round(1)
    array([-1.1,  3.1])
    """

    _: KW_ONLY
    gamma_zeros: Mapping[str, Sequence[str]] | None = None
    links: Mapping[str, str] | None = None

    _name = "A-WCLS"
    _assumes = ("same effect", "linear")

    def _solve(self, analysis: Analysis) -> Solution:
        shared = self._shared_effect(analysis)
        columns = fit_gamma(analysis, self.gamma_zeros, self.links)
        beta_s = shared.tau.estimate
        is_linear = all(column.link == "identity" for column in columns)
        design, by_arm = analysis.f_s.design, np.eye(len(shared.tau.unknowns))
        to_raw = np.kron(by_arm, design.to_raw[design.kept])
        gamma = np.column_stack([column.projection.coef for column in columns])
        return Solution.on_shared_effect(
            apportion([column.projection for column in columns], beta_s),
            shared,
            curve=None if is_linear else LinkedShape.of(columns, beta_s),
            gradient=np.kron(by_arm, gamma) @ to_raw,
            # The curve's parameters are Γ's and then β_s.
            curve_gradient=None if is_linear else np.pad(to_raw, [(gamma.size, 0), (0, 0)]),
            attributes={"gamma_": np.column_stack([column.gamma.coef for column in columns])},
        )

    def _describe(self, analysis: Analysis, solution: Solution) -> Facts:
        facts, zeros = super()._describe(analysis, solution), {}
        for shared, terms in (self.gamma_zeros or {}).items():
            if terms:
                zeros[shared] = (terms,) if isinstance(terms, str) else tuple(terms)
        links = dict(self.links or {})
        assumptions = (*facts.assumptions, "gamma") if zeros or links else facts.assumptions
        return replace(facts, gamma_zeros=zeros, links=links, assumptions=assumptions)
