"""The weights λ that give the shortest intervals under a bound on each source's discrepancy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import interpolate, optimize

from skmrt._lazy import lazy
from skmrt._typing import Array
from skmrt.borrowing.dispersion import common_dispersion, relative_dispersions
from skmrt.borrowing.sources import Source
from skmrt.inference.bias import folded_excess

_RIDGE = 1e-10  # share of the information: enough to invert H, and too little to move a figure
_NO_LOSS = 1e-6  # relative length; a coefficient that no source informs differs by less
_LEAST_LAMBDA = 1e-6  # a smaller one gains nothing, and leaves the equation nearly singular
_TINY = 1e-150  # stands for a standard error or a bias of 0 that is divided by


@cache
def _normal_excess() -> interpolate.CubicSpline:
    """Interpolate k − r, where a 95% half-width is SE·k at r = bias/SE. It is flat from r = 4."""
    ratios = np.linspace(0, 4, 2001)
    return interpolate.CubicSpline(ratios, folded_excess(ratios, 1e9, 0.05))


def _in_standard_errors(ratio: Array) -> Array:
    """Return the half-width of a normal 95% interval that allows for this bias."""
    excess = _normal_excess()
    return ratio + excess(np.minimum(ratio, excess.x[-1]))


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """The variance and the worst bias of ``gradient @ β_s``, as functions of λ.

    The internal study comes first, with λ = 1 and a bound of 0.
    """

    sources: Sequence[Source]
    bounds: Array
    gradient: Array

    @lazy
    def H(self) -> Array:
        """Each source's H_j, stacked."""
        return np.array([source.H for source in self.sources])

    def information(self, lambdas: Array) -> Array:
        """Return Σ λ_j H_j."""
        return (lambdas @ self.H.reshape(len(lambdas), -1)).reshape(self.H.shape[1:])

    def _inverse(self, lambdas: Array) -> Array:
        H = self.information(lambdas)
        # A level of S that no source in use has is no part of the target either.
        H.flat[:: len(H) + 1] += _RIDGE * H.trace() / len(H)
        return np.linalg.inv(H)

    def K(self, lambdas: Array) -> Array:
        """Return the derivative of the estimate with respect to the sum of the equations."""
        return self.gradient @ self._inverse(lambdas)

    def bias(self, lambdas: Array, K: Array) -> list[Array]:
        """Return B_j λ_j root(M_jk) K' for each source and arm."""
        return [
            bound * weight * root @ K.T
            for source, bound, weight in zip(self.sources, self.bounds, lambdas, strict=True)
            if weight and 0 < bound < np.inf  # a study that is left out may still be fitted alone
            for root in source.bias
        ]

    def dispersions(self) -> Array:
        """Measure each source's φρ_j. The sources must be those of the fit in full."""
        in_full = np.isfinite(self.bounds).astype(float)
        ratios = relative_dispersions(self.sources, in_full, self.K(in_full))
        return common_dispersion(self.sources, in_full, ratios) * ratios

    def best_lambdas(self, dispersions: Array) -> Array:
        """Minimise the mean length of the normal 95% intervals, relative to that at λ = 0."""
        # With no bias to fear, the best λ is the inverse of the dispersion.
        lambdas = np.where(self.bounds == 0, dispersions[0] / dispersions, 0)
        if len(self._limited):
            lambdas[self._limited] = self._search(lambdas.copy(), dispersions)
        lambdas[1:] *= self._factor_at_which_none_loses(lambdas)
        return np.where(lambdas < _LEAST_LAMBDA, 0, lambdas)

    @lazy
    def _limited(self) -> Array:
        """The sources that can bias the estimate, by a finite amount."""
        return np.flatnonzero((self.bounds > 0) & np.isfinite(self.bounds))

    @lazy
    def _roots(self) -> tuple[Array, Array]:
        """Return B_j root(M_jk) for each source and arm that can bias, and the source of each."""
        pairs = [(j, root) for j in self._limited.tolist() for root in self.sources[j].bias]
        height = max((len(root) for _, root in pairs), default=0)
        roots = np.zeros((len(pairs), height, self.H.shape[1]))
        for padded, (j, root) in zip(roots, pairs, strict=True):
            padded[: len(root)] = self.bounds[j] * root
        return roots, np.array([j for j, _ in pairs], dtype=int)

    def _spread(self, covariance: Array, K: Array) -> tuple[Array, Array]:
        """Return the standard errors, and the worst biases at λ = 1 by source and arm.

        `covariance` is that of the sum of the weighted terms.
        """
        stderr = np.sqrt(np.maximum((K @ covariance * K).sum(axis=1), _TINY**2))
        return stderr, np.linalg.norm(self._roots[0] @ K.T, axis=1)

    def _half_widths(self, lambdas: Array, covariance: Array) -> Array:
        """Return the half-widths of the normal 95% intervals."""
        stderr, biases = self._spread(covariance, self.K(lambdas))
        return stderr * _in_standard_errors(lambdas[self._roots[1]] @ biases / stderr)

    def _lengths_and_slopes(self, lambdas: Array, dispersions: Array) -> tuple[Array, Array]:
        """Return the working half-widths, and their derivatives as (sources, coefficients)."""
        roots, owner = self._roots
        inverse = self._inverse(lambdas)
        K = self.gradient @ inverse
        working = self.information(lambdas**2 * dispersions)
        stderr, biases = self._spread(working, K)
        KH = K @ self.H  # K changes with λ_j by −K H_j H⁻¹

        def through_K(half_gradient: Array) -> Array:
            return -(KH * (half_gradient @ inverse)).sum(axis=2)

        direct = (lambdas * dispersions)[:, None] * (KH * K).sum(axis=2)
        by_stderr = (direct + through_K(K @ working)) / stderr
        per_bias = lambdas[owner, None] / np.maximum(biases, _TINY)
        by_bias = through_K(np.einsum("mc,mrc,mrd->cd", per_bias, roots @ K.T, roots))
        np.add.at(by_bias, owner, biases)
        # A half-width is SE·k(r) with r = bias/SE, and for the folded normal k' = tanh(kr).
        ratio = lambdas[owner] @ biases / stderr
        k = _in_standard_errors(ratio)
        slope = np.tanh(k * ratio)
        return k * stderr, slope * by_bias + (k - ratio * slope) * by_stderr

    def _search(self, lambdas: Array, dispersions: Array) -> Array:
        """Return the best λ of the limited sources, given the others'."""
        free, unborrowed = self._limited, np.eye(1, len(lambdas))[0]
        alone = self._half_widths(unborrowed, dispersions[0] * self.H[0])
        unit = 1 / alone / len(alone)

        # Each λ is measured against the one at which its bias, or its noise, starts to matter.
        stderr, biases = self._spread(self.information(lambdas**2 * dispersions), self.K(lambdas))
        harm = np.bincount(self._roots[1], (biases / stderr).max(axis=1), len(lambdas))[free]
        scale = 1 / np.maximum(np.maximum(harm, dispersions[free] / dispersions[0]), 1)

        # A level of S that only some studies have puts a corner where all their λ reach 0, and a
        # search over λ stalls there. Over √λ, of either sign, there is no corner and no wall at 0.
        def length(roots: Array) -> tuple[float, Array]:
            lambdas[free] = scale * roots**2
            lengths, slopes = self._lengths_and_slopes(lambdas, dispersions)
            return float(lengths @ unit), 2 * scale * roots * (slopes[free] @ unit)

        start, limits = np.full(len(free), (len(free) + 1) ** -0.5), np.outer(scale**-0.5, [-1, 1])
        # To rounding, so that the order of the rows does not show in the printed figures.
        found, *_ = optimize.fmin_l_bfgs_b(
            length, start, bounds=limits, m=30, factr=4.5, pgtol=1e-10
        )
        return np.minimum(scale * found**2, 1).round(12)  # so that a weight in full is exactly 1

    def _factor_at_which_none_loses(self, lambdas: Array) -> float:
        """Scale the external λ down, if a coefficient's interval is longer than with none.

        Here each source counts with its own estimated covariance. Choosing λ by those would follow
        chance, so they serve as a cap alone.
        """
        weighted = [w * source.noise for w, source in zip(lambdas, self.sources, strict=True)]
        inside, *others = (root.T @ root for root in weighted)
        outside = sum(others)

        def lengths(factor: float) -> Array:
            scaled = np.append(1, factor * lambdas[1:])
            return self._half_widths(scaled, inside + factor**2 * outside)

        alone = lengths(0)

        def loss(factor: float) -> float:
            return float(np.max(lengths(factor) / alone)) - 1 - _NO_LOSS

        if loss(1) <= 0:
            return 1.0
        # The variance falls as λ and the squared bias grows as λ², so a small factor loses nothing.
        return optimize.brentq(loss, 0, 1, xtol=_LEAST_LAMBDA / 100, rtol=1e-9)
