"""Who carries a fit of the S-level equation."""

import numpy as np

from skmrt.borrowing.equation import SharedFit
from skmrt.fitting.carriers import level_moments, pooled_people
from skmrt.inference.people import Moments, People


def shared_people(fit: SharedFit) -> People:
    """Say who carries β_s, on the design's basis. A summary's participants share it equally."""
    analysis, in_use = fit.equation.analysis, np.flatnonzero(fit.lambdas).tolist()
    n_studies, moments = analysis.sources.n_studies, []
    for source in in_use:
        if source < n_studies:
            moments.append(level_moments(analysis, analysis.s_level, source, fit.row_scale))
        else:
            size = analysis.spec.external_effects[source - n_studies].n_participants
            moments.append([Moments.shared_equally(fit.summaries[source - n_studies].H, size)])
    ratios = np.broadcast_to(fit.ratios, len(fit.lambdas))
    return pooled_people(moments, fit.lambdas[in_use], ratios[in_use])
