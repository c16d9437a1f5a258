"""Intervals, contrasts, tests and the summary, from an estimate and its influence."""
