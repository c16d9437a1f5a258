"""Warnings that must name the right rows, or the right cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

from skmrt import EMEE, WCLS
from skmrt.diagnostics import describe_trial
from skmrt.exceptions import AvailabilityWarning, ProbabilityWarning
from tests.support import STEPS


@pytest.mark.parametrize(
    "labels", [{}, {"none": "nichts"}, {"none": 0, "antisedentary": 1, "walking": 2}]
)
def test_no_treatment_is_none_whatever_the_reference(heartsteps, labels):
    arms = {
        labels.get(arm, arm): p
        for arm, p in {"none": 0.4, "walking": 0.3, "antisedentary": 0.3}.items()
    }
    walking = labels.get("walking", "walking")
    frame = heartsteps.assign(suggestion=heartsteps["suggestion"].map(lambda a: labels.get(a, a)))
    roles, model = STEPS | {"A": "suggestion", "p_h": arms}, WCLS(controls="1", reference=walking)
    assert not model.fit(frame, **roles).warnings_
    frame.loc[frame.index[frame["available"] == 0][:3], "suggestion"] = walking
    with pytest.warns(AvailabilityWarning, match="in 3 rows"):
        model.fit(frame, **roles)
    flags = describe_trial(frame, **roles, reference=walking, covariates="day").flags
    (finding,) = flags.loc[flags["kind"] == "treated while unavailable", "finding"]
    assert "at 3 decision points" in finding


def rare(seed, n, risk):
    rng = np.random.default_rng(seed)
    rows = {"id": np.repeat(range(n), 30), "day": np.tile(range(30), n)}
    return pd.DataFrame(
        rows | {"a": rng.binomial(1, 0.5, 30 * n), "y": rng.binomial(1, risk, 30 * n)}
    )


def test_too_few_events_are_named_where_the_jackknife_runs_away():
    roles, outcomes = {"y": "y", "A": "a", "groups": "id", "p_h": 0.5}, set()
    for seed in range(12):
        with warnings.catch_warnings(action="ignore"):
            both = [
                EMEE("ns(day, df=3)", cov_type=kind).fit(rare(seed, 30, 0.05), **roles)
                for kind in ("jackknife", "sandwich")
            ]
        ratio = (both[0].stderr_ / both[1].stderr_).max()
        outcomes.add(warned := "events are too few" in " ".join(both[0].warnings_))
        assert warned == (ratio > 2.5)
        assert not EMEE("ns(day, df=3)").fit(rare(seed, 30, 0.3), **roles).warnings_
    assert outcomes == {True, False}


def test_weights_that_depend_on_the_arm_are_named_as_a_cause():
    frame = rare(0, 100, 0.3)
    chance = 0.5 + 0.4 * frame["a"]
    seen = frame.assign(weight=1 / chance)[np.random.default_rng(1).random(len(frame)) < chance]
    for weight in ("weight", None):
        with pytest.warns(ProbabilityWarning, match="contradict p_h") as caught:
            WCLS(controls="1").fit(seen, "y", "a", groups="id", p_h=0.5, sample_weight=weight)
        assert ("weights that depend on the arm" in str(caught[0].message)) == bool(weight)
