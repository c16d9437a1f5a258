"""What a method's equations give."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from skmrt.equations.combine import Combination, Estimate
from skmrt.fitting.blocks import Regression
from skmrt.inference.curve import Shape


@dataclass(frozen=True, eq=False)
class Solution:
    """The solved equations of a method."""

    estimate: Estimate | Combination
    outcome: Regression  # whose m is scored
    shared: Regression | None = None  # gives β_s
    df: float | None = None  # None for the Satterthwaite rule
    curve: tuple[Shape, Estimate] | None = None  # where the effect is not linear in f_r
    attributes: Mapping[str, Any] = field(default_factory=dict)
