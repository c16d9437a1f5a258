"""How much of the estimate each source gives.

λ is a weight on rows, and does not say whether those rows bear on the target. A source's share is
how far β_r moves when that source's effect moves by f_r'δ: the matrix ``λ_j K Σ u f_s f_r'``.
"""

from collections.abc import Mapping

import numpy as np

from skmrt._messages import listing, warn
from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.exceptions import OverlapWarning
from skmrt.fitting.analysis import Analysis, Level
from skmrt.fitting.blocks import Regression
from skmrt.fitting.information import moments

# Of the share that a source's size would give it. Below this, borrowing shortens nothing.
_NEXT_TO_NOTHING = 0.05
_NULL = 1e-10  # relative size of an eigenvalue that is rounding


def _shares(gradient: Array, weighted: Array, f_r: Array) -> Array:
    """Return a matrix for each source, from their λH and from f_r on the same basis."""
    K = gradient @ np.linalg.pinv(weighted.sum(axis=0), _NULL, hermitian=True)
    shares = K @ weighted @ np.kron(np.eye(len(gradient) // f_r.shape[1]), f_r)
    # The internal rows also weight a relative risk's projection, so they take what is left.
    shares[0] = np.eye(len(gradient)) - shares[1:].sum(axis=0)
    return shares


def _information(analysis: Analysis, level: Level, fit: Regression) -> list[Array]:
    """Return each study's H. A relative risk goes by its outcomes, which shared controls miss."""
    return [moments(analysis, level, [study], fit.untreated)[0] for study in analysis.all_studies]


def all_from(analysis: Analysis, study: int) -> Array:
    """Return the shares of an estimate that rests on one study."""
    size = len(analysis.f_r.design.names) * (len(analysis.trial.arms.labels) - 1)
    return np.eye(len(analysis.bounds))[study, :, None, None] * np.eye(size)


def of_unshared(analysis: Analysis, fit: Regression) -> Array:
    """Return the shares of an effect that was fitted to every study's rows as if they were one."""
    if not analysis.external:
        return all_from(analysis, 0)
    design, H = analysis.f_r.design, _information(analysis, analysis.r_level, fit)
    return _shares(np.kron(np.eye(len(fit.unknowns)), design.to_raw), np.array(H), design.loadings)


def of_projection(fit: SharedFit, gradient: Array) -> Array:
    """Return the shares of an estimate whose derivative by β_s is `gradient`."""
    analysis = fit.equation.analysis
    f_r, f_s = analysis.f_r.design, analysis.f_s.design
    on_f_s = f_s.columns @ f_r.columns.T @ f_r.loadings / len(analysis.trial.y)  # it is orthonormal
    H = fit.totals.copy()
    if analysis.spec.scale.follows_baseline and analysis.external and not analysis.within_studies:
        H[: len(analysis.all_studies)] = _information(analysis, analysis.s_level, fit.tau)
    return _shares(gradient, fit.lambdas[:, None, None] * H, on_f_s)


def of_combination(
    analysis: Analysis, weights: Mapping[str, Array], projected: Array | None
) -> Array:
    """Pass the components' shares through their weights. A tilted one is its study's own."""
    parts = {
        analysis.component_name(study): all_from(analysis, study) for study in analysis.external
    }
    parts |= {"internal": all_from(analysis, 0)}
    return np.sum([w @ parts.get(name, projected) for name, w in weights.items()], axis=0)


def _kept_of_size(H: Array, constant: Array, basis: Array) -> Array:
    """Return each source's share of the mean effect, over the one that its size would give it.

    The effect is taken to be linear in the columns that `basis` makes of f_s.
    """
    inverse = basis @ np.linalg.pinv(basis.T @ H.sum(axis=0) @ basis, _NULL, hermitian=True)
    moved = H @ constant
    sizes = moved @ constant
    shares = moved @ inverse @ basis.T @ moved[0] / sizes[0]
    return np.abs(shares) * sizes.sum() / np.where(sizes > 0, sizes, np.nan)


def set_apart_by(fit: SharedFit) -> list[tuple[str, ...]]:
    """Name, for each source, the shared moderators that leave it next to nothing; warn of all.

    This is judged before any bound has lowered the weights, so that the bound is not blamed.
    """
    analysis = fit.equation.analysis
    design, encoder = analysis.f_s.design, analysis.f_s.encoder
    H = (fit.totals if fit.in_full is None else fit.in_full)[:, : design.rank, : design.rank]
    constant = design.columns.mean(axis=1)  # on an orthonormal basis, the θ that gives 1
    is_apart = _kept_of_size(H, constant, np.eye(design.rank)) < _NEXT_TO_NOTHING
    if not is_apart[1:].any() or not encoder.terms.variables:
        return [()] * len(H)

    by_variable = {}
    for name in encoder.terms.variables:
        using = encoder.terms.names_using({name})
        own = design.loadings[:, [term in using for term in encoder.term_of]]
        by_variable[name] = _kept_of_size(H, constant, np.column_stack([constant, own]))
    found: list[tuple[str, ...]] = [()] * len(H)
    for j in np.flatnonzero(is_apart[1:]) + 1:
        least = max(min(kept[j] for kept in by_variable.values()), _NEXT_TO_NOTHING)
        found[j] = tuple(name for name, kept in by_variable.items() if kept[j] <= least)
    offered = np.flatnonzero(np.isfinite(analysis.bounds))[1:].tolist()
    if is_apart[offered].all():
        names = listing(dict.fromkeys(name for j in offered for name in found[j]))
        advice = analysis.unless_miscoded(
            "A shared moderator needs values that the studies have in common. To borrow, leave it "
            "out, and allow for the difference that it may make with max_discrepancy."
        )
        warn(
            f"The shared moderator {names} sets study "
            f"{listing(fit.sources[j].name for j in offered)} apart from the internal one, so next "
            f"to nothing is borrowed for the mean effect. See shares_. {advice}",
            OverlapWarning,
        )
    return found
