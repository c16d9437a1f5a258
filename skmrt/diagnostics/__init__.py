"""Checks of whether pooling is defensible. Each takes an estimator and then `fit`'s arguments."""

from skmrt.diagnostics._breakdown import Breakdown, breakdown
from skmrt.diagnostics._overlap import Overlap, overlap
from skmrt.diagnostics._residuals import residuals
from skmrt.diagnostics._sensitivity import Sensitivity, sensitivity
from skmrt.diagnostics._shared_effects import SharedEffectsTest, shared_effects_test

__all__ = [
    "Breakdown",
    "Overlap",
    "Sensitivity",
    "SharedEffectsTest",
    "breakdown",
    "overlap",
    "residuals",
    "sensitivity",
    "shared_effects_test",
]
