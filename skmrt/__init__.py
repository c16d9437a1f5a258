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
from skmrt.estimators.dcee import DCEE
from skmrt.estimators.drwcls import DRWCLS
from skmrt.estimators.emee import EMEE
from skmrt.estimators.etwcls import ETWCLS
from skmrt.estimators.mcee import MCEE
from skmrt.estimators.meta import MetaEstimator
from skmrt.estimators.pemee import PEMEE
from skmrt.estimators.petwcls import PETWCLS
from skmrt.estimators.pwcls import PWCLS
from skmrt.estimators.wcls import WCLS
from skmrt.external.effect import ExternalEffect
from skmrt.reports.report import report
from skmrt.results.imputations import pool_imputations

__version__ = _storage.VERSION
_aliases.install()

__all__ = [
    "AWCLS",
    "DCEE",
    "DRWCLS",
    "EMEE",
    "ETWCLS",
    "MCEE",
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
    "report",
    "simulation",
]
