"""Checks of a trial, and of whether borrowing is defensible.

Each takes `fit`'s arguments, and all but `describe_trial` an estimator before them.
"""

from skmrt.diagnostics._breakdown import Breakdown, breakdown
from skmrt.diagnostics._describe import TrialDescription, describe_trial
from skmrt.diagnostics._effect_size import effect_size
from skmrt.diagnostics._overlap import Overlap, overlap
from skmrt.diagnostics._residuals import residuals
from skmrt.diagnostics._sensitivity import Sensitivity, sensitivity
from skmrt.diagnostics._shared_effects import SharedEffectsTest, shared_effects_test

__all__ = [
    "Breakdown",
    "Overlap",
    "Sensitivity",
    "SharedEffectsTest",
    "TrialDescription",
    "breakdown",
    "describe_trial",
    "effect_size",
    "overlap",
    "residuals",
    "sensitivity",
    "shared_effects_test",
]
