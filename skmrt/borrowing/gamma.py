"""Γ of A-WCLS: the mean of each shared column given the moderators, in the internal study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skmrt._messages import listing, suggestion
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Rows
from skmrt.equations.combine import Estimate
from skmrt.equations.design import Design, orthonormalise
from skmrt.equations.dual import Dual, Value, total
from skmrt.equations.regression import INVERSE_LINKS, RowFunction, glm
from skmrt.equations.stack import Influence, Unknown
from skmrt.fitting.analysis import Analysis
from skmrt.fitting.requirements import require_participants
from skmrt.formulas.encoding import Encoder
from skmrt.inputs.options import check_choice

_RANGES = {"identity": (-np.inf, np.inf), "logit": (0, 1), "log": (0, np.inf)}


@dataclass(frozen=True, eq=False)
class GammaColumn:
    """The model of one shared column, and the σ²-weighted projection of its mean on f_r."""

    link: str
    gamma: Estimate
    projection: Estimate


def _named_columns(name: Any, encoder: Encoder, usable: Sequence[str], error: str) -> list[str]:
    """Return the column of this name, or the columns of this term."""
    pairs = zip(encoder.names, encoder.term_of, strict=True)
    found = [column for column, term in pairs if name in (column, term) and column in usable]
    if not found:
        raise ValueError(
            error.format(repr(name)) + f"{suggestion(name, usable)} Use one of {listing(usable)}."
        )
    return found


def _by_column(argument: str, value: Any, f_s: Encoder, free: Sequence[str]) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{argument}={value!r} is not a mapping. Key it by shared moderator.")
    error = argument + " names {}, which is not a shared moderator outside `moderators`."
    return {
        column: setting
        for name, setting in (value or {}).items()
        for column in _named_columns(name, f_s, free, error)
    }


def fit_gamma(analysis: Analysis, zeros: Any, links: Any) -> list[GammaColumn]:
    """Solve ``I σ² (f_sj − mean(f_r'γ_j)) f_r`` for each column of f_s beyond f_r: section 3.1."""
    trial, r, s = analysis.trial, analysis.f_r.encoder, analysis.f_s.encoder
    require_participants(analysis, analysis.internal)
    f_r, f_s = (f.recipe(trial)[:, trial.spans[0]] for f in (analysis.f_r, analysis.f_s))
    shared = {name: f_s[s.names.index(name)] for name in analysis.f_s.design.kept_names}
    in_f_r = [
        n for n, row in zip(r.names, f_r, strict=True) if np.array_equal(shared.get(n, ()), row)
    ]
    free = [name for name in shared if name not in in_f_r]
    zeros, links = _by_column("gamma_zeros", zeros, s, free), _by_column("links", links, s, free)
    identity = np.eye(len(f_r))
    no_influence = np.zeros((analysis.clusters.n_participants, len(f_r)))

    def fixed(gamma: Array) -> Estimate:
        return Estimate(gamma, Influence(no_influence, no_influence))

    def variance(rows: Rows) -> Value:  # with several arms, the trace of σ²
        return total([p * (1 - p) for p in analysis.r_level.p(rows)[1:]])

    def regress(name: str, response: RowFunction, design: Design, link: str) -> Unknown:
        what = f"Γ's column {name!r}"
        return glm(
            analysis.clusters, analysis.internal, design, response, variance, what, link, True
        )

    def fit(name: str, values: Array) -> GammaColumn:
        if name in in_f_r:
            return GammaColumn("identity", *[fixed(identity[r.names.index(name)])] * 2)
        link = check_choice(f"links[{name!r}]", links.get(name, "identity"), list(INVERSE_LINKS))
        low, high = _RANGES[link]
        if values.min() < low or values.max() > high:
            raise ValueError(
                f"links gives {name!r} a {link} link, but it runs from {values.min():g} to "
                f"{values.max():g}, outside {low:g} to {high:g}. Rescale it or use another link."
            )
        listed = zeros.get(name, ())
        error = "gamma_zeros names {}, which is not among the moderators."
        left_out = [
            column
            for term in (listed if isinstance(listed, list | tuple | set) else [listed])
            for column in _named_columns(term, r, r.names, error)
        ]
        used = [j for j, column in enumerate(r.names) if column not in left_out]
        if not used and link != "identity":
            raise ValueError(
                f"gamma_zeros leaves {name!r} no term for its link. Keep the Intercept."
            )
        if not used:
            return GammaColumn(link, *[fixed(np.zeros(len(f_r)))] * 2)
        design = (
            orthonormalise(f_r[used], [r.names[j] for j in used])
            if left_out
            else analysis.f_r.design
        )
        unknown = regress(name, lambda rows: rows.of(values), design, link)
        gamma = Estimate.of([unknown]).transform(identity[:, used])
        if link == "identity":
            return GammaColumn(link, gamma, gamma)
        mean = INVERSE_LINKS[link]
        projection = regress(
            name, lambda rows: mean(unknown(rows)), analysis.f_r.design, "identity"
        )
        return GammaColumn(link, gamma, Estimate.of([projection]))

    return [fit(name, values) for name, values in shared.items()]


def apportion(columns: Sequence[Estimate], beta_s: Estimate) -> Estimate:
    """Return Γβ_s for each arm, which is equation 4, with its influence by the delta method.

    Leaving a participant out moves both factors, so the jackknife keeps the product of the two
    moves as well. That is what P-WCLS's jackknife does.
    """
    gamma = np.column_stack([column.coef for column in columns])
    by_arm = beta_s.coef.reshape(-1, len(columns))
    by_beta = np.kron(np.eye(len(by_arm)), gamma)
    gradient = np.hstack([np.kron(by_arm, np.eye(len(gamma))), by_beta])
    first_order = Estimate.join([*columns, beta_s]).transform(gradient).influence
    product = np.einsum(
        "jip,ikj->ikp",
        np.array([column.influence.jackknife for column in columns]),
        beta_s.influence.jackknife.reshape(-1, *by_arm.shape),
    )
    jackknife = first_order.jackknife - product.reshape(len(product), -1)
    return Estimate(by_beta @ beta_s.coef, Influence(first_order.sandwich, jackknife))


@stored("LinkedShape")
@dataclass(frozen=True, eq=False)
class LinkedShape:
    """The effect Σ_j mean_j(f_r'γ_j) β_sj. Its parameters are the γ_j and then β_s."""

    links: tuple[str, ...]
    gamma: Array  # (shared columns, moderator columns)
    beta_s: Array  # (arms, shared columns)

    @classmethod
    def of(cls, columns: Sequence[GammaColumn], beta_s: Estimate) -> tuple["LinkedShape", Estimate]:
        """Return the shape and the estimate of its parameters."""
        gamma = np.array([column.gamma.coef for column in columns])
        shape = cls(tuple(c.link for c in columns), gamma, beta_s.coef.reshape(-1, len(columns)))
        return shape, Estimate.join([*(column.gamma for column in columns), beta_s])

    def __call__(self, f: Array, arm: int) -> tuple[Array, Array]:
        """Return the effect and its gradient."""
        means = [
            INVERSE_LINKS[link](Dual(eta, {"eta": 1.0}))
            for link, eta in zip(self.links, self.gamma @ f, strict=True)
        ]
        values, beta = np.array([mean.value for mean in means]), self.beta_s[arm]
        by_gamma = [(f * mean.partials["eta"] * b).T for mean, b in zip(means, beta, strict=True)]
        by_beta = np.kron(np.eye(len(self.beta_s))[arm], values.T)
        return beta @ values, np.hstack([*by_gamma, by_beta])
