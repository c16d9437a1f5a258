"""What a method's equations give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from skmrt._typing import Array
from skmrt.borrowing.equation import SharedFit
from skmrt.borrowing.projection import Projection
from skmrt.equations.combine import Combination, Estimate
from skmrt.fitting.blocks import Regression
from skmrt.inference.curve import Shape
from skmrt.results.information import Information


@dataclass(frozen=True, eq=False)
class Solution:
    """The solved equations of a method."""

    estimate: Estimate | Combination
    outcome: Regression  # whose m is scored
    shared: SharedFit | None = None  # gives β_s
    controls: Regression | None = None  # gives α
    information: Information | None = None  # for an ExternalEffect
    df: float | None = None  # None for the Satterthwaite rule
    curve: tuple[Shape, Estimate] | None = None  # where the effect is not linear in f_r
    projection: Projection | None = None  # of β_s, where the method made it
    # The derivatives by β_s of an estimate that is a function of it alone, and of its curve.
    gradient: Array | None = None
    curve_gradient: Array | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def on_shared_effect(
        cls, estimate: Estimate | Combination, shared: SharedFit, **rest: Any
    ) -> "Solution":
        """Build on an S-level fit. Its m is scored unweighted, since the score's rows are."""
        return cls(estimate, shared.unweighted, shared, shared.tau, **rest)
