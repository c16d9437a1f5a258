"""Combine correlated estimates of one target through their participants' influence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.stack import Influence, Unknown
from skmrt.exceptions import EstimationError

WEIGHTS = ("optimal", "kronecker", "equal")
# A difference between estimates whose standard deviation is this share of theirs is rounding.
_NEGLIGIBLE = 1e-7


@stored("Estimate")
@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients on raw columns, with each participant's influence on them."""

    coef: Array
    influence: Influence

    @classmethod
    def of(cls, unknowns: Sequence[Unknown]) -> "Estimate":
        """Put solved unknowns one after another."""
        return cls.join([cls(u.theta, u.influence()).transform(u.design.to_raw) for u in unknowns])

    @classmethod
    def join(cls, estimates: Sequence["Estimate"]) -> "Estimate":
        """Put estimates one after another."""
        return cls(
            np.concatenate([estimate.coef for estimate in estimates]),
            Influence(
                np.hstack([estimate.influence.sandwich for estimate in estimates]),
                np.hstack([estimate.influence.jackknife for estimate in estimates]),
            ),
        )

    def transform(self, matrix: Array) -> "Estimate":
        """Return the estimate of ``matrix @ coef``."""
        return Estimate(matrix @ self.coef, self.influence.map(lambda phi: phi @ matrix.T))

    def select(self, columns: Any) -> "Estimate":
        """Keep or reorder some coefficients."""
        return Estimate(self.coef[columns], self.influence.map(lambda phi: phi[:, columns]))

    def take(self, participants: Array) -> "Estimate":
        """Reorder the participants."""
        return Estimate(self.coef, self.influence.map(lambda phi: phi[participants]))

    def with_rows(self, phi: Array) -> "Estimate":
        """Add independent noise, as rows of influence that belong to no participant."""
        return Estimate(self.coef, self.influence.map(lambda own: np.vstack([own, phi])))

    def phi(self, cov_type: str) -> Array:
        """Return the influence whose cross-product is the covariance."""
        return self.influence.jackknife if cov_type == "jackknife" else self.influence.sandwich


@dataclass(frozen=True, eq=False)
class Combination:
    """The combined estimate is Σ weights[name] @ components[name].coef."""

    estimate: Estimate
    components: Mapping[str, Estimate]
    weights: Mapping[str, Array]
    disagreement: float  # δ'V⁺δ
    rank: int  # of V
    scalar_weights: int = 0  # estimated, yet taken as fixed by the variance

    def take(self, participants: Array) -> "Combination":
        """Reorder the participants."""
        components = {name: part.take(participants) for name, part in self.components.items()}
        return replace(self, estimate=self.estimate.take(participants), components=components)


def covariance_root(phi: Array) -> Array:
    """Return R with R'R = φ'φ.

    A variance taken as |R l|² keeps its digits where a moderator has a large offset; l'Σl does not.
    """
    return np.asarray(np.linalg.qr(phi, mode="r"))


def root_of(matrix: Array) -> Array:
    """Return R with R'R equal to a positive semidefinite matrix."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def whitener(phi: Array) -> Array:
    """Return T such that ``phi @ T`` has orthonormal columns, leaving out what has no variance.

    It works on phi, not on phi'phi, which would square the harm done by a column's offset.
    """
    root = covariance_root(phi)
    scale = np.linalg.norm(root, axis=0)
    scale[scale == 0] = 1
    _, s, vt = np.linalg.svd(root / scale, full_matrices=False)
    kept = s > 1e-12 * s[0]
    return vt[kept].T / s[kept] / scale[:, None]


def _informative(differences: Array) -> Array:
    """Return the directions in which standardised first-order differences are not rounding."""
    _, s, vt = np.linalg.svd(covariance_root(differences), full_matrices=False)
    return vt[s > _NEGLIGIBLE].T / s[s > _NEGLIGIBLE]


def _differences(values: Sequence[Array]) -> Array:
    """Put the second to last values, each minus the first, side by side."""
    return np.hstack([value - values[0] for value in values[1:]])


def _pay_for_weights(
    first: Array, basis: Array, delta: Array, residual: Array, people: Array | None
) -> Array:
    """Leave each participant out of the regression for C as well: Z_i of the manual.

    `basis` and `delta` are F and δ in coordinates where V is the identity. Rows that are not
    `people` are a summary's stated covariance, from which no weight was learned.
    """
    left = 1 - np.einsum("ij,ij->i", basis, basis)
    alone = left < 1e-8
    influence = residual * ((1 - basis @ delta) / np.where(alone, 1, left))[:, None]
    if people is not None:
        influence[~people], alone = residual[~people], alone & people
    for i in np.flatnonzero(alone):  # V is singular without i, so refit C
        others = np.arange(len(first)) != i
        refit = np.linalg.lstsq(basis[others], first[others], rcond=1e-4)[0]
        influence[i] = first[i] - delta @ (basis.T @ first) + (delta - basis[i]) @ refit
    return influence


def _kronecker_weights(estimates: Sequence[Estimate], cov_type: str) -> Array:
    """Find the scalar weights ∝ K⁻¹1, as a regression that survives a singular K. Ψ is I here."""
    chosen, first_order = (
        [estimate.phi(kind).reshape(-1, 1) for estimate in estimates]
        for kind in (cov_type, "sandwich")
    )
    directions = _informative(_differences(first_order))
    fit = np.linalg.lstsq(_differences(chosen) @ directions, chosen[0][:, 0], rcond=None)[0]
    return -directions @ fit


def combine(
    components: Mapping[str, Estimate], weights: str, cov_type: str, people: Array | None = None
) -> Combination:
    """Combine estimates whose influence is aligned by participant: the paper's section 4.2."""
    name, first = next(iter(components.items()))
    if len(components) == 1:
        return Combination(first, components, {name: np.eye(len(first.coef))}, 0.0, 0)
    # In coordinates where the first covariance is the identity, no unit or offset costs digits.
    white = whitener(first.phi(cov_type))
    if white.shape[1] < len(first.coef):
        raise EstimationError(
            f"The covariance of the component {name!r} is singular, so it cannot be weighed "
            "against others. It has too few participants for its coefficients, or a column that "
            "rests on one of them. Use fewer moderators, or a method that does not combine."
        )
    back = first.phi(cov_type).T @ (first.phi(cov_type) @ white)
    standard = {name: part.transform(white.T) for name, part in components.items()}
    found = _combine_standardised(standard, weights, cov_type, people)
    by_name = {
        name: back @ weight @ white.T if weights == "optimal" else weight
        for name, weight in found.weights.items()
    }
    estimate = found.estimate.transform(back)
    return replace(found, estimate=estimate, components=components, weights=by_name)


