"""scikit-learn estimators for micro-randomized trials."""

from skmrt import (
    _aliases,
    _storage,
    datasets,
    diagnostics,
    exceptions,
    model_selection,
    planning,
    plotting,
    preprocessing,
    simulation,
)
from skmrt.comparison import compare
from skmrt.estimators.awcls import AWCLS
from skmrt.estimators.drwcls import DRWCLS
from skmrt.estimators.emee import EMEE
from skmrt.estimators.etwcls import ETWCLS
from skmrt.estimators.meta import MetaEstimator
from skmrt.estimators.pemee import PEMEE
from skmrt.estimators.petwcls import PETWCLS
from skmrt.estimators.pwcls import PWCLS
from skmrt.estimators.wcls import WCLS
from skmrt.external.effect import ExternalEffect
from skmrt.results.imputations import pool_imputations

__version__ = _storage.VERSION
_aliases.install()

__all__ = [
    "AWCLS",
    "DRWCLS",
    "EMEE",
    "ETWCLS",
    "PEMEE",
    "PETWCLS",
    "PWCLS",
    "WCLS",
    "ExternalEffect",
    "MetaEstimator",
    "compare",
    "datasets",
    "diagnostics",
    "exceptions",
    "model_selection",
    "planning",
    "plotting",
    "pool_imputations",
    "preprocessing",
    "simulation",
]
