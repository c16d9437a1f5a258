"""The weights λ that give the shortest intervals under a bound on each study's discrepancy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import optimize

from skmrt._lazy import lazy
from skmrt._typing import Array
from skmrt.inference.bias import Bias, folded_excess

_NEGLIGIBLE = 1e-10  # share of the information
_TOLERANCE = 1e-4  # on √λ
_LEAST_WEIGHT = 1e-6  # a smaller one gains nothing, and leaves the equation nearly singular


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one study adds to the S-level equation at λ = 1.

    Rows add through their own equations. A summary adds ``pull − H β``, of covariance noise'noise.
    """

    H: Array
    bias: Bias  # a root of each arm's M
    pull: Array = field(default_factory=lambda: np.empty(0))
    noise: Array = field(default_factory=lambda: np.empty((0, 0)))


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

    @lazy
    def H(self) -> Array:
        """Each source's H_j, stacked."""
        return np.array([study.H for study in self.studies])

    def information(self, weights: Array) -> Array:
        """Return Σ λ_j H_j."""
        return (weights @ self.H.reshape(len(weights), -1)).reshape(self.H.shape[1:])

    def _inverse(self, weights: Array) -> Array:
        H = self.information(weights)
        # A level of S that no study in use has is no part of the target either.
        H.flat[:: len(H) + 1] += _NEGLIGIBLE * H.trace() / len(H)
        return np.linalg.inv(H)

    def K(self, weights: Array) -> Array:
        """Return the derivative of the estimate with respect to the sum of the equations."""
        return self.gradient @ self._inverse(weights)

    def bias(self, weights: Array, K: Array) -> list[Array]:
        """Return B_j λ_j root(M_jk) K' for each study and arm."""
        return [
            bound * weight * root @ K.T
            for study, bound, weight in zip(self.studies, self.bounds, weights, strict=True)
            if weight and bound
            for root in study.bias
        ]

    def dispersions(self, ratios: Array, weights: Array, trace: float) -> Array:
        """Return each φρ_j, given the ρ_j and tr(H cov(β_s)) at these weights of 0 or 1."""
        working = np.linalg.pinv(self.information(weights), hermitian=True)
        return ratios * trace / np.sum(working * self.information(weights * ratios))

    @lazy
    def _roots(self) -> tuple[Array, Array]:
        """Return B_j root(M_jk) for each source and arm that can bias, and the source of each."""
        limited = np.flatnonzero((self.bounds > 0) & np.isfinite(self.bounds)).tolist()
        pairs = [(j, root) for j in limited for root in self.studies[j].bias]
        roots = np.zeros((len(pairs), max(len(root) for _, root in pairs), self.H.shape[1]))
        for padded, (j, root) in zip(roots, pairs, strict=True):
            padded[: len(root)] = self.bounds[j] * root
        return roots, np.array([j for j, _ in pairs])

    def _spread(self, weights: Array, dispersions: Array, K: Array) -> tuple[Array, Array]:
        """Return the working standard errors, and the worst biases at λ = 1 by source and arm."""
        variance = (K @ self.information(weights**2 * dispersions) * K).sum(axis=1)
        biases = np.sqrt(((self._roots[0] @ K.T) ** 2).sum(axis=1))
        return np.sqrt(np.maximum(variance, 1e-300)), biases

    def _lengths(self, weights: Array, dispersions: Array) -> Array:
        """Return the half-widths of the normal 95% intervals."""
        stderr, biases = self._spread(weights, dispersions, self.K(weights))
        bias = weights[self._roots[1]] @ biases
        return bias + stderr * np.interp(bias / stderr, *_normal_excess())

    def _slopes(self, weights: Array, dispersions: Array) -> Array:
        """Return the derivatives of `_lengths`, as (sources, coefficients)."""
        inverse, (roots, owner) = self._inverse(weights), self._roots
        K = self.gradient @ inverse
        stderr, biases = self._spread(weights, dispersions, K)
        KH = K @ self.H  # K changes with λ_j by −K H_j H⁻¹

        def through_K(half_gradient: Array) -> Array:
            return -(KH * (half_gradient @ inverse)).sum(axis=2)

        direct = (weights * dispersions)[:, None] * (KH * K).sum(axis=2)
        by_stderr = (direct + through_K(K @ self.information(weights**2 * dispersions))) / stderr
        shares = weights[owner, None] / np.maximum(biases, 1e-150)
        by_bias = through_K(np.einsum("mc,mrc,mrd->cd", shares, roots @ K.T, roots))
        np.add.at(by_bias, owner, biases)
        # A half-width is SE·k(r) with r = bias/SE, and for the folded normal k' = tanh(kr).
        ratio = weights[owner] @ biases / stderr
        k = ratio + np.interp(ratio, *_normal_excess())
        slope = np.tanh(k * ratio)
        return slope * by_bias + (k - ratio * slope) * by_stderr

    def best_weights(self, dispersions: Array) -> Array:
        """Minimise the mean length of the normal 95% intervals, relative to that at λ = 0."""
        # With no bias to fear, the best weight is the inverse of the dispersion.
        weights = np.where(self.bounds == 0, dispersions[0] / dispersions, 0)
        free = np.flatnonzero((self.bounds > 0) & np.isfinite(self.bounds))
        if len(free):
            alone = self._lengths(np.eye(1, len(weights))[0], dispersions)
            search = self._search_one if len(free) == 1 else self._search_many
            weights[free] = search(weights.copy(), free, dispersions, 1 / alone / len(alone))
        return np.where(weights < _LEAST_WEIGHT, 0, weights)

    def _search_one(self, weights: Array, free: Array, dispersions: Array, unit: Array) -> Array:
        def length(root: float) -> float:
            weights[free] = root**2
            return float(self._lengths(weights, dispersions) @ unit)

        found = optimize.minimize_scalar(length, bounds=(0, 1), options={"xatol": _TOLERANCE})
        return np.array([min((1.0, 0.0, found.x), key=length) ** 2])

    def _search_many(self, weights: Array, free: Array, dispersions: Array, unit: Array) -> Array:
        # Each λ is measured against the one at which its bias, or its noise, starts to matter.
        stderr, biases = self._spread(weights, dispersions, self.K(weights))
        harm = np.bincount(self._roots[1], (biases / stderr).max(axis=1), len(weights))[free]
        scale = 1 / np.maximum(np.maximum(harm, dispersions[free] / dispersions[0]), 1)

        def length(scaled: Array) -> tuple[float, Array]:
            weights[free] = scaled * scale
            slopes = self._slopes(weights, dispersions)[free] @ unit
            return float(self._lengths(weights, dispersions) @ unit), slopes * scale

        found = optimize.minimize(
            length, np.full(len(free), 1 / len(free)), jac=True, method="L-BFGS-B",
            bounds=optimize.Bounds(0, 1 / scale), options={"ftol": 1e-11, "gtol": 1e-7},
        )  # fmt: skip
        return np.minimum(found.x * scale, 1).round(12)
