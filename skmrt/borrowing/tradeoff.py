"""The weights λ that give the shortest intervals under a bound on each study's discrepancy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import optimize

from skmrt._typing import Array
from skmrt.inference.bias import Bias, folded_excess, worst_bias

_NEGLIGIBLE = 1e-10  # share of the information
_TOLERANCE = 1e-4  # on √λ
_MOST_SWEEPS = 30


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one study adds to the S-level equation at λ = 1.

    Rows add through their own equations. A summary adds ``pull − H β``, of covariance noise'noise.
    """

    H: Array
    bias: Bias  # a root of each arm's M
    pull: Array | None = None
    noise: Array | None = None


def root_of(matrix: Array) -> Array:
    """Return R with R'R equal to a positive semidefinite matrix."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


@cache
def _normal_excess() -> tuple[Array, Array]:
    ratios = np.linspace(0, 4, 2001)
    return ratios, folded_excess(ratios, 1e9, 0.05)


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """The variance and the worst bias of ``gradient @ β_s``, as functions of λ.

    The internal study comes first, with λ = 1 and a bound of 0.
    """

    studies: Sequence[Contribution]
    bounds: Array
    gradient: Array

    def information(self, weights: Array) -> Array:
        """Return Σ λ_j H_j."""
        return np.tensordot(weights, [study.H for study in self.studies], 1)

    def K(self, weights: Array) -> Array:
        """Return the derivative of the estimate with respect to the sum of the equations."""
        H = self.information(weights)
        # A level of S that no study in use has is no part of the target either.
        H.flat[:: len(H) + 1] += _NEGLIGIBLE * np.trace(H) / len(H)
        return np.linalg.solve(H, self.gradient.T).T

    def bias(self, weights: Array, K: Array) -> list[Array]:
        """Return B_j λ_j root(M_jk) K' for each study and arm."""
        return [
            bound * weight * root @ K.T
            for study, bound, weight in zip(self.studies, self.bounds, weights, strict=True)
            if weight and bound
            for root in study.bias
        ]

    def spread(self, weights: Array, dispersion: float) -> tuple[Array, Array]:
        """Return the standard errors under the working covariance, and the worst biases."""
        K = self.K(weights)
        variance = dispersion * np.sum(K @ self.information(weights**2) * K, axis=1)
        return np.sqrt(variance), worst_bias(self.bias(weights, K), np.eye(len(K)))

    def _lengths(self, weights: Array, dispersion: float) -> Array:
        stderr, bias = self.spread(weights, dispersion)
        return bias + stderr * np.interp(bias / np.maximum(stderr, 1e-300), *_normal_excess())

    def best_weights(self, dispersion: float) -> Array:
        """Minimise the mean length of the normal 95% intervals, relative to that at λ = 0."""
        weights = np.eye(len(self.studies))[0]
        alone = np.maximum(self._lengths(weights, dispersion), 1e-300)

        def length(j: int, root: float) -> float:
            weights[j] = root**2
            return float(np.mean(self._lengths(weights, dispersion) / alone))

        free = [j for j in range(1, len(weights)) if 0 < self.bounds[j] < np.inf]
        weights[self.bounds == 0] = 1
        for _ in range(_MOST_SWEEPS if len(free) > 1 else 1):
            before = weights.copy()
            for j in free:
                own = partial(length, j)
                found = optimize.minimize_scalar(own, bounds=(0, 1), options={"xatol": _TOLERANCE})
                weights[j] = min((1.0, 0.0, found.x), key=own) ** 2
            if np.abs(weights - before).max() < 10 * _TOLERANCE:
                break
        return weights
