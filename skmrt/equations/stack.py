"""The stack of estimating equations, and each participant's influence on its solution.

The stack is block lower triangular. A `Block` has unknowns θ_j, each with a design Z_j, and the
equations Σ r_j Z_j = 0, where the row values r_j depend on its own linear predictors and on those
of blocks solved earlier. With U_i and J_i = −∂U_i/∂θ' the sums over participant i, and B = Σ J_i,

    sandwich:   φ_i = B⁻¹ U_i
    jackknife:  φ_i = (B − J_i)⁻¹ U_i

are found by forward substitution. J_i is formed only within a block, a batch at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from skmrt._lazy import lazy
from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design
from skmrt.equations.dual import Dual, Value, partials_of, value_of
from skmrt.exceptions import SingleParticipantWarning

_SINGULAR = 1e-11  # relative size of a singular value of B that counts as zero
# The leverages tr(B⁻¹J_i) sum to the dimension, and one below 1 rules out a singular B − J_i.
_HIGH_LEVERAGE = 0.5
_WIDE = 8  # columns, from which a symmetric product is the faster one


@stored("Influence")
@dataclass(frozen=True, eq=False)
class Influence:
    """Each participant's influence, as (participants, parameters), in both senses."""

    sandwich: Array
    jackknife: Array

    def map(self, function: Callable[[Array], Array]) -> "Influence":
        """Apply one linear map to both."""
        return Influence(function(self.sandwich), function(self.jackknife))


class Unknown:
    """Coefficients on a design. Called on rows, it gives their linear predictor.

    An `effect` must be identified; other unknowns are nuisances, whose collinear directions
    are dropped.
    """

    influence: Callable[[], Influence]

    def __init__(self, design: Design, effect: bool = False) -> None:
        self.design, self.effect = design, effect
        self.theta = np.zeros(design.rank)

    def __call__(self, rows: Rows) -> Value:
        """Return Z'θ; for a constant design that is one number."""
        if self.design.is_constant:
            value = self.theta[0]
        else:
            value = self.theta @ rows.of(self.design.columns)
        return Dual(value, {self: 1.0}) if rows.tracks(self) else value

    @property
    def coef(self) -> Array:
        """The coefficients on the raw columns."""
        return self.design.to_raw @ self.theta


Equation = Callable[[Rows], Sequence[Value]]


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


