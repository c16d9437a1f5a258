"""The linear algebra of leaving one participant out.

B is the Jacobian of a block's equations, and J_i is participant i's part of it. One Newton step
of the fit without i solves

    (B − J_i) φ_i = r_i

Where i alone supports some direction, B − J_i is singular. That direction is then left out of
φ_i, and reported.
"""

import numpy as np
from scipy.linalg import lapack

from skmrt._typing import Array

_SINGULAR = 1e-11  # relative size of a singular value of B that counts as zero
# The leverages tr(B⁻¹J_i) sum to the dimension, and one below 1 rules out a singular B − J_i.
_HIGH_LEVERAGE = 0.5
_WELL_CONDITIONED = 1e-7  # a reciprocal condition number that rules it out too
# Each term of the series is smaller by about the leverage, so the next after these is rounding.
_LOW_LEVERAGE, _TERMS, _SETTLED = 1e-3, 3, 1e-9


class Inverse:
    """A pseudo-inverse of B as ``right @ left.T``, with ``left.T @ B @ right`` the identity."""

    def __init__(self, jacobian: Array) -> None:
        u, s, vt = np.linalg.svd(jacobian)
        self.rank = rank = int(np.count_nonzero(s > _SINGULAR * s[0]))
        self.left, self.right = u[:, :rank] / np.sqrt(s[:rank]), vt[:rank].T / np.sqrt(s[:rank])
        self.matrix = self.right @ self.left.T
        self.null = vt[rank:]
        self.regular = jacobian + s[0] * u[:, rank:] @ self.null  # B with its null space filled in
        self.condition = s[0] / s[rank - 1] if rank else np.inf


def _solve_suspect(inverse: Inverse, system: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve one system that may be singular. Also return the directions that it has lost."""
    lu, pivots, failed = lapack.dgetrf(system)
    if not failed and lapack.dgecon(lu, np.linalg.norm(system, 1))[0] > _WELL_CONDITIONED:
        return lapack.dgetrs(lu, pivots, rhs)[0], np.empty((0, len(rhs)))
    # Where B is the identity, a singular value is the share of information that is left without i.
    u, s, vt = np.linalg.svd(inverse.left.T @ system @ inverse.right)
    kept = s > max(1e-10, 1e-14 * inverse.condition)
    solution = vt[kept].T @ (u[:, kept].T @ inverse.left.T @ rhs / s[kept])
    return inverse.right @ solution, vt[~kept] @ inverse.right.T


def _by_series(inverse: Inverse, parts: Array, rhs: Array) -> tuple[Array, Array]:
    """Sum φ_i = Σ_k (B⁻¹J_i)^k B⁻¹r_i, and mark where it has settled.

    Among thousands of participants each J_i is so small that this beats a solve for each.
    """
    regular_inverse = np.linalg.inv(inverse.regular).T
    solution = term = rhs @ regular_inverse
    for _ in range(_TERMS):
        term = np.einsum("iab,ib->ia", parts, term) @ -regular_inverse
        solution = solution + term
    sizes = [np.einsum("ia,ia->i", each, each) for each in (term, solution)]
    return solution, sizes[0] <= _SETTLED**2 * sizes[1]


def leave_out(inverse: Inverse, parts: Array, rhs: Array) -> tuple[Array, list[Array]]:
    """Solve for each φ_i, given each −J_i in `parts`, which is overwritten.

    Also returns the directions that rest on one participant.
    """
    leverage = -parts.reshape(len(rhs), -1) @ inverse.matrix.T.ravel()
    suspect = leverage > _HIGH_LEVERAGE
    solution, lone, left = np.empty(rhs.shape), [], ~suspect
    if rhs.shape[1] > 1 and np.mean(np.abs(leverage) < _LOW_LEVERAGE) > 0.5:
        solution, is_settled = _by_series(inverse, parts, rhs)
        left &= ~is_settled
    for i in np.flatnonzero(suspect):
        solution[i], lost = _solve_suspect(inverse, parts[i] + inverse.regular, rhs[i])
        lone += list(lost)
    plain = slice(None) if left.all() else left
    systems = parts[plain]
    systems += inverse.regular
    if rhs.shape[1] == 1:
        solution[plain] = rhs[plain] / systems[:, 0]
    else:
        solution[plain] = np.linalg.solve(systems, rhs[plain, :, None])[:, :, 0]
    return solution, lone


class Reduced:
    """B as seen from some of its coefficients: the Schur complement of the rest.

    A study's rows touch only the shared coefficients and the study's own. So each J_i is small,
    and the work for a participant does not grow with the number of studies.
    """

    def __init__(self, whole_inverse: Array, active: Array) -> None:
        self._active = active
        self._complement = np.linalg.inv(whole_inverse[np.ix_(active, active)])
        self._inverse = Inverse(self._complement)
        self._spread = whole_inverse[:, active] @ self._complement  # how the rest follows them

    def leave_out(self, parts: Array, first_order: Array) -> tuple[Array, list[Array]]:
        """Solve as `leave_out` does, given each B⁻¹r_i."""
        own = first_order[:, self._active]
        solution, lone = leave_out(self._inverse, parts, own @ self._complement.T)
        return first_order + (solution - own) @ self._spread.T, [self._spread @ d for d in lone]
