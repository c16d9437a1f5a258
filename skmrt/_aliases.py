"""Where pickles of the first release look for internals, which they name by module."""

import sys
from types import ModuleType

from skmrt._storage import TAGGED

# Module, then name, then the tag of `skmrt._storage` that stands for it.
ALIASES = {
    "equations.combine": {"Estimate": "Estimate"},
    "equations.stack": {"Influence": "Influence"},
    "estimators.blocks": {"_wcls_mean": "wcls mean"},
    "estimators.gamma": {"LinkedShape": "LinkedShape"},
    "estimators.result": {
        "Component": "Component",
        "Description": "Description",
        "Result": "Result",
    },
    "estimators.risk_blocks": {"_risk": "risk"},
    "estimators.scoring": {"Scorer": "Scorer"},
    "estimators.target": {"Target": "Target"},
    "inference.curve": {"Curve": "Curve", "LinearShape": "LinearShape"},
    "inference.intervals": {"Inference": "Inference"},
    "inference.summary": {"Summary": "Summary"},
    "inference.testing": {"TestResult": "TestResult"},
    "inputs.domain": {"Domain": "Domain"},
    "inputs.encoding": {"Encoder": "Encoder"},
    "inputs.source": {"Selection": "Selection"},
    "inputs.splines": {"Spline": "Spline"},
    "inputs.terms": {"FactorFacts": "FactorFacts", "Terms": "Terms"},
    "inputs.treatment": {"Arms": "Arms"},
    "nuisance.classifier": {"_softmax_of": "softmax", "_transformed": "transformed"},
    "nuisance.columns": {
        "Encoded": "Encoded",
        "LearnerInput": "LearnerInput",
        "Linear": "Linear",
        "_by_study": "by study",
        "_side_by_side": "side by side",
        "study_indicators": "study indicators",
    },
    "nuisance.crossfit": {
        "FoldAverage": "FoldAverage",
        "predict_classes": "predict classes",
        "predict_mean": "predict mean",
    },
    "nuisance.density_ratio": {"_clipped": "clipped"},
    "nuisance.outcome": {"_received": "received", "_with_intercept": "with intercept"},
    "nuisance.propensity": {"_bounded_recipe": "bounded", "_constant": "constant"},
}


def install() -> None:
    """Make each old name resolve. Every module of skmrt must have been imported."""
    for path, names in ALIASES.items():
        module = sys.modules.setdefault(f"skmrt.{path}", ModuleType(f"skmrt.{path}"))
        for name, tag in names.items():
            assert vars(module).setdefault(name, TAGGED[tag]) is TAGGED[tag], name
