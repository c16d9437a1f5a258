"""The stack of estimating equations, and each participant's influence on its solution.

The stack is block lower triangular. A `Block` has unknowns θ_j, each with a design Z_j, and the
equations Σ r_j Z_j = 0, where the row values r_j depend on its own linear predictors and on those
of blocks solved earlier. With U_i and J_i = −∂U_i/∂θ' the sums over participant i, and B = Σ J_i,

    sandwich:   φ_i = B⁻¹ U_i
    jackknife:  φ_i = (B − J_i)⁻¹ U_i

are found by forward substitution. J_i is formed only within a block, a batch at a time.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from skmrt._lazy import lazy
from skmrt._messages import listing, warn
from skmrt._storage import stored
from skmrt._typing import Array
from skmrt.equations.clusters import Clusters, Rows
from skmrt.equations.design import Design
from skmrt.equations.dual import Dual, Value, partials_of, total, value_of
from skmrt.equations.jackknife import Inverse, Reduced, leave_out
from skmrt.equations.kept import KeptSums, Sums
from skmrt.exceptions import SingleParticipantWarning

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
    are dropped. One that has a `study` appears on that study's rows alone.
    """

    block: "Block"  # whose equations determine it

    def __init__(self, design: Design, effect: bool = False, study: int | None = None) -> None:
        self.design, self.effect, self.study = design, effect, study
        self.theta = np.zeros(design.rank)

    def influence(self) -> Influence:
        """Return each participant's influence on the coefficients, once they are solved."""
        place = self.block.parts[self]
        return self.block.influence.map(lambda phi: phi[:, place])

    def __call__(self, rows: Rows) -> Value:
        """Return Z'θ; for a constant design that is one number."""
        if self.design.is_constant:
            value = self.theta[0]
        else:
            value = self.theta @ rows.of(self.design.columns)
        return Dual(value, {self: 1.0}) if rows.tracks(self) else value

    def shift(self, moves: Array, rows: Rows) -> Array:
        """Return how far each row's predictor moves, given a move of θ for each participant."""
        if self.design.is_constant:
            return rows.spread(moves)[0]
        return np.einsum("dn,dn->n", rows.spread(moves), rows.of(self.design.columns))

    @property
    def coef(self) -> Array:
        """The coefficients on the raw columns."""
        return self.design.to_raw @ self.theta


Equation = Callable[[Rows], Sequence[Value]]


