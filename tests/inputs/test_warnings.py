import numpy as np
import pytest

from skmrt import ETWCLS, PWCLS, WCLS, exceptions
from tests.support import ADDITIVE, assert_same, few_people, fit, make, rough_tilt, small_trial


def test_treated_while_unavailable(df):
    df["on"] = df.index >= 20
    with pytest.warns(exceptions.AvailabilityWarning, match="while unavailable") as caught:
        model = fit(PWCLS, df, availability="on")
    assert caught[0].filename.endswith("support.py")  # the caller's line, not ours
    assert_same(model, fit(PWCLS, df[df["on"]]))


@pytest.mark.parametrize("column", ["place", "user_id", "study"])
def test_labels_that_differ_in_case_or_spaces(df, column):
    df = df.assign(
        user_id="u" + df["user_id"].astype(str), study=df["study"].map({0: "old", 1: "new"})
    )
    df[column] = df[column].mask(
        (df.index % 2 == 0) & (df["study"] == "old"), df[column].str.upper() + " "
    )
    with pytest.warns(exceptions.LabelWarning, match=f"'{column}'.*differ only in case"):
        fit(make(PWCLS, controls="place", internal="new"), df)


@pytest.mark.parametrize(
    "wrong", [lambda d: 1 - d["p_h"], lambda d: d["p_h"].where(d["a"] == 1, 1 - d["p_h"])]
)
def test_p_h_that_the_treatments_contradict(wrong):
    frame = small_trial(60, 60)
    with pytest.warns(exceptions.ProbabilityWarning, match="contradict p_h"):
        fit(WCLS, frame, p_h=wrong(frame))


def test_missingness_that_differs_by_arm(df):
    df["y"] = df["y"].mask((df["a"] == 1) & (df.index % 3 == 0))
    with pytest.warns(exceptions.MissingDataWarning, match="differs by arm in study 1"):
        fit(make(WCLS, missing="drop"), df)


@pytest.mark.parametrize("method", ADDITIVE)
@rough_tilt
def test_every_default_runs_and_warns_of_missing_groups(df, method):
    with (
        pytest.warns(exceptions.ConstantProbabilityWarning),
        pytest.warns(exceptions.MissingGroupsWarning, match="its own participant"),
    ):
        model = method().fit(df[["x1", "x2"]], df["y"], df["a"], df["study"])
    assert len(model.influence_) == (df["study"].sum() if method is WCLS else len(df))


@pytest.mark.parametrize("shift", [15, 1000])
@rough_tilt
def test_poor_overlap_and_separation(df, shift):
    df["x2"] += shift * df["study"]
    with pytest.warns(exceptions.OverlapWarning, match=r"effective sample size is [\d.]+ of"):
        model = fit(ETWCLS, df)
    assert np.isfinite(model.stderr_).all()


def test_a_level_that_only_an_external_study_has_gets_no_weight(df):
    df.loc[(df["study"] == 1) & (df["place"] == "work"), "place"] = "home"
    model = make(ETWCLS, moderators="place", p_r=0.4, include_internal=False)
    with pytest.warns(exceptions.OverlapWarning, match="'work' in study 0 but not in the internal"):
        found = fit(model, df).coef_
    np.testing.assert_allclose(found, fit(model, df[df["place"] != "work"]).coef_)


def test_an_unused_propensity_model(df):
    with pytest.warns(exceptions.UnusedModelWarning, match="p_h is given on every row"):
        assert_same(fit(make(PWCLS, propensity_model="x1"), df), fit(PWCLS, df))


def test_no_degrees_of_freedom_left():
    with pytest.warns(exceptions.FewParticipantsWarning, match="only 5 participants"):
        assert fit(WCLS, small_trial(5, 5)).df_ == 1


@rough_tilt
def test_a_tilted_study_with_too_few_participants():
    with pytest.warns(exceptions.FewParticipantsWarning, match="only 2 participants in study 0"):
        fit(ETWCLS, small_trial(20, 2))


@few_people
def test_extrapolating_a_spline(df):
    model = fit(make(WCLS, moderators="bs(x1, df=3)"), df)
    with pytest.warns(exceptions.ExtrapolationWarning, match="'x1' is outside the fitted range"):
        assert np.isfinite(model.predict({"x1": [50.0]})).all()


def test_a_contradiction_in_slope_shows_where_the_figures_differ():
    frame = small_trial(200, 0)
    p = np.where(frame["x1"] > 0, 0.7, 0.3)
    frame["a"] = np.random.default_rng(0).binomial(1, 1 - p)
    message = r"above its mean, p_h averages 0\.700 for arm 1, which 0\.[23]"
    with pytest.warns(exceptions.ProbabilityWarning, match=message):
        fit(WCLS, frame, p_h=p)
