"""The weights λ that give the shortest intervals under a bound on each study's discrepancy."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import interpolate, optimize

from skmrt._lazy import lazy
from skmrt._typing import Array
from skmrt.borrowing.dispersion import Dispersion, Scatter, relative_dispersion
from skmrt.inference.bias import Bias, folded_excess

_NEGLIGIBLE = 1e-10  # share of the information
_TOLERANCE = 1e-4  # on √λ
_NO_LOSS = 1e-6  # relative length; the rest is rounding
_LEAST_LAMBDA = 1e-6  # a smaller one gains nothing, and leaves the equation nearly singular


@dataclass(frozen=True, eq=False)
class Contribution:
    """What one study adds to the S-level equation at λ = 1.

    Rows add through their own equations. A summary adds ``pull − H β``, of covariance noise'noise.
    """

    H: Array
    bias: Bias  # a root of each arm's M
    pull: Array = field(default_factory=lambda: np.empty(0))
    noise: Array = field(default_factory=lambda: np.empty((0, 0)))
    is_table: bool = False  # H is then a multiple of the precision, and says nothing of the rows


@cache
def _normal_excess() -> tuple[Array, Array]:
    ratios = np.linspace(0, 4, 2001)
    return ratios, folded_excess(ratios, 1e9, 0.05)


@cache
def _smooth_excess() -> interpolate.CubicSpline:
    """A search that follows derivatives stalls at the corners of straight segments.

    The search for one λ needs no derivative, so keeps the segments and its released figures.
    """
    return interpolate.CubicSpline(*_normal_excess())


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

    def information(self, lambdas: Array) -> Array:
        """Return Σ λ_j H_j."""
        return (lambdas @ self.H.reshape(len(lambdas), -1)).reshape(self.H.shape[1:])

    def _inverse(self, lambdas: Array) -> Array:
        H = self.information(lambdas)
        # A level of S that no study in use has is no part of the target either.
        H.flat[:: len(H) + 1] += _NEGLIGIBLE * H.trace() / len(H)
        return np.linalg.inv(H)

    def K(self, lambdas: Array) -> Array:
        """Return the derivative of the estimate with respect to the sum of the equations."""
        return self.gradient @ self._inverse(lambdas)

    def bias(self, lambdas: Array, K: Array) -> list[Array]:
        """Return B_j λ_j root(M_jk) K' for each study and arm."""
        return [
            bound * share * root @ K.T
            for study, bound, share in zip(self.studies, self.bounds, lambdas, strict=True)
            if share and bound
            for root in study.bias
        ]

    def dispersion(self, scatters: Sequence[Scatter], lambdas: Array, root: Array) -> Dispersion:
        """Measure the noise in a fit whose λ are 0 or 1, and whose β_s has covariance root'root."""
        ratios = np.array([relative_dispersion(source, scatters[0]) for source in scatters])
        H, working = self.information(lambdas), self.information(lambdas * ratios)
        # Each φ is a variance as estimated, over what it would be at φ = 1.
        trace = max(float(np.sum(root @ H * root)), 1e-200)
        common = trace / np.sum(np.linalg.pinv(H, hermitian=True) * working)
        # A coefficient's own φ is measured as if there were no table, which would blur it.
        measured = lambdas * ~self._is_table
        K = self.K(measured)
        variances = np.sum((root @ H @ K.T) ** 2, axis=0) - self._from_tables(lambdas, K)
        by_coefficient = np.maximum(variances, 0) / self._working(measured, ratios, K)
        return Dispersion(ratios, common, by_coefficient)

    @lazy
    def _is_table(self) -> Array:
        return np.array([study.is_table for study in self.studies])

    def _working(self, lambdas: Array, dispersions: Array, K: Array) -> Array:
        """Return the working variances, given each source's dispersion."""
        return (K @ self.information(lambdas**2 * dispersions) * K).sum(axis=1)

    def _from_tables(self, lambdas: Array, K: Array) -> Array:
        """Return the variances that tables add, as they state them."""
        variances = np.zeros(len(K))
        for j in np.flatnonzero(self._is_table).tolist():
            variances += lambdas[j] ** 2 * np.sum((self.studies[j].noise @ K.T) ** 2, axis=0)
        return variances

    @lazy
    def _roots(self) -> tuple[Array, Array]:
        """Return B_j root(M_jk) for each source and arm that can bias, and the source of each."""
        limited = np.flatnonzero((self.bounds > 0) & np.isfinite(self.bounds)).tolist()
        pairs = [(j, root) for j in limited for root in self.studies[j].bias]
        roots = np.zeros((len(pairs), max(len(root) for _, root in pairs), self.H.shape[1]))
        for padded, (j, root) in zip(roots, pairs, strict=True):
            padded[: len(root)] = self.bounds[j] * root
        return roots, np.array([j for j, _ in pairs])

    def _spread(self, variances: Array, K: Array) -> tuple[Array, Array]:
        """Return the standard errors, and the worst biases at λ = 1 by source and arm."""
        biases = np.sqrt(((self._roots[0] @ K.T) ** 2).sum(axis=1))
        return np.sqrt(np.maximum(variances, 1e-300)), biases

    def _half_widths(self, lambdas: Array, variances: Array, K: Array) -> Array:
        """Return the half-widths of the normal 95% intervals."""
        stderr, biases = self._spread(variances, K)
        bias = lambdas[self._roots[1]] @ biases
        return bias + stderr * np.interp(bias / stderr, *_normal_excess())

    def _lengths(self, lambdas: Array, dispersions: Array) -> Array:
        """Return those half-widths under the working covariance."""
        K = self.K(lambdas)
        return self._half_widths(lambdas, self._working(lambdas, dispersions, K), K)

    def _lengths_and_slopes(self, lambdas: Array, dispersions: Array) -> tuple[Array, Array]:
        """Return `_lengths`, and their derivatives as (sources, coefficients)."""
        inverse, (roots, owner) = self._inverse(lambdas), self._roots
        K = self.gradient @ inverse
        stderr, biases = self._spread(self._working(lambdas, dispersions, K), K)
        KH = K @ self.H  # K changes with λ_j by −K H_j H⁻¹

        def through_K(half_gradient: Array) -> Array:
            return -(KH * (half_gradient @ inverse)).sum(axis=2)

        direct = (lambdas * dispersions)[:, None] * (KH * K).sum(axis=2)
        by_stderr = (direct + through_K(K @ self.information(lambdas**2 * dispersions))) / stderr
        shares = lambdas[owner, None] / np.maximum(biases, 1e-150)
        by_bias = through_K(np.einsum("mc,mrc,mrd->cd", shares, roots @ K.T, roots))
        np.add.at(by_bias, owner, biases)
        # A half-width is SE·k(r) with r = bias/SE, and for the folded normal k' = tanh(kr).
        ratio = lambdas[owner] @ biases / stderr
        excess = _smooth_excess()
        k = ratio + excess(np.minimum(ratio, excess.x[-1]))
        slope = np.tanh(k * ratio)
        return k * stderr, slope * by_bias + (k - ratio * slope) * by_stderr

    def best_lambdas(self, dispersion: Dispersion) -> Array:
        """Minimise the mean length of the normal 95% intervals, relative to that at λ = 0."""
        # With no bias to fear, the best λ is the inverse of the dispersion.
        lambdas = np.where(self.bounds == 0, 1 / dispersion.ratios, 0)
        free = np.flatnonzero((self.bounds > 0) & np.isfinite(self.bounds))
        if len(free):
            dispersions = dispersion.common * dispersion.ratios
            alone = self._lengths(np.eye(1, len(lambdas))[0], dispersions)
            search = self._search_one if len(free) == 1 else self._search_many
            lambdas[free] = search(lambdas.copy(), free, dispersions, 1 / alone / len(alone))
            lambdas[1:] *= self._factor_at_which_none_loses(lambdas, dispersion)
        return np.where(lambdas < _LEAST_LAMBDA, 0, lambdas)

    def _factor_at_which_none_loses(self, lambdas: Array, dispersion: Dispersion) -> float:
        """Scale the external λ down, if a coefficient's interval is longer than with none.

        Where effects vary between people, the common φ overstates the noise of a slope, so λ is
        too large for it. Here each coefficient is judged with a φ of its own. A table's H has
        that overstatement built in, so its stated covariance is used in place of a working one.
        """

        def lengths(factor: float) -> Array:
            scaled = np.append(1, factor * lambdas[1:])
            K = self.K(scaled)
            working = self._working(scaled, dispersion.ratios * ~self._is_table, K)
            variances = dispersion.by_coefficient * working + self._from_tables(scaled, K)
            return self._half_widths(scaled, variances, K)

        alone = lengths(0)

        def loss(factor: float) -> float:
            return float(np.max(lengths(factor) / alone)) - 1 - _NO_LOSS

        if loss(1) <= 0:
            return 1.0
        # The variance falls as λ and the squared bias grows as λ², so a small factor loses nothing.
        largest = optimize.brentq(loss, 0, 1, xtol=_LEAST_LAMBDA / 100, rtol=1e-9)
        found = optimize.minimize_scalar(
            lambda share: np.mean(lengths(share * largest) / alone),
            bounds=(0, 1),
            options={"xatol": _TOLERANCE},
        )
        return float(found.x * largest)

    def _search_one(self, lambdas: Array, free: Array, dispersions: Array, unit: Array) -> Array:
        def length(root: float) -> float:
            lambdas[free] = root**2
            return float(self._lengths(lambdas, dispersions) @ unit)

        found = optimize.minimize_scalar(length, bounds=(0, 1), options={"xatol": _TOLERANCE})
        return np.array([min((1.0, 0.0, found.x), key=length) ** 2])

    def _search_many(self, lambdas: Array, free: Array, dispersions: Array, unit: Array) -> Array:
        # Each λ is measured against the one at which its bias, or its noise, starts to matter.
        K = self.K(lambdas)
        stderr, biases = self._spread(self._working(lambdas, dispersions, K), K)
        harm = np.bincount(self._roots[1], (biases / stderr).max(axis=1), len(lambdas))[free]
        scale = 1 / np.maximum(np.maximum(harm, dispersions[free] / dispersions[0]), 1)

        # A level of S that only some studies have puts a corner where all their λ reach 0, and a
        # search over λ stalls there. Over √λ, of either sign, there is no corner and no wall at 0.
        def length(roots: Array) -> tuple[float, Array]:
            lambdas[free] = scale * roots**2
            lengths, slopes = self._lengths_and_slopes(lambdas, dispersions)
            return float(lengths @ unit), 2 * scale * roots * (slopes[free] @ unit)

        start, largest = np.full(len(free), len(free) ** -0.5), scale**-0.5
        found = optimize.minimize(
            length,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(-largest, largest),
            options={"ftol": 1e-15, "gtol": 1e-10, "maxcor": 30},
        )
        return np.minimum(scale * found.x**2, 1).round(12)
