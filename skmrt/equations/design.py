"""Design matrices in a well-conditioned basis, so that units and offsets do not matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from skmrt._typing import Array

_COLLINEAR = 1e-7  # share of a centred column that the earlier ones leave; R's lm uses the same
_CONSTANT = 1e-13  # spread relative to the mean
_SAFE_FOR_CHOLESKY = 1e-3
_BATCH = 1 << 12


@dataclass(frozen=True, eq=False)
class Design:
    """A basis for the span of some raw columns.

    `columns` is (rank, rows). Coefficients θ on it are ``to_raw @ θ`` on the raw columns, with
    zero on the `dropped` ones, and the raw columns are ``loadings.T @ columns``.
    """

    columns: Array
    to_raw: Array
    loadings: Array
    names: tuple[str, ...]
    dropped: tuple[str, ...] = ()
    is_constant: bool = False

    @property
    def rank(self) -> int:
        """The number of basis columns."""
        return len(self.columns)

    @property
    def kept(self) -> Array:
        """Mark the raw columns that were not dropped."""
        return np.asarray(self.to_raw.any(axis=1))

    @property
    def kept_names(self) -> tuple[str, ...]:
        """The names of those columns."""
        return tuple(name for name, kept in zip(self.names, self.kept, strict=True) if kept)

    def constant(self) -> Array:
        """Return the θ whose predictor is 1 on every row, or as near to it as the span allows."""
        z = self.columns
        return np.linalg.lstsq(z @ z.T, z.sum(axis=1), rcond=1e-10)[0]

    def names_along(self, direction: Array) -> list[str]:
        """Name the raw columns that a direction in θ involves, the constant only if it is alone."""
        raw = np.abs(self.to_raw @ direction)
        varying = raw * np.linalg.norm(self.loadings[self.names[0] == "Intercept" :], axis=0)
        involved = np.flatnonzero(varying > 1e-3 * np.linalg.norm(direction))
        return [self.names[j] for j in involved] or [self.names[0]]

    def join(self, other: "Design") -> "Design":
        """Put two designs side by side. Any overlap of their spans is left to the solver."""
        return Design(
            np.concatenate([self.columns, other.columns]),
            linalg.block_diag(self.to_raw, other.to_raw),
            linalg.block_diag(self.loadings, other.loadings),
            self.names + other.names,
            self.dropped + other.dropped,
        )


def interact(indicators: Array, columns: Array) -> Array:
    """Multiply every column by every indicator."""
    return (indicators[:, None, :] * columns).reshape(-1, columns.shape[1])


def constant_design(n_rows: int) -> Design:
    """Return the design of an intercept alone."""
    ones = np.broadcast_to(1.0, (1, n_rows))
    return Design(ones, np.eye(1), np.eye(1), ("Intercept",), is_constant=True)


def _independent_by_qr(centred: Array, scale: Array) -> tuple[Array, Array]:
    """Keep each column that the earlier ones do not explain; return them and all coordinates."""
    n_columns, n_rows = centred.shape
    root: Any = np.empty((0, n_columns))
    for start in range(0, n_rows, _BATCH):
        root = np.linalg.qr(np.vstack([root, centred[:, start : start + _BATCH].T]), mode="r")
    root /= scale * np.sqrt(n_rows)
    basis, kept = np.empty((len(root), 0)), []
    for j, column in enumerate(root.T):
        for _ in range(2):  # Gram-Schmidt is accurate when done twice
            column = column - basis @ (basis.T @ column)
        if (left := np.linalg.norm(column)) > _COLLINEAR:
            basis = np.column_stack([basis, column / left])
            kept.append(j)
    return np.array(kept, dtype=int), basis.T @ root


def orthonormalise(raw: Array, names: Sequence[str]) -> Design:
    """Build a Design from (columns, rows), overwriting `raw`."""
    n_columns, n_rows = raw.shape
    has_intercept = bool((raw[0] == 1).all())
    if has_intercept and n_columns == 1:
        return constant_design(n_rows)
    mean = np.zeros(n_columns)
    if has_intercept:
        mean[1:] = raw[1:].mean(axis=1)
        raw -= mean[:, None]
    gram = raw @ raw.T / n_rows
    scale = np.sqrt(np.diag(gram))
    constant = scale <= _CONSTANT * np.abs(mean)
    raw[constant], gram[constant], scale[constant] = 0, 0, 1

    root, failed = linalg.lapack.dpotrf(gram / np.outer(scale, scale))
    kept = np.arange(n_columns)
    if failed or np.diag(root).min() < _SAFE_FOR_CHOLESKY:
        kept, root = _independent_by_qr(raw, scale)
    loadings = root * scale
    to_raw = np.zeros((n_columns, len(kept)))
    to_raw[kept] = np.linalg.inv(np.triu(root[:, kept])) / scale[kept, None]
    for start in range(0, n_rows, _BATCH):
        batch = raw[:, start : start + _BATCH]
        batch[: len(kept)] = to_raw.T @ batch
    to_raw[0] -= mean @ to_raw
    loadings[:1] += mean
    dropped = tuple(name for j, name in enumerate(names) if j not in kept)
    return Design(raw[: len(kept)], to_raw, loadings, tuple(names), dropped)