def combine_averaged(
    components: Mapping[str, Estimate], sizes: Mapping[str, float], weights: str, cov_type: str
) -> Combination:
    """Average the components in `sizes` in proportion to them, and combine that with the others.

    A weight estimated for each of many studies would follow their noise, and bias the result.
    """
    if len(sizes) < 2 or weights == "equal":
        return combine(components, weights, cov_type)
    shares = {name: size / sum(sizes.values()) for name, size in sizes.items()}
    joined = Estimate.join([components[name] for name in shares])
    average = joined.transform(np.kron([*shares.values()], np.eye(len(joined.coef) // len(shares))))
    others = {name: part for name, part in components.items() if name not in shares}
    found = combine({**others, "": average}, weights, cov_type)
    by_name = {
        n: found.weights[""] * shares[n] if n in shares else found.weights[n] for n in components
    }
    test = combine(components, "equal", cov_type)
    return replace(
        found,
        components=components,
        weights=by_name,
        disagreement=test.disagreement,
        rank=test.rank,
    )


def distinct_directions(first: Estimate, second: Estimate) -> Array:
    """Return, as columns, the combinations in which two estimators differ by more than rounding."""
    white = whitener(first.influence.sandwich)
    return white @ _informative((second.influence.sandwich - first.influence.sandwich) @ white)


def _combine_standardised(
    components: Mapping[str, Estimate], weights: str, cov_type: str, people: Array | None
) -> Combination:
    estimates = list(components.values())
    first, identity = estimates[0], np.eye(len(estimates[0].coef))
    delta = _differences([estimate.coef for estimate in estimates])
    first_order = _differences([estimate.influence.sandwich for estimate in estimates])
    jackknife = _differences([estimate.influence.jackknife for estimate in estimates])
    differences = jackknife if cov_type == "jackknife" else first_order

    # V's rank is judged to first order. Equal estimators, such as A-WCLS and P-WCLS, can differ
    # in their jackknife by a higher-order term, and that carries no information.
    directions = _informative(first_order)
    if directions.size:
        directions = directions @ whitener(differences @ directions)
    basis, white_delta, rank = differences @ directions, delta @ directions, directions.shape[1]

    if weights == "optimal":
        n_participants = np.count_nonzero((first.phi(cov_type) != 0).any(1) | basis.any(1))
        if rank and n_participants <= rank + len(identity):
            raise EstimationError(
                f"weights='optimal' estimates {rank} weights for each of {len(identity)} "
                f"coefficients from {n_participants} participants, too few to leave any variance. "
                "Use weights='kronecker' or 'equal', or fewer moderators."
            )
        shrink = directions @ (basis.T @ first.phi(cov_type))  # C
    elif weights == "kronecker":
        shrink = -np.kron(_kronecker_weights(estimates, cov_type)[:, None], identity)
    else:
        shrink = -np.kron(np.full((len(estimates) - 1, 1), 1 / len(estimates)), identity)

    residual = first.influence.jackknife - jackknife @ shrink
    if weights == "optimal" and cov_type == "jackknife":
        residual = _pay_for_weights(first.influence.jackknife, basis, white_delta, residual, people)
    influence = Influence(first.influence.sandwich - first_order @ shrink, residual)
    others = [-part.T for part in np.split(shrink, len(estimates) - 1)]
    return Combination(
        Estimate(first.coef - delta @ shrink, influence),
        components,
        dict(zip(components, [identity - sum(others), *others], strict=True)),
        float(white_delta @ white_delta),
        rank,
        len(estimates) - 1 if rank and weights == "kronecker" else 0,
    )