class Block:
    """Equations for some unknowns, summed over the rows of some studies.

    `equation` returns one row value per unknown. The equations gain ``pull − penalty @ θ``, which
    belongs to no participant: a ridge, or another study's summary. `what` names the block in
    messages.
    """

    inverse: Inverse  # of B for the block's own unknowns at the solution; set by the solver

    def __init__(
        self,
        clusters: Clusters,
        studies: Sequence[int],
        unknowns: Sequence[Unknown],
        equation: Equation,
        what: str,
        penalty: Array | None = None,
        pull: Array | float = 0.0,
    ) -> None:
        self.clusters, self.studies, self.equation = clusters, studies, equation
        self.what, self.penalty, self.pull = what, penalty, pull
        clusters.blocks.append(self)
        edges = [0, *accumulate(unknown.design.rank for unknown in unknowns)]
        self.size = edges[-1]
        self.parts = {u: slice(*ends) for u, ends in zip(unknowns, pairwise(edges), strict=True)}

    @property
    def theta(self) -> Array:
        """All of the block's coefficients."""
        return np.concatenate([unknown.theta for unknown in self.parts])

    @theta.setter
    def theta(self, theta: Array) -> None:
        for unknown, part in self.parts.items():
            unknown.theta = theta[part]

    def _terms(self, rows: Rows) -> Iterator[tuple[slice, Array, Value]]:
        """Yield the place, the design and the row value of each group of equations."""
        weight = self.clusters.weight
        for (unknown, part), value in zip(self.parts.items(), self.equation(rows), strict=True):
            weighted = value if weight is None else value * rows.of(weight)
            yield part, rows.of(unknown.design.columns), weighted

    def totals(self) -> tuple[Array, Array]:
        """Return ΣU_i and the block's own part of B, at the current coefficients."""
        score, jacobian = np.zeros(self.size), np.zeros((self.size, self.size))
        for rows in self.clusters.batches(self.studies, self.parts.__contains__):
            for part, z, value in self._terms(rows):
                score[part] += _weighted_sum(z, value_of(value))
                for unknown, partial in partials_of(value).items():
                    jacobian[part, self.parts[unknown]] -= _cross(z, partial, unknown, rows)
        if self.penalty is not None:
            score += self.pull - self.penalty @ self.theta
            jacobian += self.penalty
        return score, jacobian

    def gradient(self, earlier: Sequence[Unknown]) -> Array:
        """Return the derivative of the solution with respect to some earlier unknowns."""
        cross = {unknown: np.zeros((self.size, unknown.design.rank)) for unknown in earlier}
        for rows in self.clusters.batches(self.studies, cross.__contains__):
            for part, z, value in self._terms(rows):
                for unknown, partial in partials_of(value).items():
                    cross[unknown][part] += _cross(z, partial, unknown, rows)
        return self.inverse.matrix @ np.hstack(list(cross.values()))

    def names_along(self, direction: Array, effects_only: bool = True) -> list[str]:
        """Name the raw columns that a direction in the block's coefficients involves."""
        names: list[str] = []
        for unknown, part in self.parts.items():
            involved = np.linalg.norm(direction[part]) > 1e-4 * np.linalg.norm(direction)
            if involved and (unknown.effect or not effects_only):
                names += unknown.design.names_along(direction[part])
        return list(dict.fromkeys(names))

    @lazy
    def influence(self) -> Influence:
        """Solve for the influence, given that of the earlier blocks."""
        sandwich, jackknife = self._right_hand_sides()
        inverse = self.inverse
        # A participant with no rows here has J_i = 0, and acts through the earlier blocks alone.
        result = Influence(sandwich @ inverse.matrix.T, jackknife @ inverse.matrix.T)
        alone: list[str] = []
        for rows in self.clusters.batches(self.studies, self.parts.__contains__, self.size):
            own = rows.participants
            result.jackknife[own] = self._leave_out(inverse, rows, jackknife[own], alone)
        if alone:
            warn(
                f"In {self.what}, the effect column {listing(dict.fromkeys(alone))} rests on one "
                "participant. Its standard error cannot reflect differences between participants "
                "and is too small. Merge rare levels or remove the term.",
                SingleParticipantWarning,
            )
        return result

    def _right_hand_sides(self) -> tuple[Array, Array]:
        """Return U_i − B_c φ_i and U_i − (B_c − J_ic) φ_i, summed over earlier unknowns c."""
        sandwich, jackknife = np.zeros((2, self.clusters.n_participants, self.size))
        cross: dict[Unknown, Array] = {}
        earlier: dict[Unknown, Influence] = {}
        for rows in self.clusters.batches(self.studies, lambda u: u not in self.parts):
            shifts: dict[Unknown, Array] = {}  # z'φ_i on each row, so that J_ic is never formed
            for part, z, value in self._terms(rows):
                left_out = value_of(value)
                for unknown, partial in partials_of(value).items():
                    if unknown not in earlier:
                        earlier[unknown] = unknown.influence()
                        cross[unknown] = np.zeros((self.size, unknown.design.rank))
                    if unknown not in shifts:
                        spread = rows.spread(earlier[unknown].jackknife)
                        shifts[unknown] = np.einsum(
                            "dn,dn->n", spread, rows.of(unknown.design.columns)
                        )
                    cross[unknown][part] -= _cross(z, partial, unknown, rows)
                    left_out = left_out - partial * shifts[unknown]
                own = (rows.participants, part)
                sandwich[own] = rows.sums(z * value_of(value))
                jackknife[own] = rows.sums(z * left_out) if partials_of(value) else sandwich[own]
        for unknown, derivative in cross.items():
            sandwich -= earlier[unknown].sandwich @ derivative.T
            jackknife -= earlier[unknown].jackknife @ derivative.T
        return sandwich, jackknife

    def _leave_out(self, inverse: Inverse, rows: Rows, rhs: Array, alone: list[str]) -> Array:
        """Solve (B − J_i) φ_i = rhs_i for a batch, noting effect columns that rest on one i."""
        systems = np.empty((len(rhs), self.size, self.size))  # −J_i, then B − J_i
        terms, slopes = list(self._terms(rows)), np.empty((self.size, rows.lengths.sum()))
        for unknown, place in self.parts.items():
            for part, z, value in terms:
                np.multiply(z, partials_of(value).get(unknown, 0.0), out=slopes[part])
            rows.products(slopes, rows.of(unknown.design.columns), systems[:, :, place])
        leverage = -systems.reshape(len(rhs), -1) @ inverse.matrix.T.ravel()
        systems += inverse.regular
        singular = {}
        for i in np.flatnonzero(leverage > _HIGH_LEVERAGE):
            u, s, vt = np.linalg.svd(inverse.left.T @ systems[i] @ inverse.right)
            kept = s > max(1e-10, 1e-14 * inverse.condition)
            if not kept.all():
                reduced = (u[:, kept].T @ inverse.left.T @ rhs[i]) / s[kept]
                singular[i] = inverse.right @ vt[kept].T @ reduced
                systems[i] = inverse.regular
                alone += [n for null in vt[~kept] for n in self.names_along(inverse.right @ null)]
        solution: Array
        if self.size == 1:
            solution = rhs / systems[:, 0]
        else:
            solution = np.linalg.solve(systems, rhs[:, :, None])[:, :, 0]
        for i, phi in singular.items():
            solution[i] = phi
        return solution


def _weighted_sum(z: Array, weight: Array | float) -> Array:
    return z @ weight if isinstance(weight, np.ndarray) else z.sum(axis=1) * weight


def _cross(z: Array, partial: Array | float, unknown: Unknown, rows: Rows) -> Array:
    """Return Σ partial · z z_c', weighting the narrower of the two designs."""
    if unknown.design.is_constant:
        return _weighted_sum(z, partial)[:, None]
    other = rows.of(unknown.design.columns)
    if len(z) >= _WIDE and z.base is other.base and z.shape == other.shape and np.max(partial) <= 0:
        scaled = z * np.sqrt(-partial)
        return -(scaled @ scaled.T)  # numpy computes one triangle of such a product
    return (z * partial) @ other.T if len(z) <= len(other) else z @ (other * partial).T
