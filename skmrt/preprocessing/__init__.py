"""Prepare columns: X's own for a learner, and an outcome over several decision points."""

from skmrt.preprocessing._raw_columns import RawColumns
from skmrt.preprocessing._window import window

__all__ = ["RawColumns", "window"]
