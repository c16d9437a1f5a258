"""Beyond tests/laws: units that strain the arithmetic, and changes that do have an effect."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmrt import PETWCLS
from tests.support import METHODS, TILT, fit, make, small_trial

methods = st.sampled_from(METHODS)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("column", ["x1", "x2", "x3"])
@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_units_of_a_column(df, method, column, scale, offset):
    other = df.assign(**{column: df[column] * scale + offset})
    first, second = fit(method, df), fit(method, other)
    assert_allclose(second.predict_interval(other), first.predict_interval(df), atol=1e-6)
    assert second.df_ == pytest.approx(first.df_, rel=1e-6)


@given(scale=st.sampled_from([1e-6, -3.0, 1e6]), offset=st.sampled_from([0, 1e6]))
def test_units_of_the_outcome(scale, offset):
    frame = small_trial()
    first = fit(PETWCLS, frame)
    second = fit(PETWCLS, frame.assign(y=(frame["y"] + offset) * scale))
    assert_allclose(second.coef_, first.coef_ * scale, rtol=1e-7)
    assert_allclose(second.stderr_, first.stderr_ * abs(scale), rtol=1e-7)


def test_units_under_the_spline_tilt():
    frame = small_trial(60, 60)
    model = make(PETWCLS, density_ratio_model=TILT)
    first = fit(model, frame).predict_interval(frame)
    other = frame.assign(x1=frame["x1"] + 1e6, x2=frame["x2"] * 1e6)
    assert_allclose(fit(model, other).predict_interval(other), first, atol=1e-5)


@given(method=methods)
def test_the_users_data_is_never_modified(method):
    frame = small_trial().sample(frac=1, random_state=0)
    frame.loc[frame.index[:5], "x3"] = np.nan
    before = frame.copy(deep=True)
    model = fit(make(method, missing="drop", moderators="x1 + place"), frame)
    model.predict(frame)
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[0, 2] = 0.5  # and it is still writeable


@given(method=st.sampled_from(METHODS[:6]))
def test_swapping_the_arms_reverses_the_effect(method):
    frame = small_trial()
    first = fit(method, frame)
    second = fit(make(method, reference=1), frame, p_h={0: 1 - frame["p_h"], 1: "p_h"})
    assert_allclose(second.coef_, -first.coef_, rtol=1e-8)
    assert_allclose(second.cov_, first.cov_, rtol=1e-8)