class Block:
    """Equations for some unknowns, summed over the rows of some studies.

    `equation` returns one row value for each unknown that appears in the rows' study. The equations
    gain ``pull − penalty @ θ``, which belongs to no participant: a ridge, or another study's
    summary. `what` names the block in messages. Linear equations may have their sums `kept`.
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
        kept: KeptSums | None = None,
    ) -> None:
        self.clusters, self.studies, self.equation = clusters, studies, equation
        self.what, self.penalty, self.pull = what, penalty, pull
        clusters.blocks.append(self)
        self.parts = _places(unknowns)
        self.size = sum(unknown.design.rank for unknown in unknowns)
        self._active = {s: [u for u in unknowns if u.study in (None, s)] for s in studies}
        for unknown in unknowns:
            unknown.block = self
        widest = max(sum(u.design.rank for u in active) for active in self._active.values())
        self._kept = kept if clusters.can_hold(widest) else None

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
        for unknown, value in zip(self._active[rows.study], self.equation(rows), strict=True):
            weighted = value if weight is None else value * rows.of(weight)
            yield self.parts[unknown], rows.of(unknown.design.columns), weighted

    def totals(self) -> tuple[Array, Array]:
        """Return ΣU_i and the block's own part of B, at the current coefficients."""
        score, jacobian = np.zeros(self.size), np.zeros((self.size, self.size))
        if self._kept is None:
            for rows in self.clusters.batches(self.studies, self.parts.__contains__):
                for part, z, value in self._terms(rows):
                    score[part] += _weighted_sum(z, value_of(value))
                    for unknown, partial in partials_of(value).items():
                        jacobian[part, self.parts[unknown]] -= _cross(z, partial, unknown, rows)
        else:
            for study in self.studies:
                active = self._active_places(study)
                for _, (own_score, slopes) in self._sums_by_batch(study):
                    score[active] += own_score
                    jacobian[np.ix_(active, active)] -= slopes.sum(axis=0)
        if self.penalty is not None:
            score += self.pull - self.penalty @ self.theta
            jacobian += self.penalty
        return score, jacobian

    def gradient(
        self, earlier: Sequence[Unknown], columns: Callable[[Rows], Array] | None = None
    ) -> Array:
        """Return the derivative of the solution with respect to some earlier unknowns.

        With `columns`, each of their predictors moves along those in place of its own design.
        """
        cross: dict[Unknown, Array] = {}
        for rows in self.clusters.batches(self.studies, earlier.__contains__):
            along = {
                u: rows.of(u.design.columns) if columns is None else columns(rows) for u in earlier
            }
            cross = cross or {u: np.zeros((self.size, len(z))) for u, z in along.items()}
            for part, z, value in self._terms(rows):
                for unknown, partial in partials_of(value).items():
                    cross[unknown][part] += (z * partial) @ along[unknown].T
        return self.inverse.matrix @ np.hstack(list(cross.values()))

    def linearise(
        self, effects: Sequence[Unknown], columns: Callable[[Rows], Array]
    ) -> tuple[Array, dict[int, Array]]:
        """Return each U_i, and each study's part of B, had the block's last unknowns these columns.

        Every other unknown is held where it is.
        """
        scores: Any = None
        jacobians: dict[int, Array] = {}
        for rows in self.clusters.batches(self.studies, effects.__contains__):
            z = columns(rows)
            values = [value for _, _, value in self._terms(rows)][-len(effects) :]
            if scores is None:
                scores = np.zeros((self.clusters.n_participants, len(effects) * len(z)))
            scores[rows.participants] = np.hstack([rows.sums(z * value_of(v)) for v in values])
            blocks = [[(z * partials_of(v).get(u, 0.0)) @ z.T for u in effects] for v in values]
            jacobians[rows.study] = jacobians.get(rows.study, 0) - np.block(blocks)
        return scores, jacobians

    def predictor_along(self, directions: Array, rows: Rows) -> Array:
        """Return how the sum of the predictors moves on some rows, for each direction in θ."""
        active = self._active[rows.study]
        return total([directions[:, self.parts[u]] @ rows.of(u.design.columns) for u in active])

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
        # A participant with no rows here has J_i = 0, and acts through the earlier blocks alone.
        result = Influence(sandwich @ self.inverse.matrix.T, jackknife @ self.inverse.matrix.T)
        lone: list[Array] = []
        for study in self.studies:
            active = self._active_places(study)
            reduced = Reduced(self._whole_inverse, active) if len(active) < self.size else None
            for own, (_, parts) in self._sums_by_batch(study):
                if reduced is None:
                    result.jackknife[own], found = leave_out(self.inverse, parts, jackknife[own])
                else:
                    result.jackknife[own], found = reduced.leave_out(parts, result.jackknife[own])
                lone += found
        names = dict.fromkeys(name for direction in lone for name in self.names_along(direction))
        if names:
            warn(
                f"In {self.what}, the effect column {listing(names)} rests on one "
                "participant. Its standard error cannot reflect differences between participants "
                "and is too small. Merge rare levels or remove the term.",
                SingleParticipantWarning,
            )
        return result

    @lazy
    def _whole_inverse(self) -> Array:
        return np.linalg.inv(self.inverse.regular)

    def _right_hand_sides(self) -> tuple[Array, Array]:
        """Return U_i − B_c φ_i and U_i − (B_c − J_ic) φ_i, summed over earlier unknowns c.

        Leaving i out moves each earlier unknown by its φ_i. To first order that is felt on every
        row, through B_c; in the jackknife, on every row but i's own.
        """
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
                        shifts[unknown] = unknown.shift(earlier[unknown].jackknife, rows)
                    cross[unknown][part] -= _cross(z, partial, unknown, rows)
                    left_out = left_out - partial * shifts[unknown]
                own = (rows.participants, part)
                sandwich[own] = rows.sums(z * value_of(value))
                jackknife[own] = rows.sums(z * left_out) if partials_of(value) else sandwich[own]
        for unknown, derivative in cross.items():
            sandwich -= earlier[unknown].sandwich @ derivative.T
            jackknife -= earlier[unknown].jackknife @ derivative.T
        return sandwich, jackknife

    def _active_places(self, study: int) -> Array:
        """Return the places in θ of the unknowns that a study's rows have."""
        return np.concatenate([np.arange(self.size)[self.parts[u]] for u in self._active[study]])

    def _sums_by_batch(self, study: int) -> Iterator[tuple[slice, Sums]]:
        """Yield each batch's participants and sums, on the study's own unknowns."""
        designs = tuple(unknown.design for unknown in self._active[study])
        width = sum(design.rank for design in designs)
        for rows in self.clusters.batches([study], self.parts.__contains__, width):
            if self._kept is None:
                yield rows.participants, self._sums(rows)
            else:
                batch = (rows.span.start, designs)
                yield (
                    rows.participants,
                    self._kept.get(study, batch, functools.partial(self._sums, rows)),
                )

    def _sums(self, rows: Rows) -> Sums:
        terms, places = list(self._terms(rows)), _places(self._active[rows.study])
        size = sum(len(z) for _, z, _ in terms)
        parts = np.empty((len(rows.lengths), size, size))
        slopes = np.empty((size, rows.span.stop - rows.span.start))
        for unknown, column in places.items():
            for (_, z, value), row in zip(terms, places.values(), strict=True):
                np.multiply(z, partials_of(value).get(unknown, 0.0), out=slopes[row])
            rows.products(slopes, rows.of(unknown.design.columns), parts[:, :, column])
        return np.concatenate([_weighted_sum(z, value_of(v)) for _, z, v in terms]), parts


def _places(unknowns: Sequence[Unknown]) -> dict[Unknown, slice]:
    """Lay some unknowns' coefficients end to end."""
    edges = [0, *accumulate(unknown.design.rank for unknown in unknowns)]
    return {u: slice(*ends) for u, ends in zip(unknowns, pairwise(edges), strict=True)}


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
