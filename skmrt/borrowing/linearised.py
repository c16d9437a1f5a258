"""One pass over the rows, from which the checks of a fit rule out most trouble.

The S-level equation is linearised at the fit, with the controls held fixed, on f_s and on the
columns that its formula may lack. A check refits only where these sums raise a doubt.
"""

from dataclasses import dataclass

import numpy as np

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.wider import Wider, wider_columns


@dataclass(frozen=True, eq=False)
class Linearised:
    """Each participant's score and each study's Jacobian, λ included, arm by arm."""

    wider: Wider
    scores: Array
    jacobians: dict[int, Array]
    added: Array  # for each coefficient, its column's place in `wider.terms`, or −1 in f_s


def linearise(fit: SharedFit, widen: bool) -> Linearised:
    """Take the sums, on f_s alone unless `widen`."""
    analysis = fit.equation.analysis
    wider = wider_columns(analysis, widen)
    scores, jacobians = fit.tau.block.linearise(fit.tau.unknowns, wider.beside_f_s)
    added = np.concatenate([np.full(analysis.f_s.design.rank, -1), wider.term_of])
    return Linearised(wider, scores, jacobians, np.tile(added, len(fit.tau.unknowns)))
